"""A tree in a dictionary, for testing the pure rules."""

import itertools
import stat

from roamfs.storage.ids import FIRST_MINTED, ROOT
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Extent, new_root
from roamfs.storage.tree.records import Create, Store

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755
HOLE = (Extent(b"", 5),)
new_id = itertools.count(FIRST_MINTED).__next__


def create(name, mode=FILE, parent=ROOT, **more):
    return Create(1, new_id(), (parent, name), mode, 0, 0, **more)


def store(created, base=0, content=HOLE):
    return Store(2, created.node, base, new_id(), content, 2, created.place, FILE, 0, 0)


class MemoryTree:
    def __init__(self):
        self.nodes, self.entries = {ROOT: new_root(0, 0, 0)}, {}

    def node(self, node_id):
        return self.nodes.get(node_id)

    def entry(self, place):
        return self.entries.get(place, 0)

    def is_empty(self, directory):
        return all(parent != directory for parent, _ in self.entries)

    def paths(self):
        return sorted(tree_rules.path_of(self.node, place) for place in self.entries)

    def apply(self, record):
        self._take(tree_rules.apply(self, record))
        return record

    def _take(self, delta):
        self.nodes |= {node.id: node for node in delta.nodes}
        self.entries |= {(parent, name): child for parent, name, child in delta.entries}
        self.nodes = {key: node for key, node in self.nodes.items() if node.links}
        self.entries = {place: child for place, child in self.entries.items() if child}
