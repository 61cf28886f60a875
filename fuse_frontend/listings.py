"""The listings that the kernel may have cached, and what each position in one means.

The kernel can run out of its copy in the middle of a program's listing, and then asks for the rest by position. So a
position names a snapshot as well as a place in it, and a snapshot is kept for as long as the kernel may be using it.
"""

import itertools
import weakref
from dataclasses import dataclass

from roamfs.storage.lru import Lru

_MOST_NAMES = 250_000
_INDEX_BITS = 32
_SERIALS = 1 << 30  # positions are signed, and 64 bits


@dataclass(eq=False)
class Snapshot:
    serial: int
    names: list[bytes]

    def position_after(self, index: int) -> int:
        return self.serial << _INDEX_BITS | index + 1


class Listings:
    def __init__(self) -> None:
        self._current: Lru[int, Snapshot] = Lru(_MOST_NAMES, weigh=lambda snapshot: len(snapshot.names))
        self._in_use = weakref.WeakValueDictionary[int, Snapshot]()  # the current ones, and those that handles hold
        self._serials = itertools.count()

    def current(self, directory: int) -> Snapshot | None:
        """None if the kernel's copy must not be trusted. It notices this laptop's own changes by itself."""
        snapshot = self._current.get(directory)
        if snapshot:
            self._current.touch(directory)
        return snapshot

    def take(self, directory: int, names: list[bytes]) -> Snapshot:
        """An unchanged listing keeps its positions, so that the kernel can finish a copy that it has begun."""
        snapshot = self._current.get(directory)
        if snapshot is None or snapshot.names != names:
            snapshot = Snapshot(next(self._serials) % _SERIALS, names)
            self._in_use[snapshot.serial] = snapshot
            self._current.put(directory, snapshot)
        return snapshot

    def find(self, position: int) -> tuple[Snapshot | None, int]:
        """The snapshot, if it is still kept, and the index in it."""
        serial, index = divmod(position, 1 << _INDEX_BITS)
        return self._in_use.get(serial), index

    def drop(self, directory: int) -> None:
        self._current.pop(directory)
