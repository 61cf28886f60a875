"""The folder that salvaged files are recovered into. Nothing that is in it is overwritten or followed."""

import contextlib
import errno
import filecmp
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from roamfs.storage import limits
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk
from roamfs.storage.salvage.data import Piece

PARTIAL = b".partial"
_MOST_ALTERNATIVES = 10_000
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class Destination:
    def __init__(self, disk: Disk, root: Path) -> None:
        self._disk = disk
        self._root = root
        self._unsynced = {root}
        for folder in (root, *root.parents):
            if files.exists(folder):
                break
            self._unsynced.add(folder.parent)
        root.mkdir(mode=0o700, parents=True, exist_ok=True)

    def add(
        self, path: bytes, content: Iterable[Piece], mode: int = 0o600, mtime_ns: int | None = None
    ) -> tuple[Path | None, int]:
        """Returns where the file now is, and how many of its bytes are missing. If all are, there is no file.

        It gets its name only once it is complete and on disk, and that name says if a part is missing.
        """
        unfinished = self._root / f".roamfs-salvage-{secrets.token_hex(8)}"
        try:
            size_bytes, missing_bytes = self._write(unfinished, content)
            if missing_bytes and missing_bytes == size_bytes:
                return None, missing_bytes
            with contextlib.suppress(PermissionError):  # some file systems, such as exFAT, keep neither
                unfinished.chmod(mode & 0o777 | stat.S_IRUSR)
                if mtime_ns is not None:
                    os.utime(unfinished, ns=(mtime_ns, mtime_ns))
            self._disk.sync(unfinished, "salvage")
            *parents, name = path.split(b"/")
            folder = self._root
            for parent in parents:
                folder = self._enter(folder, parent)
            return self._name(unfinished, folder, name, PARTIAL if missing_bytes else b""), missing_bytes
        finally:
            self._disk.remove(unfinished, "salvage")

    def sync(self) -> None:
        """Make the names survive power loss."""
        for folder in sorted(self._unsynced, reverse=True):
            self._disk.sync(folder, "salvage")

    def _write(self, path: Path, content: Iterable[Piece]) -> tuple[int, int]:
        size_bytes = 0
        missing_bytes = 0
        fd = self._disk.create(path, "salvage")
        try:
            for piece in content:
                if piece.data is not None:
                    self._disk.write(fd, [piece.data], size_bytes, "salvage")
                size_bytes += piece.length
                if piece.is_missing:
                    missing_bytes += piece.length
            os.ftruncate(fd, size_bytes)
        finally:
            os.close(fd)
        return size_bytes, missing_bytes

    def _enter(self, folder: Path, name: bytes) -> Path:
        for path in _alternatives(folder, name, b""):
            with contextlib.suppress(FileExistsError):
                path.mkdir()
            if stat.S_ISDIR(path.lstat().st_mode):
                self._unsynced.add(path)
                return path
        raise _too_many(folder, name)

    def _name(self, unfinished: Path, folder: Path, name: bytes, ending: bytes) -> Path:
        for path in _alternatives(folder, name, ending):
            try:
                self._link(unfinished, path)
            except FileExistsError:
                if not _is_same(unfinished, path):
                    continue
                self._disk.sync(path, "salvage")  # an earlier run made it, and may have been cut short
            return path
        raise _too_many(folder, name)

    def _link(self, unfinished: Path, path: Path) -> None:
        """Unlike a rename, this fails if the name is taken."""
        try:
            os.link(unfinished, path)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            os.close(self._disk.create(path, "salvage"))
            self._disk.rename(unfinished, path, "salvage")


def _alternatives(folder: Path, name: bytes, ending: bytes) -> Iterator[Path]:
    for number in range(_MOST_ALTERNATIVES):
        suffix = (b".salvaged-%d" % number if number else b"") + ending
        yield folder / os.fsdecode(name[: limits.NAME_BYTES - len(suffix)] + suffix)


def _is_same(new: Path, old: Path) -> bool:
    try:
        return stat.S_ISREG(old.lstat().st_mode) and filecmp.cmp(new, old, shallow=False)
    except PermissionError:
        return False


def _too_many(folder: Path, name: bytes) -> RoamfsError:
    return RoamfsError(f"{folder} has too many files called {os.fsdecode(name)}; name an empty folder")
