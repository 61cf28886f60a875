"""A volume's files at one instant, and a folder that is brought up to date with them.

Packs only grow, so a snapshot is a copy of the tree and a list of sizes. The receiving folder goes on holding its
earlier copy, whole, until the new tree is renamed over the old.
"""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from blake3 import blake3

from roamfs.storage import chunks
from roamfs.storage.database import Database
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.limits import MIB
from roamfs.storage.packs import Location, file_name
from roamfs.storage.sizes import show_size
from roamfs.storage.volume import DATABASE_FILE, LOCKED_FILE, Volume
from roamfs.storage.volume_tables import TABLES, Tables

_FILE_NAME = re.compile(rf"{re.escape(DATABASE_FILE)}|{LOCKED_FILE}|packs/[0-9a-f]{{12}}\.pack")
_SPARE_BYTES = 16 * MIB


def digest(data: bytes) -> bytes:
    return blake3(data).digest(16)


def restore(disk: Disk, kept: Path, folder: Path, stamp: int, now_ns: int, progress: Callable[[int], None]) -> None:
    """Copy a backed-up volume into a new folder, and begin a new epoch there."""
    (folder / "packs").mkdir(mode=0o700, parents=True)
    for path in (*sorted(kept.glob("packs/*.pack")), kept / DATABASE_FILE):
        target = folder / path.relative_to(kept)
        target.touch(0o600)
        shutil.copyfile(path, target)
        disk.sync(target, "copy")
        progress(target.stat().st_size)
    with contextlib.closing(Volume(disk, folder)) as volume:
        volume.begin_epoch(stamp, now_ns)
    for parent in (folder / "packs", folder, folder.parent):
        disk.sync(parent, "copy")


class Snapshot:
    """No collection can run while one is open."""

    def __init__(self, disk: Disk, volume: Volume) -> None:
        self.sizes: dict[str, int] = {}
        self._disk, self._volume, self._held = disk, volume, contextlib.ExitStack()

    def take(self) -> None:
        volume = self._volume
        self._held.enter_context(volume.guard(to_collect=False))
        has_room = volume.space()[0] > (volume.folder / DATABASE_FILE).stat().st_size + _SPARE_BYTES
        scratch = volume.folder if has_room else None  # a full disk is a reason to move a volume
        self._tree = self._held.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
        volume.database.copy_to(self._tree.fileno())
        for path in sorted((volume.folder / "packs").glob("*.pack")):
            self.sizes[f"packs/{path.name}"] = path.stat().st_size
        if (volume.folder / LOCKED_FILE).exists():
            self.sizes[LOCKED_FILE] = 0
        self.sizes[DATABASE_FILE] = os.fstat(self._tree.fileno()).st_size

    def read(self, name: str, offset: int, length: int) -> bytes:
        if name not in self.sizes:
            raise Damaged(f"{name!r} is not one of the volume's files")
        if name == DATABASE_FILE:
            return os.pread(self._tree.fileno(), length, offset)
        return self._disk.read(str(self._volume.folder / name), [(offset, length)])[0].ljust(length, b"\0")

    def close(self) -> None:
        self._held.close()


