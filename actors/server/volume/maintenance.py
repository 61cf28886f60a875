"""A served volume's work on the side: finishing an upgrade, rechecking doubted chunks, and naming damaged files."""

import asyncio
import contextlib
from pathlib import Path
from typing import NoReturn

from roamfs.actors.runtime.actor import ActorGone
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.storage.errors import describe
from roamfs.storage.io import files
from roamfs.storage.logs import get_logger
from roamfs.storage.maintenance import upgrade

_RETRY_S = 5
_CHUNKS_WATCHED = 256  # ids are hashes, so these are a fair sample

log = get_logger()


class VolumeMaintenance:
    def __init__(self, served: ServedVolume) -> None:
        self._served = served
        self._changed = Signal()
        self._is_due = True
        self._is_working = False
        self._owes_recheck = True  # the disk may have been repaired while the server was down
        self._damaged_packs: dict[int, tuple[int, int, int] | None] = {}  # each as it last looked
        served.damage.changed.listen(self.wake)
        self._running = SideTasks()
        self._running.start(self._run())

    async def stop(self) -> None:
        await self._running.end()

    def wake(self) -> None:
        self._is_due = True
        self._changed.fire()

    async def catch_up(self, most_s: float) -> None:
        """Give it that long to bring the figures of damage up to date."""
        served = self._served
        with contextlib.suppress(OSError):  # it is tried again next round
            self._look_at_damaged_packs()
        if self._owes_recheck or served.volume.packs.suspects or not served.damaged_files.is_current:
            self.wake()
            await self._changed.until(lambda: not (self._is_due or self._is_working), most_s)

    def _look_at_damaged_packs(self) -> None:
        """One that has changed may have been put back, or repaired."""
        served = self._served
        packs = served.volume.packs
        marked = served.damage.page(b"")[:_CHUNKS_WATCHED] if served.damage.count else []
        with served.volume.reading() as tables:
            numbers = {location.pack for location in map(tables.locate, marked) if location} - {packs.active}
        before = self._damaged_packs
        self._damaged_packs = {pack: _look(packs.path(pack)) for pack in numbers}
        if any(before.get(pack, now) != now for pack, now in self._damaged_packs.items()):
            self._owes_recheck = True

    async def _run(self) -> NoReturn:
        last_cause = ""
        while True:
            await self._changed.until(lambda: self._is_due)
            self._is_due = False
            self._is_working = True
            try:
                await self._work()
            except OSError as error:
                if describe(error) != last_cause and not isinstance(error, ActorGone):
                    log.warning("cannot check a volume's data; will try again", cause=describe(error))
                last_cause = describe(error)
                await asyncio.sleep(_RETRY_S)
                self._is_due = True
            self._is_working = False
            self._changed.fire()

    async def _work(self) -> None:
        served = self._served
        volume = served.volume
        if not served.damaged_files.is_current:
            await served.damaged_files.find()
        while upgrade.is_due(volume):
            await served.committer.between_commits(lambda: upgrade.step(volume))
        if self._owes_recheck:
            self._look_at_damaged_packs()
            self._owes_recheck = False
            try:
                await served.damage.recheck_marked()
            except OSError:
                self._owes_recheck = True
                raise
        suspects = sorted(volume.packs.suspects.copy())
        await served.damage.recheck(suspects)
        volume.packs.suspects.difference_update(suspects)


def _look(path: Path) -> tuple[int, int, int] | None:
    status = files.status_of(path)
    return (status.st_ino, status.st_size, status.st_mtime_ns) if status else None
