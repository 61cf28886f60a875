"""The local-only objects of a laptop, in memory. Pure.

A local-only object may lie in a shared directory, and a shared one never lies in a local-only directory. The shared
directories that hold some are called parents here.
"""

from collections import Counter

from roamfs.storage.local.patterns import BYTECODE_FOLDER
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node, SharingChoice, holes_of

_REMOVED_NODES_KEPT = 4096
STAND_IN = SharingChoice.SHARED  # of a directory, for which that field means nothing else


def is_stand_in(node: Node) -> bool:
    """Whether a local-only directory only holds the place of a shared one that was removed."""
    return node.sharing is STAND_IN and node.is_dir


class LocalTree:
    """It follows from the latest state of each node alone, in whatever order those are given."""

    def __init__(self) -> None:
        self.nodes: dict[int, Node] = {}
        self.children: dict[int, dict[bytes, int]] = {}  # of each directory that has some
        self.removed: Lru[int, Node] = Lru(_REMOVED_NODES_KEPT)  # a program may still hold them
        self.subdirs = Counter[int]()  # by directory
        self.changed_ns: dict[int, int] = {}  # when each parent last gained or lost a name here
        self.files = 0
        self.size_bytes = 0

    def parents(self) -> list[int]:
        return [directory for directory in self.children if directory not in self.nodes]

    def has_more_than_bytecode(self) -> bool:
        return any(name != BYTECODE_FOLDER for parent in self.parents() for name in self.children[parent])

    def put(self, node: Node) -> None:
        old = self.nodes.get(node.id)
        if old:
            self._count(old, -1)
        if node.links:
            self.nodes[node.id] = node
            self._count(node, 1)
        elif old:
            del self.nodes[node.id]
            self.removed.put(node.id, node)
        old_links = old.links if old else ()
        if node.links != old_links:
            for directory, name in old_links:
                self._unname(node, directory, name)
            for directory, name in node.links:
                self.children.setdefault(directory, {})[name] = node.id
                self.subdirs[directory] += node.is_dir

    def family(self, top: Node) -> list[Node]:
        """Itself and all under it, parents first. A file comes once for each of its names there."""
        found = [top]
        for node in found:
            found += [self.nodes[child] for child in self.children.get(node.id, {}).values()]
        return found

    def _unname(self, node: Node, directory: int, name: bytes) -> None:
        names = self.children.get(directory, {})
        self.subdirs[directory] -= node.is_dir
        if names.get(name) == node.id:  # else what takes its place has come first
            del names[name]
        if not names:
            self.children.pop(directory, None)
            del self.subdirs[directory]

    def _count(self, node: Node, step: int) -> None:
        if not node.is_dir:
            self.files += step
        if node.content:
            self.size_bytes += step * (node.size - holes_of(node.content))
