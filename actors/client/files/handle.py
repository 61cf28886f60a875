"""What a program holds while it has a file open."""

import errno
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.read.access_events import Closed, Reading, ReadOn
from roamfs.actors.client.read.readahead import LONG_RUN_BYTES
from roamfs.storage import limits
from roamfs.storage.errors import refused

if TYPE_CHECKING:
    from roamfs.actors.client.files.open_files import OpenFiles


class Handle:
    """An open file. It keeps the version that it opened, whatever other laptops do."""

    def __init__(self, files: "OpenFiles", file: OpenFile, *, writable: bool) -> None:
        self._files = files
        self.file = file
        self._writable = writable
        self._wrote = False
        self._closed = False
        node = file.node
        self._reading = Reading(node, files.notify.place_of(node)) if node.content and node.links else None
        file.handles += 1
        file.writers += writable

    @property
    def superseded(self) -> bool:
        """Whether another laptop has replaced or removed the file since it was opened."""
        return self.file.superseded

    def attributes(self) -> Attributes:
        return self.file.attributes()

    async def reopen(self, flags: int) -> "Handle":
        """Another handle on the same version."""
        return await self._files.open_again(self.file, flags)

    async def read(self, offset: int, size: int) -> bytes:
        self._check(min(offset, size))
        end = min(offset + size, self.file.content.size)
        spans = self._files.spans
        if offset >= end or not self._reading or self._reading.run_bytes < LONG_RUN_BYTES or self.file.unpublished:
            return await self._read_exactly(offset, end)
        reader = self, self.file.version
        if held := await spans.held(reader, offset, end):
            return held
        if offset != self._reading.position:
            return await self._read_exactly(offset, end)
        return await spans.read(reader, offset, end, self._read_exactly)

    async def write(self, offset: int, data: bytes) -> None:
        self._check(offset, offset + len(data))
        if data:
            try:
                await self._files.quota.admit(self.file, offset + len(data))
                await self._files.disk_budget.admit(len(data))
                await self._files.bound_memory(self.file, len(data))
            except OSError:
                self.file.note_refusal(offset)
                raise
            if self.file.refused_at == offset:
                self.file.refused_at = None
            await self._change(lambda content: content.write(offset, bytes(data)), len(data))

    async def truncate(self, size: int) -> None:
        self._check(size, size)
        if size == self.file.content.size == 0 and self.file.version > 0:  # as `exec 9>lock` does: not a new version
            await self._files.touch(self.file)
            return
        await self._files.quota.admit(self.file, size)
        await self._change(lambda content: content.truncate(size), 0)
        if not size:
            self.file.is_rewrite = True
            self.file.refused_at = None
            self._reading = None

    async def flush(self) -> None:
        """Make what was written survive the death of this process, without showing it to other laptops."""
        if self._writable and self._files.callback_handler.callers_wait and self.file.unpublished:
            await self._files.publish(self.file)
            await self._files.callback_handler.after_change(to_content=True)
        elif self._writable:
            await self.file.draft()

    async def fsync(self) -> None:
        """Publish what was written, and make it survive power loss on this laptop."""
        await self._files.publish(self.file)
        await self._files.change_log.make_durable()
        await self._files.callback_handler.after_change(to_content=True)

    async def close(self) -> None:
        if self._closed:
            return
        file = self.file
        self._closed = True
        self._files.spans.forget((self, file.version))
        if self._reading and self._reading.read:
            self._files.notify(Closed(self._reading))
        if self._wrote or (self._writable and file.unpublished):
            self._files.recorder.used("write", file.node, size_bytes=file.content.size)
        file.writers -= self._writable
        try:
            if file.unpublished and (self._wrote or not file.writers):
                await file.publish()
                await self._files.callback_handler.after_change(to_content=True)
        finally:
            file.handles -= 1
            self._files.let_go(file)

    async def __aenter__(self) -> "Handle":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _read_exactly(self, offset: int, end: int) -> bytes:
        end = min(end, self.file.content.size)
        if offset >= end:
            return b""
        if reading := self._reading:
            was_on_a_run = reading.is_on_a_run
            reading.note(offset, end)
            if was_on_a_run or reading.is_on_a_run:
                self._files.notify(ReadOn(reading))
        return await self.file.content.read(offset, end)

    async def _change(self, change: Callable[[Content], Awaitable[None]], written_bytes: int) -> None:
        file = self.file
        async with file.content.lock:
            await change(file.content)
            file.note_change(self._files.now_ns(), written_bytes)
            self._files.changing[file] = None
            self._wrote = True

    def _check(self, least: int, new_end: int | None = None) -> None:
        if self._closed or (new_end is not None and not self._writable):
            raise refused(errno.EBADF)
        if least < 0:
            raise refused(errno.EINVAL)
        if new_end and new_end > limits.FILE_BYTES:
            raise refused(errno.EFBIG)
