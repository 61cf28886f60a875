"""Open directories, and their listings."""

import errno
import itertools
import os
import stat
from dataclasses import dataclass

from roamfs.actors.client import Client
from roamfs.fuse_frontend.inodes import Inode, Inodes, st_ino_of
from roamfs.fuse_frontend.kernel import replies
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.layouts import FOPEN_CACHE_DIR, FOPEN_KEEP_CACHE, OPEN_OUT, Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.fuse_frontend.listings import Snapshot
from roamfs.fuse_frontend.process_ancestry import ProcessAncestry
from roamfs.fuse_frontend.stat_replies import StatReplies
from roamfs.storage.cache.view import Unknown
from roamfs.storage.errors import refused

_DOTS = [b".", b".."]
_OPENDIR_FLAGS = os.O_DIRECTORY | os.O_NONBLOCK  # as the C library opens a directory in order to list it


@dataclass(slots=True)
class _OpenDirectory:
    program: tuple[int, ...]
    is_noted: bool  # prefetching and traces have heard that it is being listed
    snapshot: Snapshot | None  # holding it keeps its positions valid


class Directories:
    def __init__(self, client: Client, inodes: Inodes, replies: StatReplies, ancestry: ProcessAncestry) -> None:
        self.opened: dict[int, _OpenDirectory] = {}
        self._client = client
        self._tree = client.tree
        self._inodes = inodes
        self._replies = replies
        self._ancestry = ancestry
        self._numbers = itertools.count(1)

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.OPENDIR: self.opendir,
            Opcode.READDIRPLUS: self.readdirplus,
            Opcode.FSYNCDIR: self.fsyncdir,
            Opcode.RELEASEDIR: self.releasedir,
        }

    async def opendir(self, request: Request, flags: int, _: int) -> bytes:
        node = self._inodes[request.nodeid].node
        program = self._ancestry.of(request.thread)
        is_for_listing = flags & _OPENDIR_FLAGS == _OPENDIR_FLAGS
        if is_for_listing:
            # During a read the kernel locks the directory, so waiting then would hold up all changes in it.
            await self._tree.prepare_listing(node, program)
        snapshot = self._inodes.listings.current(request.nodeid)
        number = next(self._numbers)
        self.opened[number] = _OpenDirectory(program, is_for_listing, snapshot)
        return OPEN_OUT.pack(number, FOPEN_CACHE_DIR | (FOPEN_KEEP_CACHE if snapshot else 0))

    async def readdirplus(self, request: Request, number: int, position: int, room_bytes: int) -> bytes:
        inode = self._inodes[request.nodeid]
        snapshot, start = await self._snapshot_at(inode, number, position)
        names = snapshot.names
        listing = []
        has_entries = False
        for index in range(start, len(names)):
            name = names[index]
            size_bytes = replies.listed_bytes(name)
            if size_bytes > room_bytes:
                break
            if index < len(_DOTS):
                st_ino = self._st_ino_of_parent(inode) if index else inode.st_ino
                listing.append(
                    replies.listed(replies.NO_ENTRY, name, st_ino, stat.S_IFDIR, snapshot.position_after(index))
                )
                room_bytes -= size_bytes
                continue
            try:
                found = self._tree.lookup_now(inode.node, name)
            except Unknown:
                if has_entries:  # an answer that has begun must not wait: it could go stale before the kernel has it
                    break
                found = await self._tree.lookup(inode.node, name)
            if found:
                child, entry = self._replies.entry((inode.number, name), found)
                listing.append(replies.listed(entry, name, child.st_ino, found.mode, snapshot.position_after(index)))
                room_bytes -= size_bytes
                has_entries = True
        return b"".join(listing)

    async def fsyncdir(self, request: Request) -> None:
        await self._client.fsync()

    async def releasedir(self, request: Request, number: int) -> None:
        self.opened.pop(number, None)

    async def _snapshot_at(self, inode: Inode, number: int, position: int) -> tuple[Snapshot, int]:
        directory = self.opened.get(number)
        if directory is None:
            raise refused(errno.EBADF)
        snapshot, index = self._inodes.listings.find(position)
        if snapshot is None or not position:
            if not directory.is_noted:
                await self._tree.prepare_listing(inode.node, directory.program)
                directory.is_noted = True
            snapshot = self._inodes.listings.take(inode.number, _DOTS + await self._tree.names(inode.node))
        directory.snapshot = snapshot
        return snapshot, index

    def _st_ino_of_parent(self, inode: Inode) -> int:
        if inode.place:
            return self._inodes[inode.place[0]].st_ino
        return st_ino_of(inode.links[0][0]) if inode.links else inode.st_ino
