"""The order in which programs go through a tree, and how much of the tree one of them is going through."""

import bisect
from collections import OrderedDict
from collections.abc import Iterator

from roamfs.actors.client.prefetch.window import Gap
from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.ids import ROOT
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node, Place

_LISTINGS_KEPT = 16
_LISTED_KEPT = 4096
_MOST_NAMES_SORTED = 4096  # by kind
Stop = tuple[Place, Node] | Gap


class TreeOrder:
    def __init__(self, view: View) -> None:
        self._view = view
        self._names: Lru[int, list[bytes]] = Lru(_LISTINGS_KEPT)
        self._listed: OrderedDict[int, None] = (
            OrderedDict()
        )  # oldest first; the ancestors of the latest are never dropped

    def note_listed(self, directory: int) -> None:
        self._names.pop(directory)
        self._listed[directory] = None
        if len(self._listed) > _LISTED_KEPT:
            ancestors = set(self.above(directory))
            del self._listed[next(other for other in self._listed if other not in ancestors)]

    def was_listed(self, directory: int | None) -> bool:
        return directory in self._listed

    def forget(self) -> None:
        self._listed.clear()
        self._names.clear()

    def place_of(self, directory: int) -> Place | None:
        node = None if directory == ROOT else self._view.peek(directory)
        return node.links[0] if node and node.links else None

    def above(self, directory: int) -> Iterator[int]:
        """Itself first."""
        for _ in range(limits.TREE_DEPTH):
            yield directory
            place = self.place_of(directory)
            if not place:
                return
            directory = place[0]

    def top_of(self, directory: int, earlier: int | None = None) -> int:
        """As far up as directories have just been listed, and far enough to hold an earlier one."""
        upwards = list(self.above(directory))
        shared = set(self.above(earlier)) if earlier else {directory}
        at = next((at for at, above in enumerate(upwards) if above in shared), 0)
        while at + 1 < len(upwards) and upwards[at + 1] in self._listed:
            at += 1
        return upwards[at]

    def names(self, directory: int) -> list[bytes]:
        if not self._view.is_listed(directory):
            return []
        if directory not in self._names:  # it may go stale, until the program pauses
            self._names.put(directory, self._view.names(directory))
        return self._names[directory]

    def children(self, directory: int, after: bytes = b"", before: bytes = b"") -> Iterator[tuple[Place, Node]]:
        names = self.names(directory)
        view = self._view
        for at in range(bisect.bisect_right(names, after), bisect.bisect_left(names, before) if before else len(names)):
            if view.knows(place := (directory, names[at])) and (node := view.peek(view.entry(place))):
                yield place, node

    def subdirectories(self, directory: int, after: bytes = b"") -> Iterator[tuple[Place, Node]]:
        node = self._view.peek(directory)
        if node and node.subdirs and len(self.names(directory)) <= _MOST_NAMES_SORTED:
            yield from (child for child in self.children(directory, after) if child[1].is_dir)

    def after(self, place: Place, top: int, *, files_first: bool = False) -> Iterator[Stop]:
        """All that follows a file, or a directory's empty name, depth first. Directories are among it."""
        directory, name = place
        if not self._view.is_listed(directory):
            yield Gap(directory)
        waiting = [self._level(directory, name, files_first, False)]
        for _ in range(limits.TREE_DEPTH):
            while waiting:
                child = next(waiting[-1], None)
                if child is None:
                    waiting.pop()
                    continue
                yield child
                if child[1].is_dir and len(waiting) < limits.TREE_DEPTH:
                    if not self._view.is_listed(child[1].id):
                        yield Gap(child[1].id)
                    waiting.append(self._level(child[1].id, b"", files_first, False))
            if directory == top or not (own := self.place_of(directory)):
                return
            directory, name = own
            waiting.append(self._level(directory, name, files_first, True))

    def _level(self, directory: int, after: bytes, files_first: bool, is_return: bool) -> Iterator[tuple[Place, Node]]:
        if not files_first:
            yield from self.children(directory, after)
            return
        if not is_return:
            yield from (child for child in self.children(directory, after) if not child[1].is_dir)
        yield from self.subdirectories(directory, after if is_return else b"")
