"""The tree as this laptop sees it: its own unsent changes laid over what it knows of the server's.

An unsent change hides the server's word on the nodes and names that it touched. Once the change feed has
brought the result of that change, its overlay is dropped, and whatever the server made of it shows through.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.cache.device_names import DeviceNames
from roamfs.storage.cache.kept_versions import KeptVersions
from roamfs.storage.cache.name_cache import Listing, NameCache
from roamfs.storage.ids import NOTHING, ROOT
from roamfs.storage.journal.items import Entry
from roamfs.storage.local.tree import LocalTree
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Delta, Node, Place
from roamfs.storage.tree.records import Create, Store

_REMOVED_NODES_KEPT = 4096
_MERGES_KEPT = 1024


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
    merged: dict[int, int] = field(default_factory=dict)  # objects that go on under another id, old to new
    previewed: set[int] = field(default_factory=set)  # files that are the same, but for the size and time shown
    diverted: set[int] = field(default_factory=set)  # this laptop's versions that their own file did not take

    @staticmethod
    def by(delta: Delta) -> "Changed":
        return Changed({node.id for node in delta.nodes}, {(directory, name) for directory, name, _ in delta.entries})


class View:
    """It never waits, and guesses only when told to: what this laptop does not know raises `Unknown`.

    `base` holds only what the server has said. Each `apply_overlay` is matched by one `drop_overlay`. What comes to
    look different through no local call is reported in a `Changed`.
    """

    def __init__(self, base: NameCache, local: LocalTree) -> None:
        self.base = base
        self.kept = KeptVersions(base)
        self.substitutes: dict[int, Node] = {}  # by file, the kept version that is shown while the server is away
        self._assumed_free: Place | None = None
        self.local = local  # lies over all else
        self._merged = base.merged
        self.offline_snapshots: list[DeviceNames] = []  # the newest first
        self.has_borrowed = False
        self._is_borrowing = False
        # The newest value, with how many unsent entries set it. They may be dropped in any order.
        self._nodes: dict[int, tuple[int, Node]] = {}
        self._entries: dict[int, dict[bytes, tuple[int, int]]] = {}
        self._new_directories: set[int] = set()
        self._targets = set(self._merged.values())
        # A process can still stat what it holds open after its last name has gone.
        self._removed: Lru[int, Node] = Lru(_REMOVED_NODES_KEPT)

    @contextlib.contextmanager
    def borrowing(self) -> Iterator[None]:
        """Meanwhile, devices' names fill in what is unknown, and newer ones add to it. Nothing may be changed."""
        self.has_borrowed = True
        self._is_borrowing = True
        try:
            yield
        finally:
            self._is_borrowing = False

    @contextlib.contextmanager
    def assuming_free(self, place: Place) -> Iterator[None]:
        """Meanwhile that name, if unknown, counts as absent. If it is not, the server's conflict rules keep both."""
        directory = self.resolve(place[0])
        self._assumed_free = directory, place[1]
        try:
            yield
        finally:
            self._assumed_free = None
        if not self.is_listed(directory) and self.base.node(directory):
            self.base.know(directory, Listing.SOME)  # so that the name stays known once the server has it

    def is_shadowed(self, subject: int | Place) -> bool:
        """Whether a device's newer names show something else there. A change would hit what the user cannot see."""

        def look() -> object:
            node = self.peek(subject if isinstance(subject, int) else self.entry(subject))
            return node and (node.id, node.version)

        if not (self.has_borrowed and self.offline_snapshots):
            return False
        own = look()
        with self.borrowing():
            return look() != own

    def resolve(self, node_id: int) -> int:
        """A directory that the server has merged into another goes on as that one."""
        return self._merged.get(node_id, node_id)

    def peek(self, node_id: int) -> Node | None:
        """The node, even if removed. None if unknown."""
        merged = self._merged
        node_id = merged.get(node_id, node_id)
        if own := self._nodes.get(node_id):
            node = own[1]
            if merged and any(directory in merged for directory, _ in node.links):
                return replace(node, links=tuple((self.resolve(directory), name) for directory, name in node.links))
            return node
        if local := self.local.nodes.get(node_id):
            return local
        found = self.base.node(node_id) or self._removed.get(node_id) or self.local.removed.get(node_id)
        if found and node_id in self.substitutes:
            found = _with_content_of(self.substitutes[node_id], found)
        for snapshot in self.offline_snapshots if self._is_borrowing else ():
            if node_id in snapshot.nodes and (
                found is None or (snapshot.is_newer_than(self.base.cursor) and snapshot.can_replace(node_id))
            ):
                return snapshot.nodes[node_id]
        return found

    def latest(self, node: Node) -> Node:
        """The file as it would be shown without a substitute."""
        is_substituted = node.id in self.substitutes and node.id not in self._nodes
        return (is_substituted and self.base.node(node.id)) or node

    def known(self, node_id: int) -> Node:
        node = self.peek(node_id)
        if node is None:
            raise Unknown(self.resolve(node_id))
        return node

    def node(self, node_id: int) -> Node | None:
        node = self.known(node_id)
        return node if node.links else None

    def entry(self, place: Place) -> int:
        directory = self.resolve(place[0])
        name = place[1]
        local = self.local
        if directory in local.children and name in local.children[directory]:
            return local.children[directory][name]
        if directory in local.nodes:
            return NOTHING
        if directory in self._entries and (own := self._entries[directory].get(name)):
            return self.resolve(own[1])
        child = self.base.entry((directory, name))
        if self._is_borrowing and (newer := (self._lent(directory, only_newer=True) or {}).get(name)):
            is_whole = any(
                newer in snapshot.nodes and snapshot.can_replace(newer) for snapshot in self.offline_snapshots
            )
            child = newer if is_whole or not child else child
        if child is None and directory not in self._new_directories:
            lent = self._lent(directory)
            if lent is None and (directory, name) != self._assumed_free:
                raise Unknown(directory, name)
            child = lent.get(name) if lent else None
        return child or NOTHING

    def knows(self, place: Place) -> bool:
        try:
            self.entry(place)
        except Unknown:
            return False
        return True

    def names(self, directory: int) -> list[bytes]:
        directory = self.resolve(directory)
        if directory in self.local.nodes:
            return sorted(self.local.children.get(directory, ()))
        children = self.base.children(directory)  # first, since it may find the cache damaged
        if not self.is_listed(directory):
            lent = self._lent(directory)
            if lent is None:
                raise Unknown(directory, listing=True)
            children = lent | children
        children |= self._lent(directory, only_newer=True) or {}
        children.update((name, child) for name, (_, child) in self._entries.get(directory, {}).items())
        children.update(self.local.children.get(directory, ()))
        return sorted(name for name, child in children.items() if child)

    def is_listed(self, directory: int) -> bool:
        directory = self.resolve(directory)
        if directory in self.local.nodes:
            return True
        return directory in self._new_directories or self.base.listing(directory) is Listing.ALL

    def is_local(self, node_id: int) -> bool:
        """Whether it is local-only, or was until it was removed just now."""
        return node_id in self.local.nodes or node_id in self.local.removed

    def covered(self, place: Place) -> int:
        """The shared object under a name, if one is known, whether or not a local-only one hides it."""
        directory, name = place
        own = self._entries.get(directory, {}).get(name)
        return self.resolve(own[1]) if own else self.base.entry(place) or NOTHING

    def is_empty(self, directory: int) -> bool:
        return not self.names(directory)

    def has_unsent(self, node_id: int) -> bool:
        return node_id in self._nodes

    def unsent_nodes(self) -> list[int]:
        return list(self._nodes)

    def is_new_directory(self, node_id: int) -> bool:
        return node_id in self._new_directories

    def is_inside(self, node: Node, ancestor: int) -> bool:
        """Or is it itself. Unknown ancestors count as some other."""
        for link in node.links:
            directory = link[0]
            for _ in range(limits.TREE_DEPTH):
                parent = self.peek(directory)
                if directory in (ancestor, ROOT) or not (parent and parent.links):
                    break
                directory = parent.links[0][0]
            if directory == ancestor:
                return True
        return node.id == ancestor

    def merge(self, old: int, new: int, changed: Changed) -> None:
        """Unsent changes to the old directory now lie over the new."""
        new = self.resolve(new)
        if old in self._merged or old == new:
            return
        if old in self._targets:
            self._merged.update({older: new for older, target in self._merged.items() if target == old})
        self._merged[old] = new
        changed.merged[old] = new
        self._targets.add(new)
        self._nodes.pop(old, None)
        self._new_directories.discard(old)
        for name, (count, child) in self._entries.pop(old, {}).items():
            names = self._entries.setdefault(new, {})
            names[name] = names.get(name, (0,))[0] + count, child
        changed.nodes.add(new)
        changed.places.update((new, name) for name in self.base.children(new))

    def forget_old_merges(self) -> None:
        """The latest stay, for programs that still hold the old ids."""
        if self._nodes or self._entries or len(self._merged) <= _MERGES_KEPT:
            return
        for old in list(self._merged)[:-_MERGES_KEPT]:
            del self._merged[old]
        self._targets = set(self._merged.values())

    def apply_overlay(self, entry: Entry) -> None:
        nodes = self._nodes
        for node in entry.delta.nodes:
            if node.id not in self._merged:
                before = nodes.get(node.id)
                nodes[node.id] = before[0] + 1 if before else 1, node
                if node.id == entry.record.node and type(entry.record) is Create and node.is_dir:
                    self._new_directories.add(node.id)
        for directory, name, child in entry.delta.entries:
            names = self._entries.setdefault(self.resolve(directory), {})
            names[name] = names.get(name, (0,))[0] + 1, child

    def reapply_overlay(self, entry: Entry) -> None:
        """After a restart. A later rename may have overtaken the entry and be forgotten, so names are kept as known."""
        named = {child for _, _, child in entry.delta.entries} | {
            entry.record.node,
            getattr(entry.record, "displaced", 0),
        }
        moves_directory = any(node.is_dir and node.id in named for node in entry.delta.nodes)
        nodes = []
        for node in entry.delta.nodes:
            known = self.peek(node.id)
            is_renamed = bool(entry.delta.entries) and node.id in named
            if known and known.links and not is_renamed:
                nodes.append(
                    replace(node, links=known.links, subdirs=node.subdirs if moves_directory else known.subdirs)
                )
            else:
                nodes.append(node)
        self.apply_overlay(replace(entry, delta=Delta(tuple(nodes), entry.delta.entries)))

    def drop_overlay(self, entry: Entry, changed: Changed, *, is_confirmed: bool = False) -> None:
        replaced: list[Node] = []
        if isinstance(entry.record, Create):
            self._new_directories.discard(entry.record.node)
        elif isinstance(entry.record, Store) and is_confirmed:  # what was kept is older than its own work
            self.kept.drop(entry.record.node)
        for node_id in (node.id for node in entry.delta.nodes if node.id not in self._merged):
            count, node = self._nodes.pop(node_id)
            if count > 1:
                self._nodes[node_id] = count - 1, node
                continue
            if not node.links:
                self._removed.put(node.id, node)
            if self.peek(node_id) != node:
                changed.nodes.add(node_id)
                if node.is_file and node.links and node.version not in changed.diverted:
                    replaced.append(node)
        for named, name, _ in entry.delta.entries:
            directory = self.resolve(named)
            names = self._entries[directory]
            count, child = names.pop(name)
            if count > 1:
                names[name] = count - 1, child
            elif self.base.entry((directory, name)) != self.resolve(child):
                changed.places.add((directory, name))
            if not names:
                del self._entries[directory]
        for node in replaced if is_confirmed else ():
            self.kept.note_replaced(node)

    def follow(self, delta: Delta, changed: Changed) -> None:
        """Take in a page of the change feed."""
        named = {child for _, _, child in delta.entries}
        for node in delta.nodes:
            before = self.base.node(node.id) if node.is_file and node.id not in named else None
            if before and before.content is None and node.content is not None:  # its names were hidden until now
                changed.places.update(node.links)
        replaced = self._files_touched_by(delta)
        self.base.absorb(delta, wanted=False)
        for node in replaced:
            self.kept.note_replaced(node)
        self.kept.note_named((directory, name) for directory, name, child in delta.entries if child)
        for node in delta.nodes:
            if not node.links:
                self._removed.put(node.id, node)
        changed.nodes.update(node.id for node in delta.nodes if node.id not in self._nodes)
        changed.places.update((d, name) for d, name, _ in delta.entries if name not in self._entries.get(d, ()))

    def _files_touched_by(self, delta: Delta) -> list[Node]:
        """As they are before it. Those under an unsent change have their turn when that is dropped."""
        ids = [node.id for node in delta.nodes if node.is_file]
        for directory, name, _ in delta.entries:
            if name not in self._entries.get(directory, ()):
                ids.append(self.base.entry((directory, name)) or NOTHING)
        nodes = (self.base.node(i) for i in dict.fromkeys(ids) if i and i not in self._nodes)
        return [node for node in nodes if node and node.is_file and node.links]

    def _lent(self, directory: int, *, only_newer: bool = False) -> dict[bytes, int] | None:
        offline_snapshots = self.offline_snapshots if self._is_borrowing else []
        offline_snapshots = [
            snapshot for snapshot in offline_snapshots if not only_newer or snapshot.is_newer_than(self.base.cursor)
        ]
        return next(
            (snapshot.children[directory] for snapshot in offline_snapshots if directory in snapshot.children), None
        )


def _with_content_of(older: Node, node: Node) -> Node:
    return replace(
        node,
        version=older.version,
        content=older.content,
        mtime_ns=older.mtime_ns,
        ctime_ns=older.ctime_ns,
        inherits=older.inherits,
        follows=older.follows,
    )
