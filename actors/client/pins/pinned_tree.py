"""What the pins cover, directory by directory, so that a change costs one directory's worth of work."""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.storage.cache.view import View
from roamfs.storage.errors import Refused
from roamfs.storage.tree.model import Manifest, Node

_LISTINGS_AT_ONCE = 16


@dataclass(slots=True)
class Covered:
    """A directory's children, or one pinned file."""

    files: dict[int, Manifest] = field(default_factory=dict)
    directories: list[int] = field(default_factory=list)
    missing: set[int] = field(default_factory=set)  # files not known to be whole on this laptop
    size_bytes: int = 0
    missing_bytes: int = 0
    is_current: bool = False

    def missing_files(self) -> list[tuple[int, Manifest]]:
        return [(node, self.files[node]) for node in self.missing]

    def note_whole(self, whole: Mapping[int, Manifest]) -> None:
        for node in self.missing.intersection(whole) if self.missing else ():
            if self.files[node] == whole[node]:
                self.missing.remove(node)
                self.missing_bytes -= stored_bytes(whole[node])


def stored_bytes(content: Manifest) -> int:
    return sum(extent.length for extent in content if extent.chunk)


class PinnedTree:
    def __init__(self, view: View, feed: ChangeFeed) -> None:
        self.parts: dict[int, Covered] = {}
        self.dropped_bytes = 0  # of versions that are no longer covered
        self._view = view
        self._feed = feed

    def notice(self, ids: Iterable[int]) -> bool:
        """Whether any of them is covered."""
        parts = [self.parts[node_id] for node_id in ids if node_id in self.parts]
        for part in parts:
            part.is_current = False
        return bool(parts)

    def under(self, root: int) -> list[Covered]:
        found = []
        waiting = [root]
        seen = {root}
        while waiting:
            part = self.parts.get(self._view.resolve(waiting.pop())) or Covered()
            found.append(part)
            new = [directory for directory in part.directories if directory not in seen]
            waiting += new
            seen.update(new)
        return found

    async def survey(self, roots: Iterable[int]) -> None:
        """Look again where something has changed. What cannot be listed now stays as it was last seen."""
        level = list(roots)
        reached = set[int]()
        # Changes to a merged directory come under its new id.
        while level := [i for i in dict.fromkeys(map(self._view.resolve, level)) if i not in reached]:
            reached.update(level)
            due = [i for i in level if i not in self.parts or not self.parts[i].is_current]
            await map_bounded(self._look_at, due, _LISTINGS_AT_ONCE)
            level = [directory for i in level for directory in self.parts[i].directories]
        for node_id in self.parts.keys() - reached:
            self.dropped_bytes += self.parts.pop(node_id).size_bytes

    async def _look_at(self, node_id: int) -> None:
        await asyncio.sleep(0)
        before = self.parts.setdefault(node_id, Covered())
        try:
            nodes = await self._feed.retry_on_miss(lambda: self._children(node_id))
        except Refused:  # it has gone
            nodes = []
        except OSError:
            return
        part = Covered(is_current=True)
        self.parts[node_id] = part
        for node in map(self._view.latest, nodes):
            if node.is_dir:
                part.directories.append(node.id)
            elif node.is_file and node.content and node.id not in part.files:  # it may have two names here
                part.files[node.id] = node.content
                part.size_bytes += stored_bytes(node.content)
                if before.files.get(node.id) != node.content or node.id in before.missing:
                    part.missing.add(node.id)
                    part.missing_bytes += stored_bytes(node.content)
        self.dropped_bytes += sum(stored_bytes(old) for i, old in before.files.items() if part.files.get(i) != old)

    def _children(self, node_id: int) -> list[Node]:
        view = self._view
        node = view.known(node_id)
        if not node.is_dir:
            return [] if view.is_local(node_id) else [node]
        children = [view.entry((node_id, name)) for name in view.names(node_id)] if node.links else []
        return [view.known(child) for child in children if not view.is_local(child)]
