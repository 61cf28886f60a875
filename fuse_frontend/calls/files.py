"""The kernel's file handles, and whether its caches may be kept when one is opened."""

import contextlib
import errno
import itertools
import os
from dataclasses import dataclass

from roamfs.actors.client import Client, Handle
from roamfs.actors.runtime import interruption
from roamfs.actors.runtime.waiting import Signal
from roamfs.fuse_frontend.calls.set_id import SetIdBits
from roamfs.fuse_frontend.inodes import Inode, Inodes
from roamfs.fuse_frontend.kernel import layouts
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.device import Device
from roamfs.fuse_frontend.kernel.layouts import Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.fuse_frontend.process_ancestry import ProcessAncestry
from roamfs.fuse_frontend.stat_replies import StatReplies
from roamfs.storage.errors import Refused, refused

_MOST_RETRYING = 4096
_CHANGES = os.O_ACCMODE | os.O_TRUNC  # an open with none of these bits only reads


@dataclass(slots=True)
class KernelFile:
    """What one `open` has made. All descriptors and mappings that come from it share it."""

    handle: Handle
    inode: Inode
    flags: int
    opener: int  # the thread
    is_flushed: bool = False  # a descriptor has been closed, so the next news of it may be its release
    was_read: bool = False


class Files:
    def __init__(
        self,
        client: Client,
        device: Device,
        inodes: Inodes,
        replies: StatReplies,
        ancestry: ProcessAncestry,
        set_id_bits: SetIdBits,
    ) -> None:
        self.opened: dict[int, KernelFile] = {}
        self.changed = Signal()  # one has been opened or released
        self._tree = client.tree
        self._locks = client.file_locks
        self._device = device
        self._inodes = inodes
        self._replies = replies
        self._ancestry = ancestry
        self._set_id_bits = set_id_bits
        self._numbers = itertools.count(1)
        self._retrying: set[int] = set()  # the threads whose last open was sent back

    def __getitem__(self, number: int) -> KernelFile:
        try:
            return self.opened[number]
        except KeyError:
            raise refused(errno.EBADF) from None

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.CREATE: self.create,
            Opcode.TMPFILE: self.tmpfile,
            Opcode.OPEN: self.open,
            Opcode.RELEASE: self.release,
        }

    async def create(self, request: Request, flags: int, mode: int, umask: int, name: bytes) -> bytes:
        directory = self._inodes[request.nodeid].node
        self._retrying.discard(request.thread)
        try:
            handle = await self._tree.create(
                directory, name, mode, (request.uid, request.gid), umask=umask, flags=flags
            )
        except OSError as error:
            if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                self._note_retry(request.thread)
                raise refused(errno.ESTALE) from None  # it has just appeared; the kernel looks again and opens it
            raise
        return self._register_new(handle, flags, request.thread)

    async def tmpfile(self, request: Request, flags: int, mode: int, umask: int) -> bytes:
        directory = self._inodes[request.nodeid].node
        handle = await self._tree.create_unnamed(directory, mode, (request.uid, request.gid), umask=umask)
        return self._register_new(handle, flags, request.thread)

    async def open(self, request: Request, flags: int, open_flags: int) -> bytes:
        """If the name has just come to mean something else, ESTALE makes the kernel look again, but only once."""
        inode = self._inodes[request.nodeid]
        thread = request.thread
        may_retry = thread not in self._retrying
        self._retrying.discard(thread)
        try:
            if self._locks.is_known(inode.node) and not flags & os.O_TRUNC:
                await self._locks.early.before_open(inode.node, may_write=bool(flags & os.O_ACCMODE))
            if may_retry and inode.is_superseded and flags & _CHANGES and not inode.handles:
                raise refused(errno.ESTALE)
            try:
                handle = await self._handle_on(inode, flags, self._ancestry.of(thread), may_retry=may_retry)
            except Refused as error:
                if may_retry or error.errno != errno.ESTALE:
                    raise
                handle = await self._handle_on_removed(inode, flags)
            if not inode.handles:
                await self._check_kernel_caches(inode, handle, may_retry=may_retry and not flags & os.O_TRUNC)
        except OSError as error:
            if error.errno == errno.ESTALE:
                self._note_retry(thread)
            raise
        reply = self._register(KernelFile(handle, inode, flags, thread))
        if open_flags & layouts.FUSE_OPEN_KILL_SUIDGID or (flags & os.O_TRUNC and request.uid):  # for older kernels
            with contextlib.suppress(OSError):  # the file is empty, and the first write tries again
                await self._set_id_bits.clear(handle, inode.number)
        return reply

    async def release(self, request: Request, number: int) -> None:
        interruption.run_to_the_end()
        await self._release(self[number], number)

    async def release_all(self) -> None:
        """At an unmount the kernel drops the releases that it had yet to send."""
        for number, file in list(self.opened.items()):
            with contextlib.suppress(OSError):  # maintenance tries again, and reports it
                await self._release(file, number)

    async def truncate(self, inode: Inode, number: int | None, size: int) -> None:
        if number is not None:
            await self[number].handle.truncate(size)
            return
        async with await self._handle_on(inode, os.O_WRONLY | (0 if size else os.O_TRUNC), may_retry=False) as handle:
            await handle.truncate(size)

    def _note_retry(self, thread: int) -> None:
        if len(self._retrying) < _MOST_RETRYING:
            self._retrying.add(thread)

    def _register_new(self, handle: Handle, flags: int, thread: int) -> bytes:
        inode, entry = self._replies.entry(None, handle.attributes())
        return entry + self._register(KernelFile(handle, inode, flags, thread))

    def _register(self, file: KernelFile) -> bytes:
        number = next(self._numbers)
        inode = file.inode
        self.opened[number] = file
        inode.handles += (file.handle,)
        self.changed.fire()
        # Only a flush says who has closed it, which ends that program's `fcntl` locks on the file.
        flags = 0 if file.handle.is_writable or self._locks.is_known(inode.node) else layouts.FOPEN_NOFLUSH
        if inode.pages_are_current:
            flags |= layouts.FOPEN_KEEP_CACHE
        return layouts.OPEN_OUT.pack(number, flags)

    async def _release(self, file: KernelFile, number: int) -> None:
        del self.opened[number]
        handle = file.handle
        inode = file.inode
        if file.was_read:
            # The kernel now doubts its access time. A fresh listing renews that more cheaply than a `stat` would.
            for directory, _ in self._inodes.as_the_kernel_knows(inode.links):
                self._inodes.listings.drop(directory)
        self._locks.release_handle(handle)
        try:
            await handle.close()
        finally:
            if inode.is_superseded:
                self._inodes.retire(inode)
            inode.handles = tuple(other for other in inode.handles if other is not handle)
            if not inode.handles:
                inode.told_version = handle.file.version
                inode.cached_version = inode.told_version
            self.changed.fire()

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

    async def _handle_on_removed(self, inode: Inode, flags: int) -> Handle:
        """As if it had been opened a moment before it went. Lock files can come and go faster than the kernel looks."""
        async with await self._tree.open(inode.node) as reader:
            return await reader.reopen(flags)

    async def _check_kernel_caches(self, inode: Inode, handle: Handle, *, may_retry: bool) -> None:
        version = handle.file.version
        if version != inode.told_version:  # the kernel holds another version's size
            if may_retry:
                await handle.close()
                raise refused(errno.ESTALE)
            self._device.invalidate_attributes(inode.number)
        inode.pages_are_current = version == inode.cached_version
