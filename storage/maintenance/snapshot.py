"""A volume's files at one instant, to copy from; and making a volume from a backup's files.

Packs only grow, so a snapshot is a copy of the tree and a list of sizes.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from blake3 import blake3

from roamfs.storage.content.packs import file_name, ignoring_bad_blocks, numbers_in
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Disk
from roamfs.storage.limits import MIB
from roamfs.storage.maintenance import upgrade
from roamfs.storage.volume.volume import DATABASE_FILE, LOCKED_FILE, Volume

SPARE_BYTES = 16 * MIB


def digest(data: bytes) -> bytes:
    return blake3(data).digest(16)


def pack_name(pack: int) -> str:
    """From the volume's folder."""
    return f"packs/{file_name(pack)}"


def restore(disk: Disk, kept: Path, folder: Path, stamp: int, now_ns: int, progress: Callable[[int], None]) -> None:
    """Copy a backed-up volume into a new folder, and begin a new epoch there."""

    def copy(name: str) -> None:
        os.close(disk.create(folder / name, "copy"))
        shutil.copyfile(kept / name, folder / name)
        disk.sync(folder / name, "copy")
        progress((folder / name).stat().st_size)

    (folder / "packs").mkdir(mode=0o700, parents=True)
    copy(DATABASE_FILE)
    with contextlib.closing(Volume(disk, folder)) as volume:
        while upgrade.is_due(volume):
            upgrade.step(volume)
        with volume.reading() as tables:
            required = tables.packs.ends()
        for pack in sorted({*required, *numbers_in(disk, kept / "packs")}):
            if disk.size_of(kept / pack_name(pack)) is not None:
                copy(pack_name(pack))
        volume.begin_epoch(stamp, now_ns)
    for parent in (folder / "packs", folder, folder.parent):
        disk.sync(parent, "copy")


class Snapshot:
    """No collection can run while one is open."""

    def __init__(self, disk: Disk, volume: Volume) -> None:
        self.sizes: dict[str, int] = {}
        self._disk = disk
        self._volume = volume
        self._held = contextlib.ExitStack()
        self._lock_holders = b""

    def take(self) -> None:
        volume = self._volume
        self._held.enter_context(volume.guard(to_collect=False))
        has_room = volume.space()[0] > (volume.folder / DATABASE_FILE).stat().st_size + SPARE_BYTES
        scratch = volume.folder if has_room else None  # a full disk is a reason to move a volume
        self._tree = self._held.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
        volume.database.copy_to(self._tree.fileno())
        for pack in sorted({*volume.packs.sizes.copy(), *numbers_in(self._disk, volume.packs.folder)}):
            size_bytes = self._disk.size_of(volume.packs.path(pack))
            if size_bytes is not None:
                self.sizes[pack_name(pack)] = size_bytes
        with contextlib.suppress(FileNotFoundError):
            self._lock_holders = (volume.folder / LOCKED_FILE).read_bytes()
            self.sizes[LOCKED_FILE] = len(self._lock_holders)
        self.sizes[DATABASE_FILE] = os.fstat(self._tree.fileno()).st_size

    def read(self, name: str, offset: int, length: int) -> bytes:
        if name not in self.sizes:
            raise Damaged(f"{name!r} is not one of the volume's files")
        if name == DATABASE_FILE:
            return os.pread(self._tree.fileno(), length, offset)
        if name == LOCKED_FILE:
            return self._lock_holders[offset : offset + length]
        with ignoring_bad_blocks():  # the receiver finds the chunks there damaged, and the rest is still copied
            return self._disk.read(str(self._volume.folder / name), [(offset, length)])[0].ljust(length, b"\0")
        return bytes(length)

    def close(self) -> None:
        self._held.close()
