"""Durable writes outside roamfs's own folders: to a user's files, on whatever file system holds them."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from roamfs.storage.io import files
from roamfs.storage.io.descriptors import opened

_UNSUPPORTED = errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF


def sync_if_supported(fd: int) -> None:
    """Some file systems cannot sync a directory. Any other failure means that a change may be lost."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_folder(folder: Path) -> None:
    # A folder that may be written and not read cannot be opened to be synced.
    with contextlib.suppress(PermissionError), opened(folder, os.O_RDONLY | os.O_DIRECTORY) as fd:
        sync_if_supported(fd)


def make_folder(folder: Path) -> None:
    """With its parents, unless it exists."""
    new = [path for path in (folder, *folder.parents) if not files.exists(path)]
    folder.mkdir(parents=True, exist_ok=True)
    for path in new:
        sync_folder(path.parent)


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """The file keeps its old content unless the block ends well. `mode` is for one that is new."""
    path = Path(os.path.realpath(path))
    fresh = path.with_name(f".roamfs-{secrets.token_hex(8)}.new")
    try:
        with os.fdopen(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            if old := files.status_of(path):
                with contextlib.suppress(OSError):  # not every file system has modes
                    os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):  # the first error is the one to report
            fresh.unlink()
        raise
    sync_folder(path.parent)


def write_file(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)
