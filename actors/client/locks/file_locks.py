"""Takes and releases locks for programs.

Taking one brings the handle up to the file's latest version, as on NFS. Releasing the last makes a version of what was
written under it.
"""

import contextlib
import errno
from collections.abc import Callable, Iterable

from roamfs.actors.client.files.handle import Handle
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.locks.early_leases import EarlyLeases
from roamfs.actors.client.locks.handover import Handover
from roamfs.actors.client.locks.leases import FileLease, Leases
from roamfs.actors.client.locks.name_races import NameRaces
from roamfs.actors.client.locks.ranges import FileLock
from roamfs.actors.runtime import interruption
from roamfs.storage.errors import TimedOut, refused

_LONGEST_CHAIN = 10  # of programs that wait for each other, as in Linux


class FileLocks:
    def __init__(
        self,
        leases: Leases,
        handover: Handover,
        files: OpenFiles,
        races: NameRaces,
        early: EarlyLeases,
        own_name: Callable[[], str],
    ) -> None:
        self.early = early
        self._races = races
        self._leases = leases
        self._handover = handover
        self._files = files
        self._own_name = own_name
        self._waiting: dict[int, tuple[FileLease, FileLock]] = {}  # the `fcntl` lock that each owner is waiting for

    def is_known(self, node: int) -> bool:
        """Whether the file has been locked here lately."""
        return self._leases.get(node) is not None

    async def lock(self, wanted: FileLock, *, waits: bool, moved: Callable[[], None] = lambda: None) -> None:
        """`EAGAIN` if another's is in the way and it does not wait. `moved` is told if the handle changes version."""
        if not self.is_known(wanted.handle.file.node.id) and not self._is_private(wanted.handle.file):
            await self._settle_name(wanted.handle, moved)
        file = wanted.handle.file
        is_bare_lock_file = wanted.is_exclusive and not wanted.may_write  # as for flock(1)
        was_busy = (
            wanted.is_flock and not (waits or is_bare_lock_file or file.is_local) and self.early.note_try(file.node.id)
        )
        lease = self._leases.use(file.node.id)
        try:
            if wanted.is_flock and any(_is_other_kind(held, wanted) for held in lease.locks):
                await self.unlock(wanted)  # as in Linux, so that two that upgrade cannot deadlock
            is_exclusive = wanted.needs_exclusive_lease
            while True:
                if lease.locks.in_the_way(wanted):
                    await self._await_neighbour(lease, wanted, waits=waits)
                elif self._leases.covers(lease, is_exclusive=is_exclusive) or self._is_private(file):
                    break
                else:
                    try:
                        await self._leases.take(lease, is_exclusive=is_exclusive, waits=waits)
                    except TimedOut:  # a server that does not answer is as good as none
                        if not lease.locks.in_the_way(wanted):
                            break
            if was_busy and wanted.handle.is_outdated:  # the program may have noted the size from before
                raise refused(errno.EAGAIN)
            self._grant(lease, wanted, moved)
        finally:
            self._leases.done_with(lease)
        file = wanted.handle.file
        if file.is_blank and not file.version and not file.is_replacing:  # so that others can open it, and try
            with contextlib.suppress(OSError):
                await self._files.publish(file)

    async def unlock(self, released: FileLock) -> None:
        lease = self._leases.get(released.handle.file.node.id)
        if lease is None or not lease.locks:
            return
        interruption.run_to_the_end()
        if not lease.locks.without(released):
            await self._publish_work(lease)  # first, so that the next holder here cannot have begun on it
        before = list(lease.locks)
        lease.locks.replace_all(lease.locks.without(released))
        self._note_released(lease, before)

    def release_handle(self, handle: Handle) -> None:
        """It is being closed for the last time, which publishes what was written."""
        lease = self._leases.get(handle.file.node.id)
        if lease and lease.locks:
            before = list(lease.locks)
            lease.locks.remove_if(lambda held: held.handle is handle)
            self._note_released(lease, before)

    def note_mapped_write(self, handle: Handle) -> None:
        """The kernel sends a mapping's pages long after they were written, so that may have been under a lock."""
        lease = self._leases.get(handle.file.node.id)
        if lease and (lease.is_usable or lease.is_assumed):
            handle.file.was_locked = True

    async def in_the_way(self, wanted: FileLock) -> FileLock | None:
        """As `F_GETLK`. Another laptop's lock is on the whole file, and has no pid."""
        file = wanted.handle.file
        lease = self._leases.get(file.node.id)
        is_exclusive = wanted.needs_exclusive_lease
        if lease and (held := lease.locks.in_the_way(wanted)):
            return held
        if self._is_private(file) or (lease and self._leases.covers(lease, is_exclusive=is_exclusive)):
            return None
        if await self._leases.find_holder(file.node.id, is_exclusive=is_exclusive) is None:
            return None
        return FileLock(handle=wanted.handle, owner=0, is_exclusive=True)

    async def holder(self, node: int) -> str | None:
        """The name of a laptop that holds a lock of any kind on it."""
        lease = self._leases.get(node)
        if lease and lease.locks:
            return self._own_name()
        return await self._leases.find_holder(node, is_exclusive=True, with_own=True)

    async def _settle_name(self, handle: Handle, moved: Callable[[], None]) -> None:
        await self._races.await_outcome(handle.file)
        if not self.is_known(handle.file.node.id) and (winner := self._races.give_way(handle.file)):
            handle.move_to(winner)
            moved()

    def _is_private(self, file: OpenFile) -> bool:
        """No other laptop can reach it: it has no shared name, or goes with a database that this one has to itself."""
        if file.unlinked or file.is_local:
            return True
        database = self._files.database_of(file)
        lease = self._leases.get(database.node.id) if database else None
        return lease is not None and lease.needs_exclusive and self._leases.covers(lease, is_exclusive=True)

    async def _await_neighbour(self, lease: FileLease, wanted: FileLock, *, waits: bool) -> None:
        held = lease.locks.in_the_way(wanted)
        if not (waits and held):
            raise refused(errno.EAGAIN)
        if not wanted.is_flock:
            if self._leads_to(held.owner, wanted.owner):
                raise refused(errno.EDEADLK)
            self._waiting[wanted.owner] = lease, wanted
        try:
            await self._leases.changed.until(lambda: lease.locks.in_the_way(wanted) is not held)
        finally:
            self._waiting.pop(wanted.owner, None)

    def _leads_to(self, owner: int, goal: int) -> bool:
        for _ in range(_LONGEST_CHAIN):
            if owner not in self._waiting:
                break
            lease, wanted = self._waiting[owner]
            held = lease.locks.in_the_way(wanted)
            if held is None:  # its wait is over, though it has yet to wake
                break
            owner = held.owner
            if owner == goal:
                return True
        return False

    def _grant(self, lease: FileLease, wanted: FileLock, moved: Callable[[], None]) -> None:
        handle = wanted.handle
        is_first = not lease.locks
        lease.locks.put(wanted)
        interruption.run_to_the_end()
        if is_first:
            self._handover.note_locked(lease.work)
        latest = self._files.latest(handle.file)
        if latest is not handle.file:
            handle.move_to(latest)
            moved()
        handle.file.is_locked = True
        handle.file.was_locked = True
        self._files.locked[lease.node] = handle.file
        self._leases.changed.fire()  # an exclusive lock may have become a shared one

    async def _publish_work(self, lease: FileLease) -> None:
        """A journal that is still there goes first. A log has its own steps. A failure is reported by the close."""
        locked = _files_of(lease.locks)
        with contextlib.suppress(OSError):
            for file in [file for file in self._files.changing if file.database in locked]:
                await file.publish()
                self._files.let_go(file)
            for file in locked:
                if file.unpublished and not file.is_blank and not self._files.live.is_log(file):
                    await self._files.publish(file)

    def _note_released(self, lease: FileLease, before: list[FileLock]) -> None:
        still = _files_of(lease.locks)
        for file in _files_of(before):
            file.is_locked = file in still
            file.was_locked = file.is_locked or file.unpublished
        if before and not lease.locks:
            del self._files.locked[lease.node]
            self._handover.note_unlocked(lease.work)
        self._leases.note_change(lease)


def _files_of(locks: Iterable[FileLock]) -> list[OpenFile]:
    return list(dict.fromkeys(lock.handle.file for lock in locks))


def _is_other_kind(held: FileLock, wanted: FileLock) -> bool:
    return held.is_flock and held.owner == wanted.owner and held.is_exclusive != wanted.is_exclusive
