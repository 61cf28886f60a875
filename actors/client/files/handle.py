"""What a program holds while it has a file open."""

import contextlib
import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.open_file import Drafted, OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.quota import Quota
from roamfs.actors.client.files.trace_recorder import Recorder
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.read.access_events import Closed, Notifier, Reading, ReadOn
from roamfs.actors.client.read.readahead import LONG_RUN_BYTES, Readahead
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskReserver
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.runtime import interruption
from roamfs.storage import limits
from roamfs.storage.errors import Unreachable, refused
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import Node, Place

_SMALL_FILE_BYTES = 256 * limits.KIB
_COPY_BYTES = 4 * limits.KIB  # what the list of chunks may take on the disk


@dataclass(frozen=True, kw_only=True, slots=True)
class HandleParts:
    """What every handle of a laptop uses."""

    link: LinkState
    files: OpenFiles
    change_log: ChangeLog
    quota: Quota
    reserver: DiskReserver
    waits: SyncWaits
    recorder: Recorder
    readahead: Readahead
    notify: Notifier
    now_ns: Callable[[], int]


class Handle:
    """An open file. It keeps the version that it opened, unless the file only grows or the handle takes a lock.

    It counts once in `file.handles`, and in `file.writers` if it may write, until it is closed.
    """

    def __init__(self, parts: HandleParts, file: OpenFile, *, writable: bool, appends: bool = False) -> None:
        self._parts = parts
        self.is_writable = writable
        self._appends = writable and appends
        self._wrote = False
        self._closed = False
        self._unread: tuple[Node, Place] | None
        self._reading: Reading | None
        self._attach(file)

    @staticmethod
    async def open(parts: HandleParts, file: OpenFile, flags: int) -> "Handle":
        if file.is_borrowed and flags & (os.O_ACCMODE | os.O_TRUNC):
            raise Unreachable("this file is known only from a device; it can be changed once the server is back")
        handle = Handle(
            parts, file, writable=bool(flags & (os.O_ACCMODE | os.O_TRUNC)), appends=bool(flags & os.O_APPEND)
        )
        if flags & os.O_TRUNC:
            try:
                await handle.truncate(0)
            except BaseException:
                await handle.close()
                raise
        return handle

    @property
    def superseded(self) -> bool:
        """Whether another laptop has replaced or removed the file since it was opened."""
        return self.file.superseded

    @property
    def is_outdated(self) -> bool:
        """Whether it was superseded by a new version of the same file."""
        return self.file.is_outdated

    @property
    def publishes_at_flush(self) -> bool:
        """As it must under the policies that make `close` wait."""
        return self._parts.waits.callers_wait and not self.file.is_local

    def attributes(self) -> Attributes:
        return self.file.attributes()

    def move_to(self, file: OpenFile) -> None:
        """Go on with another version of the same file."""
        old = self.file
        if file is not old and not self._closed:
            self._stop_reading()
            self._stop_writing()
            old.handles -= 1
            self._attach(file)
            self._parts.files.let_go(old)

    async def reopen(self, flags: int) -> "Handle":
        """Another handle on the same version."""
        return await Handle.open(self._parts, self.file, flags)

    async def read(self, offset: int, size: int) -> bytes:
        return bytes(await self.read_uncopied(offset, size))

    async def read_uncopied(self, offset: int, size: int) -> Buffer:
        self._check(min(offset, size))
        if self._unread:
            self._reading = Reading(*self._unread)
            self._unread = None
        end = min(offset + size, self.file.content.size)
        readahead = self._parts.readahead
        if offset >= end or not self._reading or self._reading.run_bytes < LONG_RUN_BYTES or self.file.unpublished:
            return await self._read_exactly(offset, end)
        reader = self, self.file.version
        if held := await readahead.held(reader, offset, end):
            return held
        if offset != self._reading.position:
            return await self._read_exactly(offset, end)
        return await readahead.read(reader, offset, end, self._read_exactly)

    async def write(self, offset: int, data: bytes) -> None:
        self._check(offset, offset + len(data))
        if not data:
            return
        if not self._admit_now(len(data)):
            await self._admit(offset, offset + len(data), len(data))
        content = self.file.content
        if offset == content.size and not content.lock.locked():
            content.append(bytes(data))
            self._note_change(len(data))
        else:
            await self._change(lambda content: content.write(offset, bytes(data)), len(data), at=offset)

    async def append(self, data: bytes) -> int:
        """Write at the end, wherever other laptops have moved that by now. Returns the offset."""
        size = self.file.content.size
        self._check(size, size + len(data))
        if not data:
            return size
        await self._admit(size, size + len(data), len(data))
        async with self._locked_content() as content:
            content.append(bytes(data))
            self._note_change(len(data))
            return content.size - len(data)

    async def truncate(self, size: int) -> None:
        self._check(size, size)
        if size == self.file.content.size == 0 and self.file.version > 0:  # as `exec 9>lock` does: not a new version
            await self._parts.files.touch(self.file)
            return
        await self._parts.quota.admit(self.file, size)
        await self._change(lambda content: content.truncate(size), 0, at=size if size == self.file.content.size else -1)
        if not size:
            self.file.note_emptied()
            self._unread = None
            self._reading = None

    async def zero(self, offset: int, size: int) -> None:
        """Make a hole, which may grow the file."""
        self._check(min(offset, size), offset + size)
        if size:
            await self._parts.quota.admit(self.file, offset + size)
            await self._parts.files.bound_memory(self.file)
            await self._change(lambda content: content.zero(offset, size), 0, at=-1)

    async def seek(self, offset: int, *, to_hole: bool) -> int:
        """As `lseek` with `SEEK_HOLE` or `SEEK_DATA`. The end of the file counts as a hole."""
        self._check(offset)
        content = self.file.content
        found = await content.seek(offset, to_hole=to_hole)
        if offset >= content.size or (found == content.size and not to_hole):
            raise refused(errno.ENXIO)
        return found

    async def copy_from(self, source: "Handle", source_offset: int, offset: int, size: int) -> int:
        """Make part of this file name the same chunks as part of another. Returns how many bytes that is."""
        source._check(min(source_offset, size))
        if not self._parts.link.connected:  # by the time that it is back, the server may have dropped those chunks
            raise refused(errno.EOPNOTSUPP)
        if self.file.is_local or source.file.is_local:  # each side keeps its own chunks
            raise refused(errno.EOPNOTSUPP)
        files = self._parts.files
        async with source.file.content.lock:
            stored = files.content_of(await source.file.content.stage())
        size = max(min(size, stored.size - source_offset), 0)
        self._check(offset, offset + size)
        if not size:
            return 0
        extents = await stored.extents(source_offset, source_offset + size)
        await self._admit(offset, offset + size, _COPY_BYTES)
        async with self._locked_content() as content:
            files.loose.add(content)  # so that the packs which it takes on stay, though it is not `changing` yet
            try:
                if offset != content.size:
                    self.file.note_patch()
                self._note_change(await content.paste(offset, extents))
            finally:
                files.loose.discard(content)
        return size

    async def flush(self, *, may_be_last: bool = True) -> None:
        """Make what was written survive the death of this process, without showing it to other laptops."""
        file = self.file
        files = self._parts.files
        if not self.is_writable:
            return
        is_part = not may_be_last and file.is_replacing and not files.live.is_log(file)
        if self.publishes_at_flush and file.unpublished and not is_part:
            await files.publish(file, is_step=self._closes_as_step())
            await self._parts.waits.after_change(to_content=True)
        else:
            await file.draft(Drafted.AS_PART if is_part else Drafted.AS_NEXT_VERSION)
            files.written.fire()

    async def fsync(self) -> None:
        """Publish what was written, and make it survive power loss on this laptop."""
        files = self._parts.files
        await files.publish(self.file, is_step=self.file.unpublished and files.live.is_log(self.file))
        await self._parts.change_log.make_durable()
        if not self.file.is_local:
            await self._parts.waits.after_change(to_content=True)

    async def close(self) -> None:
        if self._closed:
            return
        file = self.file
        files = self._parts.files
        self._closed = True
        self._stop_reading()
        if self._wrote or (self.is_writable and file.unpublished):
            self._parts.recorder.used("write", file.node, size_bytes=file.content.size)
        self._stop_writing()
        try:
            if file.unpublished and (self._wrote or not file.writers):
                await (file.draft() if file.is_held_back else file.publish(is_step=self._closes_as_step()))
                if not file.is_local:
                    await self._parts.waits.after_change(to_content=True)
        finally:
            file.handles -= 1
            files.let_go(file)

    async def __aenter__(self) -> "Handle":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _attach(self, file: OpenFile) -> None:
        self.file = file
        node = file.node
        # The kernel's cache serves most handles, so a `Reading` is made only at the first read that comes here.
        self._unread = (
            (node, self._parts.notify.place_of(node)) if node.content and node.links and not file.is_local else None
        )
        self._reading = None
        file.handles += 1
        if self.is_writable:
            file.writers += 1
            file.appenders += self._appends
            self._parts.files.note_writer(file)

    def _closes_as_step(self) -> bool:
        """`echo line >> job.log` must not fill the history, nor a short `job > job.log` leave `tail -f` behind."""
        file = self.file
        may_be_step = self._appends or file.writers > 0 or file.is_rewrite
        return may_be_step and file.has_only_grown and self._parts.files.live.is_named_as_log(file)

    def _stop_reading(self) -> None:
        if self._reading and self._reading.read:
            self._parts.readahead.forget((self, self.file.version))
            self._parts.notify(Closed(self._reading))

    def _stop_writing(self) -> None:
        if self.is_writable:
            self.file.writers -= 1
            self.file.appenders -= self._appends

    async def _read_exactly(self, offset: int, end: int) -> bytes:
        end = min(end, self.file.content.size)
        if offset >= end:
            return b""
        if reading := self._reading:
            was_on_a_run = reading.is_on_a_run
            reading.note(offset, end)
            if was_on_a_run or reading.is_on_a_run:
                self._parts.notify(ReadOn(reading))
        return await self.file.content.read(offset, end)

    def _admit_now(self, size_bytes: int) -> bool:
        """Whether `_admit` would have nothing to wait for or to note, as for most writes."""
        parts = self._parts
        if parts.quota.is_limited or self.file.refused_at is not None or parts.files.must_bound_memory(self.file):
            return False
        return parts.reserver.admit_now(size_bytes)

    async def _admit(self, offset: int, end: int, disk_bytes: int) -> None:
        try:
            await self._parts.quota.admit(self.file, end)
            await self._parts.reserver.admit(disk_bytes, is_small=end <= _SMALL_FILE_BYTES)
            await self._parts.files.bound_memory(self.file)
        except OSError:
            self.file.note_refusal(offset)
            raise
        if self.file.refused_at == offset:
            self.file.refused_at = None

    async def _change(self, change: Callable[[Content], Awaitable[None]], written_bytes: int, *, at: int) -> None:
        """It is an append if `at` is the end of the file."""
        async with self._locked_content() as content:
            # A job whose log has been emptied under it, as by logrotate, writes on where it was.
            is_append = at == content.size or (at > content.size and self.file.has_stepped)
            await change(content)
            if not is_append:
                self.file.note_patch()
            self._note_change(written_bytes)

    @contextlib.asynccontextmanager
    async def _locked_content(self) -> AsyncIterator[Content]:
        """The handle may go on to another version while it waits its turn."""
        while True:
            content = self.file.content
            async with content.lock:
                if content is self.file.content:
                    yield content
                    return

    def _note_change(self, written_bytes: int) -> None:
        interruption.run_to_the_end()
        self.file.note_change(self._parts.now_ns(), written_bytes)
        self._parts.files.note_change(self.file, written_bytes)
        self._wrote = True

    def _check(self, least: int, new_end: int | None = None) -> None:
        if self._closed or (new_end is not None and not self.is_writable):
            raise refused(errno.EBADF)
        if least < 0:
            raise refused(errno.EINVAL)
        if new_end and new_end > limits.FILE_BYTES:
            raise refused(errno.EFBIG)
