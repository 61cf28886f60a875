"""The kernel's file handles, and whether its caches may be kept when one is opened."""

import contextlib
import errno
import itertools
import os

import pyfuse3

from roamfs.actors.client import Client, Handle
from roamfs.fuse_frontend.inodes import Inode, Inodes
from roamfs.fuse_frontend.process_ancestry import ProcessAncestry
from roamfs.storage.errors import refused

_MOST_RETRYING = 4096


class Files:
    def __init__(self, client: Client, inodes: Inodes) -> None:
        self.ancestry = ProcessAncestry()
        self._tree = client.tree
        self._inodes = inodes
        self._open: dict[int, tuple[Handle, Inode]] = {}
        self._numbers = itertools.count(1)
        self._retrying: set[int] = set()  # the threads whose last open was sent back

    def __getitem__(self, number: int) -> Handle:
        return self._open[number][0]

    async def open(self, inode: Inode, flags: int, thread: int) -> pyfuse3.FileInfo:
        """If the name has just come to mean something else, ESTALE makes the kernel look again, but only once."""
        may_retry = thread not in self._retrying
        self._retrying.discard(thread)
        try:
            if may_retry and inode.is_superseded and flags & (os.O_ACCMODE | os.O_TRUNC) and not inode.handles:
                raise refused(errno.ESTALE)
            handle = await self._handle_on(inode, flags, self.ancestry.of(thread), may_retry=may_retry)
            if not inode.handles:
                await _check_kernel_caches(inode, handle, may_retry=may_retry and not flags & os.O_TRUNC)
        except OSError as error:
            if error.errno == errno.ESTALE and len(self._retrying) < _MOST_RETRYING:
                self._retrying.add(thread)
            raise
        return self.register(handle, inode)

    def register(self, handle: Handle, inode: Inode) -> pyfuse3.FileInfo:
        number = next(self._numbers)
        self._open[number] = handle, inode
        inode.handles += (handle,)
        return pyfuse3.FileInfo(pyfuse3.FileHandleT(number), keep_cache=inode.pages_are_current)

    async def truncate(self, inode: Inode, number: int | None, size: int) -> None:
        if number is not None:
            await self[number].truncate(size)
            return
        async with await self._handle_on(inode, os.O_WRONLY | (0 if size else os.O_TRUNC), may_retry=False) as handle:
            await handle.truncate(size)

    async def release(self, number: int) -> None:
        handle, inode = self._open.pop(number)
        try:
            await handle.close()
        finally:
            if inode.is_superseded:
                self._inodes.retire(inode)
            inode.handles = tuple(other for other in inode.handles if other is not handle)
            if not inode.handles:
                inode.told_version = handle.file.version
                inode.cached_version = inode.told_version

    async def release_all(self) -> None:
        """At an unmount the kernel drops the releases that it had yet to send."""
        for number in list(self._open):
            with contextlib.suppress(OSError):  # maintenance tries again, and reports it
                await self.release(number)

    async def _handle_on(self, inode: Inode, flags: int, program: tuple[int, ...] = (), *, may_retry: bool) -> Handle:
        subject = inode.subject
        if inode.handles and may_retry and not inode.is_superseded:
            subject = inode.node  # so that an announced version is pulled, though the file is already open here
        handle = await (
            subject.reopen(flags) if isinstance(subject, Handle) else self._tree.open(subject, flags, program)
        )
        if inode.handles and inode.handles[0].file is not handle.file:  # a new version came while this waited
            await handle.close()
            if may_retry:
                raise refused(errno.ESTALE)
            return await self._handle_on(inode, flags, may_retry=False)
        return handle


async def _check_kernel_caches(inode: Inode, handle: Handle, *, may_retry: bool) -> None:
    version = handle.file.version
    if version != inode.told_version:  # the kernel holds another version's size
        if may_retry:
            await handle.close()
            raise refused(errno.ESTALE)
        with contextlib.suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(inode.number), attr_only=True)
    inode.pages_are_current = version == inode.cached_version
