"""Tells the kernel to forget what other laptops have changed, and the oldest files when it holds too many."""

import asyncio
import itertools
from collections.abc import Iterable
from typing import NoReturn

from roamfs.actors.runtime.waiting import Signal
from roamfs.fuse_frontend.inodes import Inode, Inodes, KernelPlace
from roamfs.fuse_frontend.kernel import replies
from roamfs.fuse_frontend.kernel.notifier import Notifier
from roamfs.fuse_frontend.moved_directories import MovedDirectories
from roamfs.storage.cache.view import Changed
from roamfs.storage.tree.model import Place

_MOST_PLACES = 500_000
_SHED_AT_ONCE = 256
_SHED_AFTER_S = 0.5
_REFRESH_TIMEOUT_S = 30
_NO_SUCH_NAME = b"/"


class Invalidator:
    def __init__(self, inodes: Inodes, notifier: Notifier, moved: MovedDirectories) -> None:
        self._inodes = inodes
        self._notifier = notifier
        self._moved = moved
        self._places: set[KernelPlace] = set()
        self._parents: set[int] = set()
        self._numbers: dict[int, bool] = {}  # whether its pages go too
        self._noted = 0
        self._done = 0
        self._last_refresh = 0
        self._changed = Signal()
        self._surplus: list[Inode] = []
        self._will_look = False
        inodes.crowded.listen(self._note_surplus)

    def note(self, changed: Changed) -> None:
        inodes = self._inodes
        for old, new in changed.merged.items():
            inodes.merge(old, new)
        everything = changed.everything or len(self._places) > _MOST_PLACES
        affected = itertools.chain.from_iterable(map(inodes.all_of_node, changed.nodes | changed.previewed))
        for inode in list(inodes if everything else affected):
            self._note_inode(inode, with_names=everything)
        if everything:
            for place in list(inodes.directories):
                self._moved.takes_over(place)
        else:
            self._note_places(changed.places)
        if self._places or self._numbers or self._moved:
            self._noted += 1
            self._changed.fire()

    def write_out_pages(self, inode: Inode) -> None:
        """Have the kernel send what programs have changed through mappings of the file, and then forget its pages."""
        self._numbers[inode.number] = True
        self._noted += 1
        self._changed.fire()

    def refresh(self, inode: Inode) -> None:
        """Its file has changed by other means than a call on this inode. `refreshed` waits until the kernel knows."""
        self.write_out_pages(inode)
        self._last_refresh = self._noted

    def refresh_twins(self, inode: Inode) -> None:
        """After a change through it."""
        if inode.node in self._inodes.twins:
            for twin in self._inodes.all_of_node(inode.node):
                if twin is not inode:
                    self.refresh(twin)

    async def refreshed(self) -> None:
        needed = self._last_refresh
        if self._done < needed:
            await self._changed.until(lambda: self._done >= needed, _REFRESH_TIMEOUT_S)

    async def take_in_mapped_pages(self, node: int, but_for: Inode | None = None) -> None:
        for inode in self._inodes.all_of_node(node):
            if inode is not but_for and any(handle.is_writable for handle in inode.handles):
                self.refresh(inode)
        await self.refreshed()

    async def settled(self, timeout_s: float) -> bool:
        noted = self._noted
        return await self._changed.until(lambda: self._done >= noted, timeout_s)

    async def run(self) -> NoReturn:
        while True:
            await self._changed.until(lambda: self._done < self._noted or self._surplus)
            if self._done == self._noted:
                await self._shed_some()
                continue
            noted = self._noted
            notifications = _notifications(self._places, self._parents, self._numbers)
            self._places = set()
            self._parents = set()
            self._numbers = {}
            moves = self._moved.take()  # only these: a later one's new name has yet to be invalidated
            await self._notifier.send(notifications)
            if moves:
                await self._notifier.send(await self._moved.steps_for(moves))
            if self._moved:
                self._noted += 1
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
        await self._notifier.send(_notifications(self._inodes.as_the_kernel_knows(links), set(), {}))

    def _note_places(self, places: Iterable[Place]) -> None:
        known = self._inodes.as_the_kernel_knows(places)
        self._places.update(place for place in known if not self._moved.takes_over(place))
        for directory, _ in known:
            self._note_listing(directory)

    def _note_listing(self, directory: int) -> None:
        self._inodes.listings.drop(directory)
        self._numbers[directory] = True  # a listing is cached as the directory's pages

    def _note_inode(self, inode: Inode, *, with_names: bool) -> None:
        if inode.is_directory:
            self._moved.note(inode)
            for number in self._inodes.numbers_of(inode.node):
                self._note_listing(number)
        if inode.is_superseded:
            self._inodes.retire(inode)
        if inode.is_superseded or (with_names and not inode.is_directory):
            self._note_places(link for link in inode.links if link[1])
        self._parents.update(number for at, _ in inode.links for number in self._inodes.numbers_of(at))
        holds_its_version = inode.handles and not inode.handles[0].file.has_followed
        self._numbers[inode.number] = self._numbers.get(inode.number) or not holds_its_version


def _notifications(places: set[KernelPlace], parents: set[int], numbers: dict[int, bool]) -> list[bytes]:
    # The kernel holds a directory's lock until it has taken in our answer about a name in it. Asking for that
    # lock first means that an inode which is only now being made is there to be invalidated.
    names = (*places, *((parent, _NO_SUCH_NAME) for parent in parents))
    found = [replies.invalidate_name(directory, name) for directory, name in names]
    return found + [replies.invalidate_inode(number, with_pages=with_pages) for number, with_pages in numbers.items()]
