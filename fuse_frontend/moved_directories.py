"""Keeps the kernel's directories in their places, so that a program which is in one can still ask where it is.

Making the kernel forget a directory's name breaks `getcwd` there, and FUSE has no notification of a rename. But when
the kernel looks a name up and finds a directory that it knows, it moves that directory there. So a name that is still
right is left alone, and a directory that has moved is looked up in its new place before the old one is forgotten.
"""

import asyncio
import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from roamfs.actors.client import ROOT, Client
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.inodes import Inode, Inodes, KernelPlace
from roamfs.fuse_frontend.kernel import replies
from roamfs.fuse_frontend.kernel.notifier import Step
from roamfs.storage import limits
from roamfs.storage.cache.view import Unknown
from roamfs.storage.tree.model import Place

_SEARCH_S = 3  # other news for the kernel waits meanwhile
_SEARCHES = 3
_SEARCHES_AT_ONCE = 16


class Move(NamedTuple):
    inode: Inode
    old_place: KernelPlace | None  # None once the kernel has forgotten it
    searches_left: int


class MovedDirectories:
    def __init__(self, client: Client, inodes: Inodes, state: Path) -> None:
        self._tree = client.tree
        self._inodes = inodes
        self._state = state
        self._moves: list[Move] = []

    def __bool__(self) -> bool:
        return bool(self._moves)

    def takes_over(self, place: KernelPlace) -> bool:
        """Whether the kernel has a directory under this name, which may have changed. If so, it is seen to here."""
        inode = self._inodes.directories.get(place)
        if inode is None:
            return False
        if not self._is_at(place, inode):
            self._inodes.take(place)
            self._moves.append(Move(inode, place, _SEARCHES))
        return True

    def note(self, directory: Inode) -> None:
        """It has changed. If it could not be found before, it may be now."""
        if directory.place is None and directory.node != ROOT:
            self._moves.append(Move(directory, None, _SEARCHES))

    def take(self) -> list[Move]:
        moves = self._moves
        self._moves = []
        return moves

    async def steps_for(self, moves: list[Move]) -> list[Step]:
        """It may have to ask the server where they are."""
        paths = await self._find({move.inode for move in moves if move.inode.number in self._inodes})
        new_places: set[KernelPlace] = set()
        lookups = []
        for inode, old_place, searches_left in moves:
            path = paths.get(inode)
            if path is None and searches_left > 1 and inode.number in self._inodes:
                # Without their names the kernel keeps only those that are in use, so the next search is shorter.
                self._moves.append(Move(inode, None, searches_left - 1))
            if not path:
                continue
            if old_place and self._is_at(old_place, inode):  # it had not moved: this laptop only did not know that
                self._inodes.put(old_place, inode)
                new_places.add(old_place)
            else:
                new_places |= self._inodes.as_the_kernel_knows(path)
                lookups.append([name for _, name in path])
        in_the_way = new_places - self._inodes.directories.keys()
        old_places = {move.old_place for move in moves if move.old_place} - new_places
        steps: list[Step] = [replies.invalidate_name(*place) for place in in_the_way]
        if lookups and (mounted := mount_table.of_state(self._state)):
            steps += [[os.fsencode(mounted.point), *names] for names in lookups]
        return steps + [replies.invalidate_name(*place) for place in old_places]

    def _is_at(self, place: KernelPlace, inode: Inode) -> bool:
        """False if this laptop does not know."""
        number, name = place
        if number not in self._inodes:
            return False
        try:
            found = self._tree.lookup_now(self._inodes[number].node, name)
        except Unknown:
            return False
        return found is not None and found.node == inode.node

    async def _find(self, inodes: set[Inode]) -> dict[Inode, list[Place]]:
        """The path of each that was found in time. It is empty if no search can find one."""
        paths = {}

        async def find(inode: Inode) -> None:
            try:
                paths[inode] = await self._path_of(inode.node)
            except OSError:
                paths[inode] = []

        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(map_bounded(find, inodes, _SEARCHES_AT_ONCE), _SEARCH_S)
        return paths

    async def _path_of(self, node: int) -> list[Place]:
        path: list[Place] = []
        while node != ROOT:
            links = (await self._tree.attributes(node)).links
            if not links or len(path) > limits.TREE_DEPTH:
                return []
            found = await self._tree.lookup(*links[0])  # so that the kernel's lookup will not have to wait
            if found is None or found.node != node:  # the news of where it went is still to come
                return []
            path.append(links[0])
            node = links[0][0]
        return path[::-1]
