"""The file by which a bridge knows its folder. It holds a number that rises, so an older copy is told from it too."""

import contextlib
import errno
import os

from msgspec.structs import replace

from roamfs.storage.bridge.baseline import Mark
from roamfs.storage.bridge.folder import OWN_PREFIX, Folder, Paused, has_writer

_AFRESH = "or pass --afresh to merge it with the volume as it is, deleting nothing"
_TEXT = b"%020d\nroamfs bridge knows this folder by this file, and pauses without it.\n"


def check(folder: Folder, mark: Mark) -> None:
    if mark.generation:
        try:
            fd = os.open(_name(mark), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder.root)
        except FileNotFoundError:
            name = os.fsdecode(_name(mark))
            raise Paused(
                f"{folder.path} has lost its {name}, as if unmounted or swapped; bring it back, {_AFRESH}"
            ) from None
        try:
            number = os.read(fd, 20)
            folder.can_tell_writers = not has_writer(fd)  # a share may refuse every lease
        finally:
            os.close(fd)
        if not number.isdigit() or int(number) < mark.generation:
            raise Paused(f"{folder.path} is an older copy of the folder that was bridged; bring that back, {_AFRESH}")
    elif mark.root and mark.root != _identity(folder):
        raise Paused(f"{folder.path} is not the folder that was bridged; mount that again, {_AFRESH}")


def advanced(folder: Folder, mark: Mark) -> Mark:
    """A folder that takes no marker is known by its inode."""
    try:
        fd = os.open(
            _name(mark), os.O_WRONLY | os.O_NOFOLLOW | os.O_CREAT * (not mark.generation), 0o644, dir_fd=folder.root
        )
        try:
            os.pwrite(fd, _TEXT % (mark.generation + 1), 0)
            os.fsync(fd)
        finally:
            os.close(fd)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT):
            raise
        return mark if mark.generation else replace(mark, root=_identity(folder))
    with contextlib.suppress(OSError):
        os.fsync(folder.root)
    return replace(mark, generation=mark.generation + 1, root=None)


def _name(mark: Mark) -> bytes:
    return b"%s-%s" % (OWN_PREFIX, mark.bridge.encode())


def _identity(folder: Folder) -> tuple[int, int]:
    return os.fstatvfs(folder.root).f_fsid, os.fstat(folder.root).st_ino
