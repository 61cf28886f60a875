"""What the kernel knows: which node each inode number stands for, and which version its caches hold.

A node's number is its id. The kernel keeps one page cache for an inode, so when another laptop replaces a
file that is open here, the old number is retired with its handles and the node gets a fresh one. Programs never see
these numbers: they get `st_ino`, which stays the same. A lock brings a retired inode up to date, and back into use.
"""

import errno
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from roamfs.actors.client import ROOT, Attributes, Handle
from roamfs.actors.runtime.waiting import Signal
from roamfs.fuse_frontend.listings import Listings
from roamfs.storage.errors import refused
from roamfs.storage.ids import ID_END
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Place

MOST_INODES = 200_000  # the kernel keeps all that its memory allows, and each costs half a kilobyte here
KernelPlace = tuple[int, bytes]  # a directory's number, and a name in it
_MOST_TAKEN_OVER = 4096
_ST_INO_BITS = 53  # so that it is exact as a double, which is all that JavaScript has
_SPREAD = 0x9E3779B97F4A7C15


def st_ino_of(node: int) -> int:
    """Each run of a laptop counts its ids up from a random start, so folding their top bits in keeps the runs apart."""
    return (node + (node >> _ST_INO_BITS) * _SPREAD) % (1 << _ST_INO_BITS)


@dataclass(slots=True, eq=False)
class Inode:
    number: int
    node: int
    st_ino: int
    is_directory: bool
    place: KernelPlace | None = None  # where the kernel has it, if it is a directory
    told_version: int = 0  # whose size the kernel holds
    cached_version: int = 0  # whose pages it holds
    pages_are_current: bool = True  # as of the first of the open handles
    lookups: int = 0
    links: tuple[Place, ...] = ()
    handles: tuple[Handle, ...] = ()
    retired_as: Handle | None = None  # keeps the version that it stands for, open or not

    @property
    def subject(self) -> int | Handle:
        """What a call on this inode is about."""
        return self.handles[0] if self.handles else self.retired_as or self.node

    @property
    def is_superseded(self) -> bool:
        return self.handles[0].superseded if self.handles else self.retired_as is not None


class Inodes:
    def __init__(self) -> None:
        self.crowded = Signal()
        self.listings = Listings()
        self.directories: dict[KernelPlace, Inode] = {}  # by their `place`
        root = Inode(ROOT, ROOT, ROOT, is_directory=True)
        self._by_number = {ROOT: root}
        self._by_node = {ROOT: root}
        self.twins: dict[int, list[Inode]] = {}  # a node's further inodes: after a merge, or a lock on a retired one
        self.retired: dict[int, list[Inode]] = {}  # by node, those that were open when they were retired
        self._taken_over: Lru[int, int] = Lru(_MOST_TAKEN_OVER)  # the `st_ino` of each node that was joined
        self._fresh_numbers = itertools.count(ID_END)

    def __iter__(self) -> Iterator[Inode]:
        return itertools.chain(self._by_node.values(), *self.twins.values())

    def __contains__(self, number: int) -> bool:
        return number in self._by_number

    def __getitem__(self, number: int) -> Inode:
        try:
            return self._by_number[number]
        except KeyError:
            raise refused(errno.ESTALE) from None

    def of_node(self, node: int) -> Inode | None:
        return self._by_node.get(node)

    def all_of_node(self, node: int) -> list[Inode]:
        return [inode for inode in (self._by_node.get(node), *self.twins.get(node, ())) if inode]

    def looked_up(self, attributes: Attributes) -> Inode:
        """Count one more reference of the kernel's."""
        node = attributes.node
        inode = self._by_node.get(node)
        if inode is None or inode.is_superseded:
            number = next(self._fresh_numbers) if node in self._by_number else node
            st_ino = self._taken_over.get(node) or st_ino_of(node)
            inode = Inode(number, node, st_ino, attributes.is_dir, cached_version=attributes.version)
            self._by_node[node] = inode
            self._by_number[number] = inode
            if len(self._by_number) > MOST_INODES:
                self.crowded.fire()
        inode.lookups += 1
        return inode

    def put(self, place: KernelPlace, directory: Inode) -> None:
        """The kernel now has the directory there, and nowhere else."""
        if directory.place != place:
            if directory.place:
                self.take(directory.place)
            self.take(place)
            directory.place = place
            self.directories[place] = directory

    def take(self, place: KernelPlace) -> Inode | None:
        """The kernel no longer has a directory there. Returns the one that it had."""
        directory = self.directories.pop(place, None)
        if directory:
            directory.place = None
        return directory

    def surplus(self) -> list[Inode]:
        """The files that the kernel has known longest. A directory stays, since a program may be in it."""
        files = (inode for inode in self._by_number.values() if not (inode.is_directory or inode.handles))
        return list(itertools.islice(files, max(len(self._by_number) - MOST_INODES * 19 // 20, 0)))

    def merge(self, old: int, new: int) -> None:
        """What goes on under another id, as a merged directory does, keeps its number. So programs notice nothing."""
        for inode in self.twins.pop(old, []) + list(filter(None, [self._by_node.pop(old, None)])):
            inode.node = new
            self.use_again(inode)

    def join(self, inode: Inode, node: int) -> None:
        """An open file goes on as another, which has won its name.

        SQLite will not write once the name has another `st_ino` than it opened. So the winner takes this one over,
        unless a program has opened it by its own.
        """
        others = self.all_of_node(node) + self.retired.get(node, [])
        if not any(other.handles for other in others):
            self._taken_over.put(node, inode.st_ino)
            for other in others:
                other.st_ino = inode.st_ino
        self.retire(inode)
        _unlist(self.retired, inode)
        inode.node = node

    def use_again(self, inode: Inode) -> None:
        inode.retired_as = None
        _unlist(self.retired, inode)
        if inode not in self.all_of_node(inode.node) and self._by_node.setdefault(inode.node, inode) is not inode:
            self.twins.setdefault(inode.node, []).append(inode)

    def numbers_of(self, directory: int) -> list[int]:
        merged = self._by_number.get(directory)
        if merged and merged.node != directory:
            directory = merged.node
        return [inode.number for inode in self.all_of_node(directory)]

    def as_the_kernel_knows(self, places: Iterable[Place]) -> set[KernelPlace]:
        return {(number, name) for at, name in places for number in self.numbers_of(at)}

    def retire(self, inode: Inode) -> None:
        if inode.handles:
            if inode.retired_as is None:
                self.retired.setdefault(inode.node, []).append(inode)
            inode.retired_as = inode.handles[0]
        if self._by_node.get(inode.node) is inode:
            del self._by_node[inode.node]
        else:
            _unlist(self.twins, inode)

    def forget(self, number: int, count: int) -> None:
        inode = self._by_number.get(number)
        if inode and number != ROOT:
            inode.lookups -= count
            if inode.lookups <= 0:
                self.retire(inode)
                _unlist(self.retired, inode)
                del self._by_number[number]
                if inode.is_directory:
                    self.listings.drop(number)
                if inode.place:
                    self.take(inode.place)


def _unlist(by_node: dict[int, list[Inode]], inode: Inode) -> None:
    if inode in by_node.get(inode.node, ()):
        by_node[inode.node].remove(inode)
        if not by_node[inode.node]:
            del by_node[inode.node]
