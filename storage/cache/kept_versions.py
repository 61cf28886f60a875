"""Earlier versions that a laptop holds, of files that other laptops have since changed.

A version goes with its file, and also with its name: an editor saves by putting a new file in the old one's place.
"""

import enum
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.conflicts.names import split_companion
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node, Place

MOST_FILES = 50_000
_MOST_VERSIONS = 4
_MOST_VACATED = 4096
Versions = tuple[Node, ...]  # the newest first


class Held(enum.Enum):
    """Whether a version is whole on this laptop, as far as can be told without waiting."""

    NO = enum.auto()
    PERHAPS = enum.auto()
    YES = enum.auto()


class KeptVersions:
    """They are saved with the names, so a crash never leaves a new version known and the held one forgotten."""

    def __init__(self, names: NameCache) -> None:
        self.is_held: Callable[[Node], Held] = lambda _node: Held.NO
        self.on_change: Callable[[int], None] = lambda _node_id: None
        self._names = names
        self._versions = names.kept
        self._vacated: Lru[Place, Versions] = Lru(_MOST_VACATED)  # a save may arrive in several pages

    def __contains__(self, node_id: int) -> bool:
        return node_id in self._versions

    def __bool__(self) -> bool:
        return bool(self._versions)

    def files(self) -> list[int]:
        return list(self._versions)

    def of(self, node: Node) -> Versions:
        """Without another file's, once this one has left the name that they shared."""
        versions = self._versions.get(node.id, ())
        return tuple(old for old in versions if old.id == node.id or old.links[0] in node.links)

    def drop(self, node_id: int) -> None:
        if node_id in self._versions:
            self._names.keep(node_id, ())

    def drop_older_than(self, node_id: int, whole: Node) -> None:
        versions = self._versions.get(node_id, ())
        if whole in versions[:-1]:
            self._names.keep(node_id, versions[: versions.index(whole) + 1])

    def note_replaced(self, old: Node) -> None:
        """The names may no longer show this state of a file, or may show another file in its place."""
        names = self._names
        now = names.node(old.id)
        if now and now.links == old.links and now.content == old.content:
            return
        versions = self._with(old)
        if not (now and now.links):
            self.drop(old.id)
        elif versions and now.content != old.content:
            self._keep(old.id, versions)
        for place in old.links if versions else ():
            if names.entry(place) != old.id:
                self._vacated.put(place, tuple(replace(version, links=(place,)) for version in versions))
                self.note_named([place])

    def note_named(self, places: Iterable[Place]) -> None:
        """A file that takes a name takes the versions that were held under it."""
        for place in places if self._vacated else ():
            heir = self._names.node(self._names.entry(place) or 0) if place in self._vacated else None
            if heir:
                versions = self._vacated.pop(place)
                if versions and heir.is_file and heir.id not in self._versions:
                    self._keep(heir.id, versions)

    def _with(self, old: Node) -> Versions:
        if old.content is None:
            return self.of(old)
        # SQLite would apply an old journal to a newer database.
        if not old.links or any(split_companion(name)[1] for _, name in old.links):
            return ()
        held = self.is_held(old)
        if held is Held.NO:
            return self.of(old)
        earlier = self.of(old) if held is Held.PERHAPS else ()
        if len(earlier) >= _MOST_VERSIONS:  # the oldest stays, since it may be the only one that is whole
            earlier = (*earlier[: _MOST_VERSIONS - 2], earlier[-1])
        return (replace(old, xattrs=()), *earlier)

    def _keep(self, node_id: int, versions: Versions) -> None:
        self._names.keep(node_id, versions)
        if len(self._versions) > MOST_FILES:
            self.drop(next(iter(self._versions)))
        self.on_change(node_id)
