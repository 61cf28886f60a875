"""Programs that take turns at one file under a lock, and what they may expect of each other.

Each writer adds a line of its own to the file, and copies the result to a second file, which it does not lock.
"""

import asyncio
import errno
import os
import random
from collections.abc import Iterable
from dataclasses import dataclass

from roamfs.actors.client import Handle
from roamfs.actors.client.locks.ranges import FileLock
from roamfs.experiments.simulator.oracle import Oracle, Violation
from roamfs.experiments.simulator.presence import Presence
from roamfs.experiments.world import Laptop

LOCKED = b"jobs/locked"
BESIDE = b"jobs/beside"
_SHORT_ABSENCE_S = 8  # a lock outlasts one


@dataclass(eq=False)
class Hold:
    locker: "Locker"
    lock: FileLock
    began_s: float
    has_lease: bool  # its laptop was connected when it was granted
    line: bytes = b""
    has_copied: bool = False


class LockOracle:
    def __init__(self, oracle: Oracle) -> None:
        self.holds: list[Hold] = []
        self.written: list[bytes] = []  # lines that were fsynced
        self.has_disorder = False  # once anything was written with no lease, or by a laptop that then lost it
        self.was_copied = False
        self._oracle = oracle
        self._released: list[Hold] = []  # by writers, and perhaps not sent yet
        self._owed: list[Hold] = []  # later holders must see what they wrote

    @property
    def has_sound_disks(self) -> bool:
        return not (self._oracle.may_fail or self._oracle.may_have_holes or self.was_copied)

    def check_exclusion(self, new: Hold) -> None:
        # To the server, a copy of a state folder that connects first is the same laptop after a restart.
        for held in () if self.was_copied else self.holds:
            if (held.lock.is_exclusive or new.lock.is_exclusive) and new.has_lease and held.locker.has_kept(held):
                raise Violation(f"{new.locker.name} got the lock while {held.locker.name} held it")
        self.holds.append(new)

    def note_released(self, hold: Hold) -> None:
        self.holds.remove(hold)
        if hold.line:
            self._released.append(hold)

    def check_read(self, reader: Hold, locked: bytes, beside: bytes | None) -> None:
        """The reader has a lease, so every other laptop that kept its own has sent what it wrote."""
        own: list[Hold] = []  # perhaps still unsent
        for hold in self._released:
            if hold.locker.has_kept(hold) and not hold.locker.has_late_work:
                (own if hold.locker is reader.locker else self._owed).append(hold)
            else:
                hold.locker.has_late_work = True
                self.has_disorder = True
        self._released = own
        if not self.has_sound_disks or reader.locker.has_late_work:
            return
        for hold in (*self._owed, *own):
            if hold.line not in locked:
                raise Violation(f"{reader.locker.name} holds the lock, and does not see {hold.line!r}")
            if hold.has_copied and not self.has_disorder and beside is not None and hold.line not in beside:
                raise Violation(f"{reader.locker.name} holds the lock, and does not see {hold.line!r} beside the file")

    def check_survivors(self, locked: bytes, all_contents: Iterable[bytes]) -> None:
        if not self.has_sound_disks:
            return
        everything = b"".join(all_contents)
        for line in self.written:
            if line not in everything:
                raise Violation(f"{line!r} was written under a lock, and is lost")
        for hold in self._owed:
            if hold.line not in locked:
                raise Violation(f"{hold.line!r} was written under a lease, and has been overwritten")


class Locker:
    def __init__(self, laptop: Laptop, presence: Presence, oracle: LockOracle, rng: random.Random) -> None:
        self.name = laptop.name
        self.has_late_work = False  # it has written with no lease, so it may be working on a conflict copy
        self._laptop = laptop
        self._presence = presence
        self._oracle = oracle
        self._rng = rng
        self._now = asyncio.get_running_loop().time
        self._handle: Handle | None = None
        self._hold: Hold | None = None
        self._started_s = self._now()

    def has_kept(self, hold: Hold) -> bool:
        is_of_this_run = hold.began_s >= self._started_s and not self._laptop.is_dead
        return hold.has_lease and is_of_this_run and self._presence.longest_absence_s(hold.began_s) < _SHORT_ABSENCE_S

    def note_death(self) -> None:
        if self._hold:
            self._oracle.note_released(self._hold)
        self._hold = None
        self._handle = None
        self._started_s = self._now() + 1e-9

    async def close(self) -> None:
        await self.unlock()
        if handle := self._handle:
            self._handle = None
            await handle.close()

    async def lock(self) -> object:
        """Half the time, it goes on holding the lock while the user does other things."""
        await self.unlock()
        if self._rng.random() < 0.2:
            await self.close()
        client = self._laptop.client
        handle = self._handle
        if handle is None:
            node = (await client.stat(LOCKED)).node
            handle = await client.tree.open(node, self._rng.choice([os.O_RDONLY, os.O_RDWR, os.O_RDWR, os.O_RDWR]))
            self._handle = handle
        lock = FileLock(handle=handle, owner=1, is_exclusive=handle.is_writable, is_flock=True)
        try:
            async with asyncio.timeout(self._rng.choice([0.05, 2, 30])):
                await client.file_locks.lock(lock, waits=self._rng.random() < 0.6)
        except TimeoutError:
            return "interrupted"
        except OSError as error:
            if error.errno != errno.EAGAIN:
                raise
            return "busy"
        if self._laptop.is_dead:
            return None
        hold = Hold(self, lock, self._now(), has_lease=self._presence.is_here)
        self._hold = hold
        self._oracle.check_exclusion(hold)
        await self._work_under(hold)
        if self._rng.random() < 0.5:
            await self.unlock()
        return hold.line or "shared", "leased" if hold.has_lease else "alone"

    async def unlock(self) -> object:
        if hold := self._hold:
            self._hold = None
            self._oracle.note_released(hold)
            await self._laptop.client.file_locks.unlock(hold.lock)
        return None

    async def _work_under(self, hold: Hold) -> None:
        client = self._laptop.client
        handle = hold.lock.handle
        locked = await handle.read(0, 1 << 20)
        beside = await client.read_file(BESIDE) if self._rng.random() < 0.5 else None
        if self.has_kept(hold):
            self._oracle.check_read(hold, locked, beside)
        if not handle.is_writable or self._laptop.is_dead:
            return
        if not hold.has_lease:
            self.has_late_work = True
            self._oracle.has_disorder = True
        hold.line = b"%s %.6f\n" % (self.name.encode(), self._now())
        if self._rng.random() < 0.5:
            await handle.write(len(locked), hold.line)
        else:
            await handle.write(0, hold.line + locked)
        if self._rng.random() < 0.5:
            await handle.fsync()
            self._oracle.written += [] if self._laptop.is_dead else [hold.line]
        if beside is not None:
            await client.write_file(BESIDE, locked + hold.line)
            hold.has_copied = True
