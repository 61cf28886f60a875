"""Every access to a device's folder, which may vanish, hang, or hold anything.

It needs no more than exFAT has: no links, modes, locks or mappings. Work runs on threads of its own that can be
abandoned, one for reads and one for writes. Symlinks are never followed, and nothing is made where the folder has gone.
"""

import asyncio
import contextlib
import os
import queue
import stat
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from roamfs.storage.io import durable
from roamfs.storage.io.descriptors import opened
from roamfs.storage.io.disk import Result

FOLDER_NAME = "roamfs-device"
_MOST_FILES = 200_000
_PLAINLY = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_Job = tuple[Callable[[], Any], "Future[Any]"]


class Medium:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path / FOLDER_NAME
        self._lanes: dict[bool, queue.SimpleQueue[_Job | None]] = {}
        self._last: dict[bool, Future[Any]] = {}

    def is_working(self, *, writes: bool) -> bool:
        """Even on something that nobody waits for any longer."""
        return writes in self._last and not self._last[writes].done()

    async def run(self, work: Callable[[], Result], *, writes: bool) -> Result:
        if writes not in self._lanes:
            self._lanes[writes] = queue.SimpleQueue()
            threading.Thread(target=_serve, args=(self._lanes[writes],), name="device", daemon=True).start()
        done: Future[Result] = Future()
        if not self.is_working(writes=writes):
            self._last[writes] = done
        self._lanes[writes].put((work, done))
        return await asyncio.wrap_future(done)

    def close(self) -> None:
        while self._lanes:
            self._lanes.popitem()[1].put(None)

    def create(self) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        durable.sync_folder(self.path)

    def listing(self) -> dict[str, int]:
        """Names and sizes. It is cut at a bound, so only `size_of` can tell that a file is absent."""
        with self._inside() as folder, os.scandir(folder) as entries:
            found = {}
            for entry, _ in zip(entries, range(_MOST_FILES), strict=False):
                size_bytes = _size_at(folder, entry.name)
                if size_bytes is not None:
                    found[entry.name] = size_bytes
            return found

    def size_of(self, name: str) -> int | None:
        """None if no file has that name."""
        with self._inside() as folder:
            return _size_at(folder, name)

    def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        with self._inside() as folder, opened(name, _PLAINLY, dir_fd=folder) as fd:
            size_bytes = os.fstat(fd).st_size
            return [os.pread(fd, max(min(length, size_bytes - offset), 0), offset) for offset, length in ranges]

    def write(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        """Whole and durably, or not at all. A new file fails if its name is taken."""
        fresh = f"{name}.new"
        with self._inside() as folder:
            self.remove(fresh)
            try:
                fd = os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
                with os.fdopen(fd, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                if is_new:  # without links, the name can only be claimed by an empty file
                    os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder))
                os.rename(fresh, name, src_dir_fd=folder, dst_dir_fd=folder)
            except OSError:
                with contextlib.suppress(OSError):
                    self.remove(fresh)
                raise
            durable.sync_if_supported(folder)

    def rename(self, name: str, new_name: str) -> None:
        with self._inside() as folder:
            os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=folder)

    def remove(self, name: str) -> None:
        with self._inside() as folder, contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=folder)

    def sync(self) -> None:
        with self._inside() as folder:
            durable.sync_if_supported(folder)

    def free_bytes(self) -> int:
        figures = os.statvfs(self.path)
        return figures.f_bavail * figures.f_frsize

    def block_device(self) -> str:
        """As sysfs numbers it."""
        number = self.path.stat().st_dev
        return f"{os.major(number)}:{os.minor(number)}"

    def touch(self, name: str) -> None:
        """Read past the kernel's cache, which spins a disk up."""
        with self._inside() as folder, opened(name, _PLAINLY, dir_fd=folder) as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            os.pread(fd, 1, 0)

    def _inside(self) -> contextlib.AbstractContextManager[int]:
        return opened(self.folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)


def _size_at(folder: int, name: str) -> int | None:
    try:
        status = os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _serve(jobs: "queue.SimpleQueue[_Job | None]") -> None:
    while job := jobs.get():
        work, done = job
        if done.set_running_or_notify_cancel():
            try:
                done.set_result(work())
            except Exception as error:
                done.set_exception(error)
