"""Keeps local-only names in reach when their shared directory goes, of which other laptops cannot know.

They keep their paths, in local-only directories that stand in for the removed ones. A stand-in gives way when its name
is shared again. Python's bytecode is not worth one, and is removed with its directory.
"""

import contextlib
import os
import stat
from collections.abc import Callable

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.local.log import LocalLog
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.names import copy_name
from roamfs.storage.errors import Refused
from roamfs.storage.ids import ROOT, IdAllocator
from roamfs.storage.local.patterns import BYTECODE_FOLDER
from roamfs.storage.local.tree import STAND_IN, is_stand_in
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, SetAttr

log = get_logger()


class Orphans:
    def __init__(
        self,
        local_log: LocalLog,
        files: OpenFiles,
        feed: ChangeFeed,
        link: LinkState,
        new_id: IdAllocator,
        now_ns: Callable[[], int],
    ) -> None:
        self.changed = Signal()
        self._log = local_log
        self._view = local_log.view
        self._tree = local_log.tree
        self._files = files
        self._retry_on_miss = feed.retry_on_miss
        self._link = link
        self._new_id = new_id
        self._now_ns = now_ns
        self._doubtful = dict.fromkeys(self._tree.parents())
        self._follow_merges(dict(self._view.base.merged))

    @property
    def has_work(self) -> bool:
        return bool(self._doubtful) and self._link.connected

    def hear(self, changed: Changed) -> None:
        tree = self._tree
        if not tree.children:
            return
        self._follow_merges(changed.merged)
        named = (*changed.nodes, *changed.merged, *(directory for directory, _ in changed.places))
        if doubtful := [at for at in (tree.children if changed.everything else named) if self._is_parent(at)]:
            self._doubtful.update(dict.fromkeys(doubtful))
            self.changed.fire()

    async def look(self) -> None:
        """One at a time."""
        while self.has_work:
            parent = next(iter(self._doubtful))
            del self._doubtful[parent]
            try:
                if self._is_parent(parent):
                    await self._look_at(parent)
            except BaseException:
                self._doubtful[parent] = None
                raise

    def _is_parent(self, directory: int) -> bool:
        return directory in self._tree.children and directory not in self._tree.nodes

    def _follow_merges(self, merged: dict[int, int]) -> None:
        """At once, since programs already see the new directory."""
        for old in filter(self._is_parent, merged):
            if (new := self._view.resolve(old)) != old:
                with contextlib.suppress(OSError):  # `look` tries again
                    self._move_children(old, new)

    async def _look_at(self, parent: int) -> None:
        view = self._view
        try:
            node = await self._retry_on_miss(lambda: view.node(parent))
        except Refused:
            node = None
        if node is None:
            await self._rescue(parent)
        elif node.id != parent:
            self._move_children(parent, node.id)
        else:
            self._log.note_path(parent)
            if any(is_stand_in(child) for _, child in self._children(parent)):
                with contextlib.suppress(Refused):  # it has gone, and the news of that is coming
                    await self._retry_on_miss(lambda: view.names(parent))
                self._give_way_in(parent)

    async def _rescue(self, parent: int) -> None:
        for place, child in self._children(parent):
            if self._is_bytecode(place, child):
                self._remove(place, child)
        if parent not in self._tree.children:
            return
        path = self._log.journal.parent_paths.get(parent, b"?")
        directory = ROOT
        for name in path.split(b"/"):
            directory = await self._retry_on_miss(lambda: self._directory_at((directory, name)))  # noqa: B023 - used at once
        if directory != parent:  # else it is back
            self._move_children(parent, directory)
            log.info("kept the local-only files of a folder that another laptop removed", path=os.fsdecode(path))

    def _directory_at(self, place: Place) -> int:
        view = self._view
        if child := view.entry(place):
            if view.known(child).is_dir:
                return child
            place = self._free_place(place)
        now_ns = self._now_ns()
        parent = view.known(place[0])
        made = self._new_id()
        with self._log.as_external():
            self._log.submit(Create(now_ns, made, place, parent.mode | stat.S_IRWXU, parent.uid, parent.gid))
            self._log.submit(SetAttr(now_ns, made, sharing=STAND_IN))
        return made

    def _give_way_in(self, parent: int) -> None:
        for place, child in self._children(parent):
            shared = self._view.peek(self._view.covered(place)) if is_stand_in(child) else None
            if shared and shared.is_dir and shared.links:
                self._move_children(child.id, shared.id)
                self._log.relink(self._tree.nodes[child.id], place, None)
                self._log.report_external(Changed({shared.id}, {place}, merged={child.id: shared.id}))

    def _move_children(self, old: int, new: int) -> None:
        for place, child in self._children(old):
            target = new, place[1]
            if place[1] in self._tree.children.get(new, ()):
                if self._is_bytecode(place, child):
                    self._remove(place, child)
                    continue
                target = self._free_place(target)
            with self._log.as_external():
                self._log.relink(self._tree.nodes[child.id], place, target)
        self._doubtful[new] = None

    def _remove(self, place: Place, top: Node) -> None:
        with self._log.as_external():
            for inner, child in self._children(top.id):
                self._log.relink(child, inner, None)
            self._log.relink(top, place, None)

    def _is_bytecode(self, place: Place, node: Node) -> bool:
        if place[1] != BYTECODE_FOLDER or not node.is_dir:
            return False
        return all(
            name.endswith(b".pyc") and child.is_file and len(child.links) == 1 and child.id not in self._files.current
            for (_, name), child in self._children(node.id)
        )

    def _free_place(self, place: Place) -> Place:
        directory, name = place
        time_s = self._now_ns() // 10**9
        while (free := copy_name(name, "local", time_s)) in self._tree.children.get(directory, ()):
            time_s += 1
        return directory, free

    def _children(self, directory: int) -> list[tuple[Place, Node]]:
        names = self._tree.children.get(directory, {})
        return [((directory, name), self._tree.nodes[child]) for name, child in names.items()]
