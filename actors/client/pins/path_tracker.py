"""Keeps track of where the pins lead.

A pinned directory follows its renames. A pinned file stays with its name while something has that name, since an
editor's save puts a new file there, and otherwise follows too.
"""

import contextlib
from collections.abc import Sequence, Set

from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.storage.cache.state_folder import Pin
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.errors import Refused
from roamfs.storage.ids import NOTHING, ROOT
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.rules import path_of


class PathTracker:
    def __init__(self, tree: Namespace, view: View) -> None:
        self.may_have_moved = True
        self.roots: dict[bytes, int | None] = {}  # by path; None while that cannot be told
        self.ways: set[int] = {ROOT}  # the directories that lead to pins,
        self._finding = self.ways  # and those found so far by a search that is going on
        self._followed: dict[int, tuple[Place, ...]] = {}  # the links from which the pins' paths were made
        self._tree = tree
        self._view = view

    def notice(self, changed: Changed, directories: Set[int]) -> None:
        on_the_way = not (self.ways.isdisjoint(directories) and self._finding.isdisjoint(directories))
        self.may_have_moved |= changed.everything or on_the_way or bool(changed.merged)
        # An unsent change hides a colleague's move of that object. The move shows later, with no change of a name.
        for node_id in self._followed.keys() & changed.nodes:
            node = self._view.peek(node_id)
            self.may_have_moved |= node is None or node.links != self._followed[node_id]

    async def add(self, pin: Pin) -> None:
        if await self._find(pin, self.ways) != pin:
            self.may_have_moved = True

    async def find_all(self, pins: Sequence[Pin]) -> list[Pin]:
        """Those that have come to one path become one."""
        self.may_have_moved = False
        ways = {ROOT}
        self._finding = ways
        self._followed = {}
        found = {now.path: now for now in [await self._find(pin, ways) for pin in pins]}
        self.ways = ways
        self.roots = {path: self.roots[path] for path in found}
        return list(found.values())

    async def _find(self, pin: Pin, ways: set[int]) -> Pin:
        """Where it is now, or where it was if that cannot be told."""
        try:
            pin = await self._locate(pin, ways)
            self.roots[pin.path] = pin.node
        except OSError:
            self.roots[pin.path] = None
            self.may_have_moved = True
        return pin

    async def _locate(self, pin: Pin, ways: set[int]) -> Pin:
        last = None
        with contextlib.suppress(Refused):
            last = await self._tree.attributes(pin.node) if pin.node else None
        at_path = await self._walk(paths.names_of(pin.path), ways) if not (last and last.links and last.is_dir) else 0
        if at_path or not (last and last.links):
            return Pin(pin.path, at_path)
        directory = last.links[0][0]
        while directory != ROOT and directory not in ways:
            ways.add(directory)
            directory = next(iter((await self._tree.attributes(directory)).links), (ROOT,))[0]
        current = self._follow(last.node)
        path = path_of(self._follow, (current.links if current and current.links else last.links)[0])
        await self._walk(paths.names_of(path), ways)  # so that it can be reached by name with no server
        return Pin(path, self._view.resolve(last.node))

    def _follow(self, node_id: int) -> Node | None:
        node = self._view.peek(node_id)
        if node:
            self._followed[node.id] = node.links
        return node

    async def _walk(self, names: Sequence[bytes], ways: set[int]) -> int:
        found = await self._tree.attributes(ROOT)
        for name in names:
            ways.add(found.node)
            if not found.is_dir or (child := await self._tree.lookup(found.node, name)) is None:
                return NOTHING
            found = child
        return found.node
