"""Refuses a new directory that would lie deeper than the limit."""

import errno
from collections.abc import Callable

from roamfs.storage import limits
from roamfs.storage.errors import refused
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node


class DepthGuard:
    def __init__(self, find: Callable[[int], Node | None]) -> None:
        self._find = find
        self._last = ROOT, 0  # with its depth, so that making a chain of directories does not cost its square

    def expect_room_under(self, directory: int) -> None:
        depth = self._depth(directory, *self._last)
        if depth >= limits.TREE_DEPTH:  # the last one may have been moved up since
            depth = self._depth(directory, ROOT, 0)
        self._last = directory, depth
        if depth >= limits.TREE_DEPTH:
            raise refused(errno.ENAMETOOLONG)

    def _depth(self, directory: int, landmark: int, landmark_depth: int) -> int:
        """Ancestors that are not known do not count."""
        for steps in range(limits.TREE_DEPTH):
            if directory == landmark:
                return landmark_depth + steps
            node = None if directory == ROOT else self._find(directory)
            if not (node and node.links):
                return steps
            directory = node.links[0][0]
        return limits.TREE_DEPTH
