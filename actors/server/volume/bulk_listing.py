"""Answers a laptop's guess at the names that it will want next, many directories at a time."""

import itertools

from roamfs.actors.wire.messages import SMALL_DIRECTORY_ENTRIES, Explore, Found
from roamfs.storage import limits
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Delta, Node, Place
from roamfs.storage.tree.rules import ListedTree

_MOST_ANCESTORS = 32
_MOST_EXTRA_BYTES = limits.MIB


def explore(tables: ListedTree, interest: Interest, request: Explore, seq: int) -> Found:
    found = _Gathering(tables, interest, request.most)
    for place in request.places:
        found.add_path(place)
    waiting = list(reversed(request.trees))
    while waiting and found.has_room:
        waiting += reversed(found.add_listing(waiting.pop(), request.most) or ())
    for directory in found.whole:
        interest.add(directory)
    entries = tuple((*place, child) for place, child in found.entries.items())
    return Found(seq, Delta(tuple(found.nodes.values()), entries), whole=list(found.whole))


class _Gathering:
    def __init__(self, tables: ListedTree, interest: Interest, most: int) -> None:
        self.nodes: dict[int, Node] = {}
        self.entries: dict[Place, int] = {}
        self.whole: dict[int, None] = {}
        self._tables = tables
        self._interest = interest
        self._left = most
        self._extra_bytes = 0
        self._tried: set[int] = set()

    @property
    def has_room(self) -> bool:
        return self._left > 0 and self._extra_bytes < _MOST_EXTRA_BYTES

    def add_path(self, place: Place) -> None:
        """With the names that lead to it. As with a lookup, a small directory that is new to the laptop comes whole."""
        for _ in range(_MOST_ANCESTORS):
            directory = self._tables.node(place[0])
            if not (directory and directory.is_dir) or place in self.entries or self._extra_bytes > _MOST_EXTRA_BYTES:
                return
            if self.has_room and (not place[1] or directory.id not in self._interest):
                self.add_listing(directory.id, SMALL_DIRECTORY_ENTRIES)
            if place[1] and directory.id not in self.whole:
                self._add(directory)
                self._add_entry(place, self._tables.entry(place))
            if directory.id == ROOT:
                return
            place = directory.links[0]

    def add_listing(self, directory_id: int, most: int) -> list[int] | None:
        """Its subdirectories. None if it has more names than that."""
        if directory_id in self._tried or not ((directory := self._tables.node(directory_id)) and directory.is_dir):
            return None
        self._tried.add(directory_id)
        children = list(itertools.islice(self._tables.children(directory_id), most + 1))
        self._left -= 1 + (len(children) if len(children) <= most else most // 8)
        if len(children) > most:
            return None
        self._add(directory)
        for name, child in children:
            if self._extra_bytes > _MOST_EXTRA_BYTES:
                return None
            self._add_entry((directory_id, name), child)
        self.whole[directory_id] = None
        return [child for _, child in children if child in self.nodes and self.nodes[child].is_dir]

    def _add_entry(self, place: Place, child: int) -> None:
        self.entries[place] = child
        if child and (node := self._tables.node(child)):
            self._add(node)

    def _add(self, node: Node) -> None:
        if node.id not in self.nodes:
            self.nodes[node.id] = node
            self._extra_bytes += node.variable_bytes
