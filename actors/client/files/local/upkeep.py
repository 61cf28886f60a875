"""The background work for local-only names. It sleeps when nothing has happened."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from typing import NoReturn

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.local.log import LocalLog
from roamfs.actors.client.files.local.orphans import Orphans
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.runtime.waiting import Signal, run_all
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.local.collection import Collector
from roamfs.storage.logs import get_logger

_EVERY_S = 2
_COLLECT_EVERY_S = 30
_RETRY_S = 10
log = get_logger()


class LocalUpkeep:
    def __init__(
        self,
        state: StateFolder,
        local_log: LocalLog,
        files: OpenFiles,
        rules: IgnoreRules,
        orphans: Orphans,
        link: LinkState,
        disk: Disk,
        now: Callable[[], float],
    ) -> None:
        self.problem: OSError | None = None
        self._state = state
        self._disk = disk
        self._log = local_log
        self._journal = local_log.journal
        self._rules = rules
        self._orphans = orphans
        self._now = now
        self._collector = Collector(self._journal, disk, files.local_contents, lambda: files.needed_packs(local_log))
        self._collected_at_s = -math.inf
        self._has_changed = bool(self._journal.last_seq)
        self._following = asyncio.Lock()
        self._tidying = asyncio.Lock()
        self._news = Signal()
        for signal in (rules.changed, orphans.changed, link.changed):
            signal.listen(self._news.fire)
        local_log.changed.listen(self._note_change)

    async def run(self) -> None:
        await run_all(self._follow_volume(), self._keep_tidy())

    async def catch_up(self) -> None:
        """Act on what the feed has brought. What fails is tried again in the background."""
        async with self._following:
            with contextlib.suppress(OSError):
                await self._orphans.look()
            if self._rules.has_work:
                await self._rules.refresh()
                with contextlib.suppress(OSError):
                    await self._rules.save()

    async def make_room(self) -> bool:
        """For a full disk. Whether it has."""
        async with self._tidying:
            return self._collector.garbage_bytes > 0 and await self._collector.collect()

    async def close(self) -> None:
        with contextlib.suppress(OSError):
            await self._rules.save()
        await self._tidy(is_last=True)

    def _note_change(self) -> None:
        self._has_changed = True

    async def _follow_volume(self) -> NoReturn:
        def has_work() -> bool:
            return self._rules.has_work or self._orphans.has_work

        while True:
            await self._news.until(has_work)
            await self.catch_up()
            if has_work():
                await asyncio.sleep(_RETRY_S)

    async def _keep_tidy(self) -> NoReturn:
        while True:
            await self._log.changed.until(lambda: self._has_changed)
            await asyncio.sleep(_EVERY_S)
            self._has_changed = False
            await self._tidy()

    async def _tidy(self, *, is_last: bool = False) -> None:
        try:
            async with self._tidying:
                if self._journal.last_seq or self._journal.staging.size_bytes:
                    await self._journal.sync()
                    if not is_last:
                        await self._free_space()
                    has_work = self._journal.tree.has_more_than_bytecode()
                    await self._disk.run(lambda: self._state.note_local_work(has=has_work))
            self.problem = None
        except OSError as error:
            if str(error) != str(self.problem):
                log.warning("cannot update the local-only files' folder; will try again", cause=describe(error))
            self.problem = error
            self._has_changed = True

    async def _free_space(self) -> None:
        if self._collector.is_due:
            if self._now() - self._collected_at_s < _COLLECT_EVERY_S:
                self._has_changed = True
            else:
                self._collected_at_s = self._now()
                await self._collector.collect()
        if self._journal.is_due_for_compaction:
            await self._journal.compact()
