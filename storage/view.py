"""The tree as this laptop sees it: its own unsent changes laid over what it knows of the server's.

An unsent change hides the server's word on the nodes and names that it touched. Once the change feed has
brought the result of that change, it is lifted, and whatever the server made of it shows through.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

from msgspec.structs import replace

from roamfs.storage.ids import NOTHING
from roamfs.storage.journal_items import Entry
from roamfs.storage.model import Delta, Node, Place
from roamfs.storage.name_cache import Listing, NameCache
from roamfs.storage.records import Create

_REMOVED_NODES_KEPT = 4096


@dataclass
class Unknown(Exception):
    """The answer is not on this laptop: a node, one name in a directory, or all of them."""

    node: int
    name: bytes | None = None
    listing: bool = False


@dataclass
class Changed:
    """What looks different now, through no call made on this laptop."""

    nodes: set[int] = field(default_factory=set)
    places: set[Place] = field(default_factory=set)
    everything: bool = False


class View:
    def __init__(self, base: NameCache) -> None:
        self.base = base
        # The newest value, with how many unsent entries set it. They may be lifted in any order.
        self._nodes: dict[int, tuple[int, Node]] = {}
        self._entries: dict[int, dict[bytes, tuple[int, int]]] = {}
        self._new_directories: set[int] = set()
        # A process can still stat what it holds open after its last name has gone.
        self._removed: OrderedDict[int, Node] = OrderedDict()

    def peek(self, node_id: int) -> Node | None:
        """The node, even if removed. None if unknown."""
        if own := self._nodes.get(node_id):
            return own[1]
        return self.base.node(node_id) or self._removed.get(node_id)

    def known(self, node_id: int) -> Node:
        node = self.peek(node_id)
        if node is None:
            raise Unknown(node_id)
        return node

    def node(self, node_id: int) -> Node | None:
        node = self.known(node_id)
        return node if node.links else None

    def entry(self, place: Place) -> int:
        directory, name = place
        if directory in self._entries and (own := self._entries[directory].get(name)):
            return own[1]
        child = self.base.entry(place)
        if child is None and directory not in self._new_directories:
            raise Unknown(directory, name)
        return child or NOTHING

    def names(self, directory: int) -> list[bytes]:
        children = self.base.children(directory)  # first, since it may find the cache damaged
        if directory not in self._new_directories and self.base.listing(directory) is not Listing.ALL:
            raise Unknown(directory, listing=True)
        children.update((name, child) for name, (_, child) in self._entries.get(directory, {}).items())
        return sorted(name for name, child in children.items() if child)

    def is_empty(self, directory: int) -> bool:
        return not self.names(directory)

    def has_unsent(self, node_id: int) -> bool:
        return node_id in self._nodes

    def lay(self, entry: Entry) -> None:
        for node in entry.delta.nodes:
            self._nodes[node.id] = self._nodes.get(node.id, (0,))[0] + 1, node
            if node.id == entry.record.node and node.is_dir and isinstance(entry.record, Create):
                self._new_directories.add(node.id)
        for directory, name, child in entry.delta.entries:
            names = self._entries.setdefault(directory, {})
            names[name] = names.get(name, (0,))[0] + 1, child

    def lay_again(self, entry: Entry) -> None:
        """After a restart. A later rename may have overtaken the entry and be forgotten, so names are kept as known."""
        named = {child for _, _, child in entry.delta.entries} | {
            entry.record.node,
            getattr(entry.record, "displaced", 0),
        }
        moves_directory = any(node.is_dir and node.id in named for node in entry.delta.nodes)
        nodes = []
        for node in entry.delta.nodes:
            known, is_renamed = self.peek(node.id), bool(entry.delta.entries) and node.id in named
            if known and known.links and not is_renamed:
                nodes.append(
                    replace(node, links=known.links, subdirs=node.subdirs if moves_directory else known.subdirs)
                )
            else:
                nodes.append(node)
        self.lay(replace(entry, delta=Delta(tuple(nodes), entry.delta.entries)))

    def lift(self, entry: Entry, changed: Changed) -> None:
        if isinstance(entry.record, Create):
            self._new_directories.discard(entry.record.node)
        for node_id in (node.id for node in entry.delta.nodes):
            count, node = self._nodes.pop(node_id)
            if count > 1:
                self._nodes[node_id] = count - 1, node
                continue
            if not node.links:
                self._remember_removed(node)
            if self.peek(node_id) != node:
                changed.nodes.add(node_id)
        for directory, name, _ in entry.delta.entries:
            names = self._entries[directory]
            count, child = names.pop(name)
            if count > 1:
                names[name] = count - 1, child
            elif self.base.entry((directory, name)) != child:
                changed.places.add((directory, name))
            if not names:
                del self._entries[directory]

    def follow(self, delta: Delta, changed: Changed) -> None:
        """Take in a page of the change feed."""
        self.base.absorb(delta, wanted=False)
        for node in delta.nodes:
            if not node.links:
                self._remember_removed(node)
        changed.nodes.update(node.id for node in delta.nodes if node.id not in self._nodes)
        changed.places.update((d, name) for d, name, _ in delta.entries if name not in self._entries.get(d, ()))

    def _remember_removed(self, node: Node) -> None:
        self._removed[node.id] = node
        if len(self._removed) > _REMOVED_NODES_KEPT:
            self._removed.popitem(last=False)
