"""Makes things durable, and lets go of what is no longer needed. It sleeps when nothing has happened.

The order matters. The names that a batch produced are saved before the journal forgets
the batch; staged chunks leave only after that.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NoReturn

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.disk import Adopt, Shrink
from roamfs.actors.client.devices.write_queue import Flush
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.checkpoint import Checkpoint
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger

_EVERY_S = 2
_IDLE_AFTER_S = 10
_LEAST_NAMES_BYTES = 8 * limits.MIB
log = get_logger()


class Maintenance:
    def __init__(
        self,
        state: StateFolder,
        files: OpenFiles,
        change_log: ChangeLog,
        reader: ChunkReader,
        disk_budget: DiskBudget,
        disk_device: ActorRef,
        checkpoint: Checkpoint,
        conflicts: ConflictList,
        pinned_directories: Callable[[], list[int]],
        link: LinkState,
        cache_queue: ActorRef,
        disk: Disk,
    ) -> None:
        self.problem: OSError | None = None
        self._state = state
        self._files = files
        self._link = link
        self._cache_queue = cache_queue
        self._disk = disk
        self._change_log = change_log
        self._disk_budget = disk_budget
        self._journal = change_log.journal
        self._names = change_log.view.base
        self._conflicts = conflicts
        self._saved_conflicts = conflicts.heard
        self._pinned_directories = pinned_directories
        self._spared_bytes = 0  # of the names that the last wipe left, for the pins
        self._reader = reader
        self._disk_device = disk_device
        self._checkpoint = checkpoint
        self._woken = asyncio.Event()

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> NoReturn:
        while True:
            await asyncio.sleep(_EVERY_S)
            self._woken.clear()
            await self.tidy()
            if not self.problem:
                try:
                    async with asyncio.timeout(_IDLE_AFTER_S):
                        await self._woken.wait()
                except TimeoutError:
                    self._reader.forget()
                    await self._woken.wait()

    async def tidy(self) -> None:
        """Each step is tried even if the one before failed, since on a full disk the later ones make room."""
        async with self._checkpoint.lock:
            problem = None
            for step in (
                self._files.publish_lingering,
                self._settle,
                self._release_staging,
                self._trim_cache,
                self._save_conflicts,
            ):
                try:
                    await step()
                except OSError as error:
                    problem = problem or error
            if problem and str(problem) != str(self.problem):
                log.warning("cannot update the state folder; will try again", cause=describe(problem))
            self.problem = problem

    async def release_all_sent(self) -> None:
        """`tidy`, including the staging pack that is still being filled."""
        self._journal.staging.close()
        await self.tidy()

    async def keep_open_files(self) -> None:
        try:
            await self._files.draft_all()
        except OSError as error:
            log.error("what was written to an open file could not be kept", cause=describe(error))

    async def _settle(self) -> None:
        names = self._names
        confirmed = self._change_log.confirmed_batch
        most_bytes = self._spared_bytes + max(self._disk_budget.limit_bytes // 2, _LEAST_NAMES_BYTES)
        if wipes := self._link.connected and names.size_bytes > most_bytes:
            names.wipe(sparing=self._pinned_directories())
        try:
            await names.save()
        except OSError:
            await self._journal.sync()
            raise
        if wipes:
            self._spared_bytes = names.size_bytes
        await self._journal.settle(confirmed)

    async def _save_conflicts(self) -> None:
        heard = self._conflicts.heard
        if heard is not self._saved_conflicts:
            await self._disk.run(self._state.save_conflicts, heard)
            self._saved_conflicts = heard

    async def _release_staging(self) -> None:
        staging = self._journal.staging
        unneeded = staging.unneeded(lambda: self._journal.needed_packs() | self._files.needed_packs(self._change_log))
        if not unneeded:
            return
        with contextlib.suppress(OSError):  # on a full disk, this step is what makes room
            await self._journal.sync()  # what cancelled their changes must not be lost while they are
        for pack in unneeded:
            contents = []
            try:
                contents = await self._disk.run(staging.contents, pack)
                if contents:  # else a release that was cut short may have moved it
                    await self._disk_device.ask(Adopt(staging.packs.path(pack), contents), Priority.STORE_DATA)
            finally:
                await self._disk.run(staging.drop, pack, [chunk for chunk, _ in contents])

    async def _trim_cache(self) -> None:
        await self._cache_queue.ask(Flush())
        await self._disk_device.ask(Shrink(self._disk_budget.for_cache_bytes()))
