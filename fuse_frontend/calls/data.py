"""Calls on the content of an open file."""

import errno
import os

from roamfs.actors.client import Client
from roamfs.actors.client.locks.ranges import FileLock
from roamfs.actors.runtime import interruption
from roamfs.fuse_frontend.calls.files import Files, KernelFile
from roamfs.fuse_frontend.calls.set_id import SetIdBits
from roamfs.fuse_frontend.invalidator import Invalidator
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.file_users import has_mapped, is_writing
from roamfs.fuse_frontend.kernel.layouts import FUSE_WRITE_CACHE, FUSE_WRITE_KILL_SUIDGID, LSEEK_OUT, WRITE_OUT, Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.storage.errors import refused
from roamfs.storage.io.disk import Buffer

_FALLOC_FL_KEEP_SIZE = 0x01
_FALLOC_FL_PUNCH_HOLE = 0x02
_FALLOC_FL_ZERO_RANGE = 0x10
_ZEROES = _FALLOC_FL_PUNCH_HOLE | _FALLOC_FL_ZERO_RANGE
_MOST_COPIED_BYTES = (1 << 32) - (1 << 20)  # the reply has 32 bits for it
_MAPPED_PAGES_TIMEOUT_S = 1


class DataCalls:
    def __init__(self, client: Client, files: Files, set_id_bits: SetIdBits, invalidator: Invalidator) -> None:
        self._client = client
        self._locks = client.file_locks
        self._files = files
        self._set_id_bits = set_id_bits
        self._invalidator = invalidator

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.READ: self.read,
            Opcode.WRITE: self.write,
            Opcode.FALLOCATE: self.fallocate,
            Opcode.LSEEK: self.lseek,
            Opcode.COPY_FILE_RANGE: self.copy_file_range,
            Opcode.IOCTL: self.ioctl,
            Opcode.FLUSH: self.flush,
            Opcode.FSYNC: self.fsync,
            Opcode.SYNCFS: self.syncfs,
        }

    async def read(self, request: Request, number: int, offset: int, size: int) -> Buffer:
        file = self._files[number]
        file.was_read = True
        return await file.handle.read_uncopied(offset, size)

    async def write(
        self, request: Request, number: int, offset: int, size: int, flags: int, open_flags: int, data: bytes
    ) -> bytes:
        file = self._files[number]
        handle = file.handle
        if flags & FUSE_WRITE_CACHE:  # of a mapping's page, which the kernel would not send again
            interruption.run_to_the_end()
            await handle.write(offset, data)
            self._locks.note_mapped_write(handle)
        elif open_flags & os.O_APPEND and (handle.file.has_followed or not handle.file.unpublished):
            # The kernel chose the offset by the size that it last saw, and another laptop may have added to the file.
            if await handle.append(data) != offset:
                self._invalidator.refresh(file.inode)
        else:
            await handle.write(offset, data)
        self._invalidator.refresh_twins(file.inode)
        if flags & FUSE_WRITE_KILL_SUIDGID:
            await self._set_id_bits.clear(handle, request.nodeid)
        return WRITE_OUT.pack(size)

    async def fallocate(self, request: Request, number: int, offset: int, length: int, mode: int) -> None:
        """Zeros take no space in a volume, so there is none to set aside."""
        file = self._files[number]
        if mode & ~(_FALLOC_FL_KEEP_SIZE | _ZEROES):
            raise refused(errno.EOPNOTSUPP)
        size = file.handle.attributes().size
        end = min(offset + length, size) if mode & _FALLOC_FL_KEEP_SIZE else offset + length
        start = offset if mode & _ZEROES else size
        if start < end:
            await file.handle.zero(start, end - start)
            self._invalidator.refresh_twins(file.inode)
            await self._clear_set_id(request, file)

    async def lseek(self, request: Request, number: int, offset: int, whence: int) -> bytes:
        file = self._files[number]
        if whence not in (os.SEEK_DATA, os.SEEK_HOLE):
            raise refused(errno.EINVAL)
        size = file.handle.attributes().size
        if offset >= size:
            raise refused(errno.ENXIO)
        if not await self._take_in_mapped_pages(request, file):  # then nothing is known to be a hole
            return LSEEK_OUT.pack(offset if whence == os.SEEK_DATA else size)
        return LSEEK_OUT.pack(await file.handle.seek(offset, to_hole=whence == os.SEEK_HOLE))

    async def copy_file_range(
        self, request: Request, source_number: int, source_offset: int, number: int, offset: int, size: int, flags: int
    ) -> bytes:
        """After EOPNOTSUPP the kernel copies the bytes itself."""
        if flags:
            raise refused(errno.EINVAL)
        file = self._files[number]
        source = self._files[source_number].handle
        copied_bytes = await file.handle.copy_from(source, source_offset, offset, min(size, _MOST_COPIED_BYTES))
        if copied_bytes:
            self._invalidator.refresh_twins(file.inode)
            await self._clear_set_id(request, file)
        return WRITE_OUT.pack(copied_bytes)

    async def ioctl(self, request: Request) -> None:
        raise refused(errno.ENOTTY)

    async def flush(self, request: Request, number: int, lock_owner: int) -> None:
        file = self._files[number]
        handle = file.handle
        # Asking whether it is still open doubles the cost of a small save. If it is, autosave soon mends the draft.
        is_plain_save = request.thread == file.opener and not (file.is_flushed or handle.publishes_at_flush)
        file.is_flushed = True
        interruption.run_to_the_end()
        try:
            # A shell and its commands each close copies of its output, while the shell is still rewriting that.
            may_be_kept_open = handle.file.is_replacing and not is_plain_save
            is_kept_open = may_be_kept_open and await is_writing(file.opener, file.inode.st_ino)
            await handle.flush(may_be_last=not is_kept_open)
        finally:
            if self._locks.is_known(file.inode.node):
                await self._locks.unlock(FileLock(handle=handle, owner=lock_owner, is_exclusive=False))
                await self._invalidator.refreshed()
        _expect_not_cut_short()

    async def fsync(self, request: Request, number: int) -> None:
        interruption.run_to_the_end()
        await self._files[number].handle.fsync()
        _expect_not_cut_short()

    async def syncfs(self, request: Request) -> None:
        interruption.run_to_the_end()
        await self._client.fsync(with_open_files=True)

    async def _clear_set_id(self, request: Request, file: KernelFile) -> None:
        """For the requests in which the kernel has no flag to ask for it."""
        if request.uid:
            await self._set_id_bits.clear(file.handle, file.inode.number)

    async def _take_in_mapped_pages(self, request: Request, file: KernelFile) -> bool:
        """Whether it worked. A program may have filled a hole through a mapping, and a copy must see that."""
        is_alone = all(other is file.handle or not other.is_writable for other in file.inode.handles)
        if is_alone and not (file.handle.is_writable and await has_mapped(request.thread, file.inode.st_ino)):
            return True
        self._invalidator.write_out_pages(file.inode)
        return await self._invalidator.settled(_MAPPED_PAGES_TIMEOUT_S)


def _expect_not_cut_short() -> None:
    """The data is safe here. But the caller's policy was to wait for the server, and a signal ended that wait."""
    if interruption.was_cut_short():
        raise refused(errno.EINTR)
