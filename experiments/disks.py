"""A disk over real files that can fail one step, fill up, or lose all that was not synced.

LMDB does its own writing, and counts as durable at each commit.
"""

import asyncio
import errno
import io
import os
import random
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.storage.io.disk import Arguments, Buffer, Disk, Result


class SimulatedDisk(Disk):
    def __init__(self) -> None:
        self.steps: list[str] = []  # such as "sync journal"
        self.fails: Callable[[str], bool] = lambda step: False
        self.read_fails: Callable[[str], bool] = lambda step: False  # such as "list packs"
        self.hides: Callable[[str], bool] = lambda name: False  # from a listing that seems to succeed
        self.capacity: tuple[Path, int] | None = None  # a folder, and how much it may hold
        self.latency_s = 0.0
        self._synced_bytes: dict[Path, int] = {}
        self._unlisted: set[Path] = set()  # new files whose folder has not been synced

    async def run(self, work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """No thread, so that virtual time stands still and a seed repeats. Others get a turn before and after."""
        await asyncio.sleep(self.latency_s / 2)
        result = work(*arguments)
        await asyncio.sleep(self.latency_s / 2)
        return result

    def read_if_cached(self, path: str, offset: int, length: int) -> Buffer | None:
        """Not the real page cache, whose state would differ between two runs of one seed."""
        try:
            return None if self.latency_s and offset % 2 else self.read(path, [(offset, length)])[0]
        except OSError:
            return None

    def names_in(self, folder: Path) -> list[str]:
        self._read_step("list", folder)
        return [name for name in super().names_in(folder) if not self.hides(name)]

    def size_of(self, path: Path) -> int | None:
        self._read_step("stat", path)
        return super().size_of(path)

    def open_to_read(self, path: Path) -> io.FileIO:
        self._read_step("read", path)
        return super().open_to_read(path)

    def read_file(self, path: Path) -> bytes:
        self._read_step("read", path)
        return super().read_file(path)

    def read(self, path: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        self._read_step("read", Path(path))
        return super().read(path, ranges)

    def create(self, path: Path, label: str) -> int:
        self._step("open", label)
        fd = super().create(path, label)
        self._unlisted.add(path)
        self._synced_bytes[path] = 0
        return fd

    def open(self, path: Path, label: str) -> int:
        self._step("open", label)
        self._synced_bytes.setdefault(path, path.stat().st_size)
        return super().open(path, label)

    def write(self, fd: int, parts: Sequence[Buffer], offset: int, label: str) -> None:
        self._step("write", label)
        if self.capacity and self.space(self.capacity[0])[0] < sum(map(len, parts)):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        super().write(fd, parts, offset, label)

    def free_memory_of(self, path: Path) -> None:
        """That would write to the real disk."""

    def sync(self, path: Path, label: str) -> None:
        self._step("sync", label)
        if path.is_dir():
            self._unlisted = {file for file in self._unlisted if file.parent != path}
        else:
            self._synced_bytes[path] = path.stat().st_size

    def rename(self, source: Path, target: Path, label: str) -> None:
        self._step("rename", label)
        super().rename(source, target, label)
        self._unlisted.discard(source)
        for path in [p for p in self._synced_bytes if p.is_relative_to(source)] if target.is_dir() else [source]:
            moved = target / path.relative_to(source)
            if path in self._synced_bytes:
                self._synced_bytes[moved] = self._synced_bytes.pop(path)
            if path in self._unlisted:
                self._unlisted.remove(path)
                self._unlisted.add(moved)
        if target.suffix == ".lmdb" and self._synced_bytes.get(target) == target.stat().st_size:
            del self._synced_bytes[target]  # a sound copy, which LMDB writes from here on

    def remove(self, path: Path, label: str) -> None:
        self._step("remove", label)
        super().remove(path, label)

    def space(self, path: Path) -> tuple[int, int]:
        if self.capacity is None:
            return 1 << 40, 1 << 41
        folder, total_bytes = self.capacity
        return max(total_bytes - sum(file.stat().st_size for file in folder.rglob("*.pack")), 0), total_bytes

    def after_power_loss(self, folder: Path, copy: Path, tearing: random.Random | None = None) -> None:
        """Take out of a copy of `folder` whatever had not been synced. With `tearing`, some of that may stay."""
        for path, size_bytes in self._synced_bytes.items():
            if path.is_relative_to(folder) and (twin := copy / path.relative_to(folder)).exists():
                written_bytes = twin.stat().st_size
                is_torn = tearing and tearing.random() < 0.4
                if path in self._unlisted and not is_torn:
                    twin.unlink()
                elif written_bytes > size_bytes:
                    os.truncate(twin, tearing.randint(size_bytes, written_bytes) if tearing and is_torn else size_bytes)

    def after_restart(self, power_loss: bool) -> "SimulatedDisk":
        """What a killed process wrote and did not sync is still at risk in the next."""
        disk = SimulatedDisk()
        disk.latency_s = self.latency_s
        if not power_loss:
            disk._synced_bytes = dict(self._synced_bytes)
            disk._unlisted = set(self._unlisted)
        return disk

    def _step(self, action: str, label: str) -> None:
        step = f"{action} {label}"
        self.steps.append(step)
        if self.fails(step):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _read_step(self, action: str, path: Path) -> None:
        if self.read_fails(f"{action} {path.name}"):
            raise OSError(errno.EIO, os.strerror(errno.EIO), str(path))
