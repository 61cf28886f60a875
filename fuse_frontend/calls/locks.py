"""`flock` and `fcntl` locks. Those on directories never come here: the kernel keeps them to itself."""

import errno
import fcntl
import os

from roamfs.actors.client import Client
from roamfs.actors.client.locks.ranges import FileLock
from roamfs.fuse_frontend.calls.files import Files
from roamfs.fuse_frontend.inodes import Inode, Inodes
from roamfs.fuse_frontend.invalidator import Invalidator
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.layouts import FILE_LOCK, FUSE_LK_FLOCK, Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.storage.errors import refused


class LockCalls:
    def __init__(self, client: Client, inodes: Inodes, files: Files, invalidator: Invalidator) -> None:
        self._locks = client.file_locks
        self._inodes = inodes
        self._files = files
        self._invalidator = invalidator

    def handlers(self) -> dict[int, Handler]:
        return {Opcode.GETLK: self.getlk, Opcode.SETLK: self.setlk, Opcode.SETLKW: self.setlk}

    async def getlk(self, request: Request, *fields: int) -> bytes:
        wanted, _ = self._decode(*fields)
        held = await self._locks.in_the_way(wanted)
        if held is None:
            return FILE_LOCK.pack(0, 0, fcntl.F_UNLCK, 0)
        return FILE_LOCK.pack(held.first, held.last, fcntl.F_WRLCK if held.is_exclusive else fcntl.F_RDLCK, held.pid)

    async def setlk(self, request: Request, number: int, *fields: int) -> None:
        wanted, is_unlock = self._decode(number, *fields)
        if is_unlock:
            await self._locks.unlock(wanted)
        else:
            inode = self._files[number].inode
            await self._locks.lock(
                wanted, waits=request.opcode == Opcode.SETLKW, moved=lambda: self._move(inode, wanted)
            )
            self._bring_along(inode.node, wanted)
            if inode.node in self._inodes.twins:  # each has its own pages, which the last holder may have written
                await self._invalidator.take_in_mapped_pages(inode.node, but_for=inode)
        await self._invalidator.refreshed()

    def _bring_along(self, node: int, lock: FileLock) -> None:
        """A lock is for all of a program's descriptors: SQLite takes one for all its connections."""
        for inode in list(self._inodes.retired.get(node, ())):
            file = inode.handles[0].file if inode.handles else None
            has_own_work = file is not None and (file.unpublished or file.has_diverged or file.is_locked)
            if file and not has_own_work and not lock.handle.superseded:
                self._move(inode, lock)

    def _move(self, inode: Inode, lock: FileLock) -> None:
        """The lock's handle is on the latest version. An inode's handles share its page cache, so they all go."""
        for handle in inode.handles:
            handle.move_to(lock.handle.file)
        if inode.node != lock.handle.file.node.id:
            self._inodes.join(inode, lock.handle.file.node.id)
        self._inodes.use_again(inode)
        self._invalidator.refresh(inode)
        self._invalidator.refresh_twins(inode)

    def _decode(
        self, number: int, owner: int, first: int, last: int, kind: int, pid: int, flags: int
    ) -> tuple[FileLock, bool]:
        """Also whether it is to be released."""
        if kind not in (fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK) or first > last:
            raise refused(errno.EINVAL)
        file = self._files[number]
        lock = FileLock(
            handle=file.handle,
            owner=owner,
            is_exclusive=kind == fcntl.F_WRLCK,
            first=first,
            last=last,
            is_flock=bool(flags & FUSE_LK_FLOCK),
            pid=pid,
            may_write=bool(file.flags & os.O_ACCMODE),
        )
        return lock, kind == fcntl.F_UNLCK