class Replica:
    def __init__(self, disk: Disk, folder: Path, sizes: Mapping[str, int]) -> None:
        if DATABASE_FILE not in sizes or not all(map(_FILE_NAME.fullmatch, sizes)):
            raise Damaged("the list of the volume's files makes no sense")
        self._disk, self._folder, self._sizes = disk, folder, sizes
        self._staged: list[str] = []
        self._changed_from: dict[str, int] = {}

    def prepare(self) -> None:
        (self._folder / "packs").mkdir(mode=0o700, parents=True, exist_ok=True)
        for stump in self._folder.rglob("*.new"):
            stump.unlink()
        wanted_bytes = sum(size for name, size in self._sizes.items() if size != self.held_bytes(name))
        if (free_bytes := self._disk.space(self._folder)[0]) < wanted_bytes + _SPARE_BYTES:
            sizes = f"needs {show_size(wanted_bytes + _SPARE_BYTES)} and has {show_size(free_bytes)}"
            raise RoamfsError(f"the disk to copy to {sizes}; free some space there", errno.ENOSPC)

    def held_bytes(self, name: str) -> int:
        return (self._folder / name).stat().st_size if (self._folder / name).exists() else 0

    def digests(self, name: str, spans: Iterable[tuple[int, int]]) -> list[bytes]:
        """Of what is here already. Empty for what is not."""
        held_bytes, path = self.held_bytes(name), str(self._folder / name)
        return [digest(self._disk.read(path, [span])[0]) if sum(span) <= held_bytes else b"" for span in spans]

    def begin(self, name: str) -> int:
        """A descriptor on the next version, which starts out as the last."""
        fresh = self._fresh(name)
        fd = self._disk.create(fresh, "copy")
        try:
            if self.held_bytes(name):
                shutil.copyfile(self._folder / name, fresh)
            os.ftruncate(fd, self._sizes[name])
        except BaseException:
            os.close(fd)
            raise
        return fd

    def write(self, name: str, fd: int, blocks: Iterable[tuple[int, bytes]]) -> None:
        for offset, block in blocks:
            self._changed_from.setdefault(name, offset)
            self._disk.write(fd, [block], offset, "copy")

    def end(self, name: str) -> None:
        """A new pack is put in place at once, so a copy that is cut short goes on from there."""
        self._disk.sync(self._fresh(name), "copy")
        if name == DATABASE_FILE or (self._folder / name).exists():
            self._staged.append(name)
        else:
            self._disk.rename(self._fresh(name), self._folder / name, "copy")

    def finish(self) -> int:
        """Returns how many of the source's chunks were found damaged. What was sound here before is kept."""
        disk, folder = self._disk, self._folder
        held = [f"packs/{path.name}" for path in (folder / "packs").glob("*.pack")]
        losing = {name for name in held if self._sizes.get(name, 0) < self.held_bytes(name) or name not in self._sizes}
        spared, damaged = set[str](), 0
        for name, chunk, location in self._chunks_in({*losing, *self._changed_from} - {DATABASE_FILE}):
            if location.end > self._sizes.get(name, 0):
                spared.add(name)
                damaged += 1
            elif location.end > self._changed_from.get(name, location.end):
                damaged += not self._is_sound(name, chunk, location)
        for name in self._staged:
            if name in spared:
                disk.remove(self._fresh(name), "copy")
            elif name != DATABASE_FILE:
                disk.rename(self._fresh(name), folder / name, "copy")
        disk.sync(folder / "packs", "copy")
        disk.rename(self._fresh(DATABASE_FILE), folder / DATABASE_FILE, "copy")
        for parent in (folder, folder.parent, folder.parent.parent):
            disk.sync(parent, "copy")
        for name in {*losing, LOCKED_FILE} - spared - self._sizes.keys():
            disk.remove(folder / name, "copy")
        return damaged

    def _chunks_in(self, names: set[str]) -> Iterator[tuple[str, bytes, Location]]:
        """By the new tree."""
        if names:
            path = self._fresh(DATABASE_FILE)
            with contextlib.closing(Database(path, TABLES, readonly=True)) as database, database.reading() as txn:
                for chunk, location in Tables(database, txn).all_chunks():
                    if (name := f"packs/{file_name(location.pack)}") in names:
                        yield name, chunk, location
            Path(f"{path}-lock").unlink(missing_ok=True)

    def _is_sound(self, name: str, chunk: bytes, location: Location) -> bool:
        """As it came. If not, the earlier copy's bytes are put back, should those be."""

        def sound_blob(path: Path) -> chunks.Buffer | None:
            (blob,) = self._disk.read(str(path), [(location.offset, min(location.length, chunks.BLOB_BYTES))])
            return blob if chunks.sound({chunk: blob}) else None

        is_staged = name in self._staged
        if sound_blob(self._fresh(name) if is_staged else self._folder / name):
            return True
        if is_staged and (earlier := sound_blob(self._folder / name)):
            fd = self._disk.open(self._fresh(name), "copy")
            try:
                self._disk.write(fd, [earlier], location.offset, "copy")
            finally:
                os.close(fd)
            self._disk.sync(self._fresh(name), "copy")
        return False

    def _fresh(self, name: str) -> Path:
        return self._folder / f"{name}.new"
