"""Every change to the disk, outside LMDB, goes through here.

Calls that change something carry a label, so a test can fail exactly one step or forget what was not synced.
"""

import asyncio
import contextlib
import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from roamfs.storage.io import files
from roamfs.storage.io.descriptors import opened

Buffer = bytes | memoryview
Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")
_PARTS_PER_CALL = 1024


class Disk:
    async def run(self, work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """Do slow work off the event loop. A caller that is cancelled still waits for the work to end."""
        running = asyncio.get_running_loop().run_in_executor(None, work, *arguments)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            # The caller is about to close or reuse what the thread is working on.
            while not running.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([running])
            running.exception()
            raise

    def create(self, path: Path, label: str) -> int:
        """Fails if the name is taken, so a wrong idea of what exists cannot overwrite it."""
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def open(self, path: Path, label: str) -> int:
        """To write to a file that exists."""
        return os.open(path, os.O_WRONLY)

    def write(self, fd: int, parts: Sequence[Buffer], offset: int, label: str) -> None:
        for start in range(0, len(parts), _PARTS_PER_CALL):
            some = parts[start : start + _PARTS_PER_CALL]
            written = os.pwritev(fd, some, offset)
            size_bytes = sum(map(len, some))
            while written < size_bytes:
                written += os.pwrite(fd, b"".join(some)[written:], offset + written)
            offset += size_bytes

    def free_memory_of(self, path: Path) -> None:
        """Have the kernel drop its copy of a file. What is not on disk yet stays, and is started on its way."""
        with contextlib.suppress(OSError), opened(path, os.O_RDONLY) as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self, path: Path, label: str) -> None:
        """Make a file, or a folder's list of names, survive power loss."""
        with opened(path, os.O_RDONLY) as fd:
            os.fsync(fd)

    def rename(self, source: Path, target: Path, label: str) -> None:
        source.replace(target)

    def remove(self, path: Path, label: str) -> None:
        path.unlink(missing_ok=True)

    def names_in(self, folder: Path) -> list[str]:
        return files.names_in(folder)

    def size_of(self, path: Path) -> int | None:
        """None if there is no such file."""
        status = files.status_of(path)
        return status.st_size if status else None

    def open_to_read(self, path: Path) -> io.FileIO:
        return io.FileIO(path)

    def read_file(self, path: Path) -> bytes:
        return path.read_bytes()

    def read(self, path: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        fd = os.open(path, os.O_RDONLY)
        try:
            return [os.pread(fd, length, offset) for offset, length in ranges]
        finally:
            os.close(fd)

    def read_if_cached(self, path: str, offset: int, length: int) -> Buffer | None:
        """Read only what the kernel has in memory, which is quicker than handing over to a thread."""
        data = bytearray(length)
        try:
            fd = os.open(path, os.O_RDONLY)
            try:
                return memoryview(data) if os.preadv(fd, [data], offset, os.RWF_NOWAIT) == length else None
            finally:
                os.close(fd)
        except OSError:
            return None

    def space(self, path: Path) -> tuple[int, int]:
        """Free and total bytes."""
        figures = os.statvfs(path)
        return figures.f_bavail * figures.f_frsize, figures.f_blocks * figures.f_frsize

    def replace_file(self, path: Path, data: bytes, label: str) -> None:
        """Put a whole file in place, durably and for the owner's eyes only."""
        fresh = path.with_name(path.name + ".new")
        fresh.unlink(missing_ok=True)  # left by a try that was cut short
        with contextlib.closing(AppendFile(self, fresh, label)) as file:
            file.append(data)
        self.sync(fresh, label)
        self.rename(fresh, path, label)
        self.sync(path.parent, label)


class AppendFile:
    """A file that grows by whole items. It is new, or with `size` one that has been read and is sound up to there."""

    def __init__(self, disk: Disk, path: Path, label: str, size: int | None = None) -> None:
        self.path = path
        self.size = size or 0
        self._disk = disk
        self._label = label
        if size is None:
            self._fd = disk.create(path, label)
        else:
            self._fd = disk.open(path, label)
            os.ftruncate(self._fd, size)

    def append(self, *parts: Buffer) -> None:
        try:
            self._disk.write(self._fd, parts, self.size, self._label)
        except OSError:
            with contextlib.suppress(OSError):  # the next append overwrites the stump anyway
                os.ftruncate(self._fd, self.size)
            raise
        self.size += sum(map(len, parts))

    def is_in_place(self) -> bool:
        """False once its name has gone, or leads to another file."""
        status = files.status_of(self.path)
        return status is not None and os.path.samestat(status, os.fstat(self._fd))

    def cut_to(self, size: int) -> None:
        os.ftruncate(self._fd, size)
        self.size = size

    def close(self) -> None:
        fd = self._fd
        self._fd = -1
        if fd >= 0:
            os.close(fd)
