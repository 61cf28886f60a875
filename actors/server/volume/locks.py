"""Lease locks on paths. A lock on a directory covers all that is under it.

They are soft state. A marker file says only that some are held. A server that starts and finds it grants nothing
new until the holders have had time to claim theirs again.
"""

import asyncio
import errno
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import LOCK_LEASE_S
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io import files
from roamfs.storage.volume.tables import LaptopRecord

_MOST_HELD = 1024
_MOST_REMEMBERED = 4096


@dataclass(slots=True)
class _Grant:
    path: bytes
    laptop: LaptopRecord
    renewed_s: float


class LockTable:
    def __init__(self, clock: Clock, marker: Path) -> None:
        self._now = clock.monotonic
        self._marker = marker
        self._grace_until_s = self._now() + LOCK_LEASE_S * files.exists(marker)
        self._held: dict[int, _Grant] = {}
        self._latest: OrderedDict[int, _Grant] = OrderedDict()  # held or not, those that nobody has had since
        self._released = Signal()

    async def acquire(self, laptop: LaptopRecord, path: bytes, token: int, wait_s: float) -> str | None:
        """None if granted, else the holder's name."""
        give_up_s = self._now() + wait_s
        if self._now() < self._grace_until_s:
            await asyncio.sleep(min(give_up_s, self._grace_until_s) - self._now())
            if give_up_s < self._grace_until_s:
                return "a laptop from before the server's restart"
        while other := self._in_the_way(path, token):
            if self._now() >= give_up_s:
                return other.laptop.name
            timeout_s = min(give_up_s, other.renewed_s + LOCK_LEASE_S) - self._now() + 0.01
            await self._released.until(lambda: not self._in_the_way(path, token), timeout_s)
        self._grant(laptop, path, token)
        return None

    def renew(self, laptop: LaptopRecord, path: bytes, token: int) -> bool:
        if not self.is_latest(laptop, token) and any(_overlap(path, grant.path) for grant in self._latest.values()):
            return False
        self._grant(laptop, path, token)
        return True

    def release(self, laptop: LaptopRecord, token: int) -> None:
        if self.is_latest(laptop, token) and token in self._held:
            del self._held[token]
            self._released.fire()
            if not self._held and self._now() >= self._grace_until_s:
                self._marker.unlink(missing_ok=True)

    def is_latest(self, laptop: LaptopRecord, token: int) -> bool:
        """Whether changes made under this token may still be applied."""
        return token in self._latest and self._latest[token].laptop.id == laptop.id

    def _grant(self, laptop: LaptopRecord, path: bytes, token: int) -> None:
        if token not in self._held and len(self._held) >= _MOST_HELD:
            raise RoamfsError(f"{_MOST_HELD} locks are held already; try again later", errno.ENOLCK)
        if not self._held:
            self._marker.touch()
        for older in [older for older, grant in self._latest.items() if _overlap(path, grant.path)]:
            del self._latest[older]
        grant = _Grant(path, laptop, self._now())
        self._held[token] = grant
        self._latest[token] = grant
        if len(self._latest) > _MOST_REMEMBERED:
            del self._latest[next(older for older in self._latest if older not in self._held)]

    def _in_the_way(self, path: bytes, token: int) -> _Grant | None:
        self._held = {key: grant for key, grant in self._held.items() if grant.renewed_s + LOCK_LEASE_S > self._now()}
        return next((grant for key, grant in self._held.items() if key != token and _overlap(path, grant.path)), None)


def _overlap(one: bytes, other: bytes) -> bool:
    shorter, longer = sorted((one, other), key=len)
    return not shorter or (longer + b"/").startswith(shorter + b"/")
