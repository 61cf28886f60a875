"""What every folder of ours has: a format file that says what it is, and a lock."""

import fcntl
import os
import re
from pathlib import Path

from roamfs.storage.errors import InUse, Invalid
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk

_FORMAT_FILE = "format"
_LOCK_FILE = "lock"
SHARD_LOCK_FILE = "shard.lock"
_HARMLESS = {_LOCK_FILE, f"{_FORMAT_FILE}.new", "lost+found", "shards"}


def kind_of(folder: Path) -> str | None:
    try:
        match = re.fullmatch(r"roamfs ([a-z ]+) \d+\s*", (folder / _FORMAT_FILE).read_text(errors="replace"))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    return match[1] if match else None


def has_format(folder: Path, kind: str, newest: int) -> bool:
    """Whether the folder is marked. Raises if it is marked as something else, or by a later release."""
    try:
        text = (folder / _FORMAT_FILE).read_text(errors="replace")
    except FileNotFoundError:
        return False
    match = re.fullmatch(rf"roamfs {kind} (\d{{1,9}})\s*", text)
    if not match:
        raise Invalid(f"{folder} is not a roamfs {kind} folder; name another folder")
    if int(match[1]) > newest:
        raise Invalid(f"{folder} has {kind} format {match[1]} and this roamfs reads up to {newest}; upgrade roamfs")
    return True


def claim(disk: Disk, folder: Path, kind: str, version: int) -> None:
    """Mark a new or empty folder as ours, or check the mark that it has."""
    if has_format(folder, kind, version):
        return
    new_parents = [parent for parent in folder.absolute().parents if not files.exists(parent)]
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if set(disk.names_in(folder)) - _HARMLESS:
        raise Invalid(f"{folder} holds other files and is not a roamfs {kind} folder; name a new or empty folder")
    mark(disk, folder, kind, version)
    for made in (folder.absolute(), *new_parents):
        disk.sync(made.parent, "format")


def mark(disk: Disk, folder: Path, kind: str, version: int) -> None:
    disk.replace_file(folder / _FORMAT_FILE, f"roamfs {kind} {version}\n".encode(), "format")


class FolderLock:
    """Held until released or until the process ends, however it ends."""

    def __init__(self, folder: Path, holder: str, name: str = _LOCK_FILE) -> None:
        self._path = folder / name
        self._fd = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise InUse(f"another {holder} is using {folder}; stop it first, or name another folder") from None

    @property
    def is_in_place(self) -> bool:
        """False once its folder has been removed, or swapped for another."""
        try:
            return os.path.samestat(os.fstat(self._fd), self._path.stat())
        except OSError:
            return False

    def release(self) -> None:
        fd = self._fd
        self._fd = -1
        if fd >= 0:
            os.close(fd)

    close = release
