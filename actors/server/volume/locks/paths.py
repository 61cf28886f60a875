"""The locks of `roamfs lock`, which are on paths. A lock on a directory covers all that is under it."""

import asyncio
import errno
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.volume.locks.grace import ANYONE, EARLIER_HOLDER, Grace
from roamfs.actors.wire.messages import LOCK_LEASE_S
from roamfs.storage.errors import RoamfsError
from roamfs.storage.volume.tables import LaptopRecord

_MOST_HELD = 1024
_MOST_REMEMBERED = 4096
_LOOK_AGAIN_S = 0.5


@dataclass(slots=True)
class _Grant:
    path: bytes
    laptop: LaptopRecord
    renewed_s: float


class PathLocks:
    def __init__(self, clock: Clock, grace: Grace) -> None:
        self._now = clock.monotonic
        self._grace = grace
        self._held: dict[int, _Grant] = {}
        self._latest: OrderedDict[int, _Grant] = OrderedDict()  # held or not, those that nobody has had since
        self.released = Signal()

    async def acquire(self, laptop: LaptopRecord, path: bytes, token: int, wait_s: float) -> str | None:
        """None if granted, else the holder's name."""
        give_up_s = self._now() + wait_s
        while grace_s := self._grace.left_s:
            if self._now() >= give_up_s:
                return EARLIER_HOLDER
            await asyncio.sleep(min(give_up_s - self._now(), grace_s, _LOOK_AGAIN_S) + 0.001)
        while other := self._in_the_way(path, token):
            if self._now() >= give_up_s:
                return other.laptop.name
            timeout_s = min(give_up_s, other.renewed_s + LOCK_LEASE_S) - self._now() + 0.01
            await self.released.until(lambda: not self._in_the_way(path, token), timeout_s)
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
            self.released.fire()
            self._grace.note_holding(ANYONE, holds_any=bool(self._held))

    def holder_of(self, paths: Iterable[bytes], *, other_than: int) -> str | None:
        """The name of a laptop whose lock covers one of these. They are looked at only if any lock is held."""
        self._drop_expired()
        grants = [grant for grant in self._held.values() if grant.laptop.id != other_than]
        for path in paths if grants else ():
            for grant in grants:
                if covers(grant.path, path):
                    return grant.laptop.name
        return None

    def is_latest(self, laptop: LaptopRecord, token: int) -> bool:
        """Whether changes made under this token may still be applied."""
        return token in self._latest and self._latest[token].laptop.id == laptop.id

    def _grant(self, laptop: LaptopRecord, path: bytes, token: int) -> None:
        if token not in self._held and len(self._held) >= _MOST_HELD:
            raise RoamfsError(f"{_MOST_HELD} locks are held already; try again later", errno.ENOLCK)
        self._grace.note_holding(ANYONE, holds_any=True)
        for older in [older for older, grant in self._latest.items() if _overlap(path, grant.path)]:
            del self._latest[older]
        grant = _Grant(path, laptop, self._now())
        self._held[token] = grant
        self._latest[token] = grant
        if len(self._latest) > _MOST_REMEMBERED:
            del self._latest[next(older for older in self._latest if older not in self._held)]

    def _in_the_way(self, path: bytes, token: int) -> _Grant | None:
        self._drop_expired()
        return next((grant for key, grant in self._held.items() if key != token and _overlap(path, grant.path)), None)

    def _drop_expired(self) -> None:
        self._held = {key: grant for key, grant in self._held.items() if grant.renewed_s + LOCK_LEASE_S > self._now()}


def covers(locked: bytes, path: bytes) -> bool:
    return not locked or (path + b"/").startswith(locked + b"/")


def _overlap(one: bytes, other: bytes) -> bool:
    return covers(one, other) or covers(other, one)
