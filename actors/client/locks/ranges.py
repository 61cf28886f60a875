"""The locks that this laptop's programs hold on one file, by the rules of Linux. Pure."""

import errno
from collections.abc import Callable, Iterator

from msgspec import Struct
from msgspec.structs import replace

from roamfs.actors.client.files.handle import Handle
from roamfs.storage import limits
from roamfs.storage.errors import refused

LAST_BYTE = (1 << 63) - 1


class FileLock(Struct, frozen=True, kw_only=True):
    """`flock` and `fcntl` locks take no notice of each other."""

    handle: Handle  # through which it was taken
    owner: int
    is_exclusive: bool
    first: int = 0
    last: int = LAST_BYTE
    is_flock: bool = False
    pid: int = 0
    may_write: bool = False  # its file was opened for writing

    @property
    def needs_exclusive_lease(self) -> bool:
        """Even a shared lock does if it may write: SQLite holds only that while it writes to a WAL database."""
        return self.is_exclusive or self.may_write

    def overlaps(self, other: "FileLock") -> bool:
        return self.is_flock == other.is_flock and self.first <= other.last and other.first <= self.last


class LockRanges:
    def __init__(self) -> None:
        self._locks: list[FileLock] = []

    def __iter__(self) -> Iterator[FileLock]:
        return iter(self._locks)

    def __bool__(self) -> bool:
        return bool(self._locks)

    def in_the_way(self, wanted: FileLock) -> FileLock | None:
        for held in self._locks:
            if held.owner != wanted.owner and (held.is_exclusive or wanted.is_exclusive) and held.overlaps(wanted):
                return held
        return None

    def put(self, new: FileLock) -> None:
        """It replaces what its owner held in that range, and joins neighbours of its own kind."""
        kept = []
        for held in self.without(new):
            is_alike = (held.owner, held.is_flock, held.is_exclusive) == (new.owner, new.is_flock, new.is_exclusive)
            if is_alike and (held.last + 1 == new.first or new.last + 1 == held.first):
                new = replace(new, first=min(held.first, new.first), last=max(held.last, new.last))
            else:
                kept.append(held)
        self.replace_all([*kept, new])

    def without(self, cut: FileLock) -> list[FileLock]:
        """What would be left if its owner unlocked that range."""
        kept = []
        for held in self._locks:
            if held.owner != cut.owner or not held.overlaps(cut):
                kept.append(held)
                continue
            if held.first < cut.first:
                kept.append(replace(held, last=cut.first - 1))
            if held.last > cut.last:
                kept.append(replace(held, first=cut.last + 1))
        return kept

    def remove_if(self, is_ended: Callable[[FileLock], bool]) -> None:
        self._locks = [held for held in self._locks if not is_ended(held)]

    def replace_all(self, locks: list[FileLock]) -> None:
        if len(locks) > limits.LOCKS_PER_FILE:
            raise refused(errno.ENOLCK)
        self._locks = locks
