"""Tells the kernel to forget what other laptops have changed, and the oldest files when it holds too many.

The calls can block on a lock held by a request that we have yet to answer, so they run in a thread.
"""

import asyncio
import contextlib
from collections.abc import Iterable

import pyfuse3

from roamfs.actors.runtime.waiting import Signal
from roamfs.fuse_frontend.inodes import Inode, Inodes
from roamfs.storage.cache.view import Changed
from roamfs.storage.tree.model import Place

_MOST_PLACES = 500_000
_SHED_AT_ONCE = 256
_SHED_AFTER_S = 0.5
_NO_SUCH_NAME = b"/"


class Invalidator:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._places: set[Place] = set()
        self._parents: set[int] = set()
        self._numbers: dict[int, bool] = {}  # whether its pages go too
        self._noted = 0
        self._done = 0
        self._stopping = False
        self._changed = Signal()
        self._surplus: list[Inode] = []
        self._will_look = False
        inodes.crowded.listen(self._note_surplus)

    def note(self, changed: Changed) -> None:
        inodes = self._inodes
        for old, new in changed.merged.items():
            inodes.merge(old, new)
        everything = changed.everything or len(self._places) > _MOST_PLACES
        for inode in list(inodes) if everything else filter(None, map(inodes.of_node, changed.nodes)):
            self._note_inode(inode, with_names=everything)
        if not everything:
            self._note_places(changed.places)
        if self._places or self._numbers:
            self._noted += 1
            self._changed.fire()

    async def settled(self, timeout_s: float) -> bool:
        noted = self._noted
        return await self._changed.until(lambda: self._done >= noted, timeout_s)

    def stop(self) -> None:
        self._stopping = True
        self._changed.fire()

    async def run(self) -> None:
        while await self._changed.until(lambda: self._done < self._noted or self._surplus or self._stopping):
            if self._stopping:
                return
            if self._done == self._noted:
                await self._shed_some()
                continue
            noted = self._noted
            work = (self._places, self._parents, self._numbers)
            self._places = set()
            self._parents = set()
            self._numbers = {}
            await asyncio.to_thread(_invalidate, *work)
            self._done = noted
            self._changed.fire()

    def _note_surplus(self) -> None:
        def look() -> None:
            self._surplus = self._inodes.surplus()
            self._will_look = False
            self._changed.fire()

        if not self._will_look:
            self._will_look = True
            asyncio.get_running_loop().call_later(_SHED_AFTER_S, look)

    async def _shed_some(self) -> None:
        """Few at a time, so that news from other laptops does not wait."""
        links = [link for inode in self._surplus[-_SHED_AT_ONCE:] if not inode.handles for link in inode.links]
        del self._surplus[-_SHED_AT_ONCE:]
        await asyncio.to_thread(_invalidate, self._as_the_kernel_knows(links), set(), {})

    def _as_the_kernel_knows(self, places: Iterable[Place]) -> set[Place]:
        return {(number, name) for at, name in places for number in self._inodes.numbers_of(at)}

    def _note_places(self, places: Iterable[Place]) -> None:
        self._places |= self._as_the_kernel_knows(places)

    def _note_inode(self, inode: Inode, *, with_names: bool) -> None:
        if inode.is_superseded:
            self._inodes.retire(inode)
        if inode.is_superseded or with_names:
            self._note_places(link for link in inode.links if link[1])
        self._parents.update(number for at, _ in inode.links for number in self._inodes.numbers_of(at))
        self._numbers[inode.number] = not inode.handles


def _invalidate(places: set[Place], parents: set[int], numbers: dict[int, bool]) -> None:
    # The kernel holds a directory's lock until it has taken in our answer about a name in it. Asking for that
    # lock first means that an inode which is only now being made is there to be invalidated.
    for directory, name in (*places, *((parent, _NO_SUCH_NAME) for parent in parents)):
        with contextlib.suppress(OSError):  # it had forgotten already
            pyfuse3.invalidate_entry(pyfuse3.InodeT(directory), pyfuse3.FileNameT(name))
    for number, with_pages in numbers.items():
        with contextlib.suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(number), attr_only=not with_pages)
