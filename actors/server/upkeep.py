"""A served volume's work on the side: finishing an upgrade, rechecking doubted chunks, and naming damaged files."""

import asyncio
from typing import NoReturn

import structlog

from roamfs.actors.runtime.actor import ActorGone
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.actors.server.served_volume import ServedVolume
from roamfs.storage import upgrade
from roamfs.storage.errors import describe

_RETRY_S = 5

log = structlog.get_logger()


class Upkeep:
    def __init__(self, served: ServedVolume) -> None:
        self._served = served
        self._changed = Signal()
        self._is_due = True
        self._is_working = False
        self._has_begun = False
        served.damage.changed.listen(self.stir)
        self._running = SideTasks()
        self._running.start(self._run())

    async def stop(self) -> None:
        await self._running.end()

    def stir(self) -> None:
        self._is_due = True
        self._changed.fire()

    async def catch_up(self, most_s: float) -> None:
        """Give it that long to bring the figures of damage up to date."""
        served = self._served
        if served.volume.packs.suspects or not served.damaged_files.is_current:
            self.stir()
            await self._changed.until(lambda: not (self._is_due or self._is_working), most_s)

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
        if not self._has_begun:
            while upgrade.is_due(volume):
                await served.committer.between_commits(lambda: upgrade.step(volume))
            await served.damage.recheck_marked()  # the disk may have been repaired while the server was down
            self._has_begun = True
        suspects = sorted(volume.packs.suspects.copy())
        await served.damage.recheck(suspects)
        volume.packs.suspects.difference_update(suspects)
