"""The marker by which a bridge knows its folder. It holds a number that rises, so an older copy is told from it too.
An older copy of the state folder shows in the same way, as a marker whose number is ahead of the baseline's.

It lies in a directory that tells git to ignore it, since a checkout would put an older one back.
"""

import contextlib
import errno
import os
import secrets

from msgspec.structs import replace

from roamfs.storage.bridge.baseline import BridgeIdentity
from roamfs.storage.bridge.folder import OWN_PREFIX, Folder, Paused, has_writer
from roamfs.storage.io.descriptors import opened
from roamfs.storage.io.durable import sync_if_supported

_AFRESH = "or pass --afresh to merge it with the volume as it is, deleting nothing"
_TEXT = b"%s %020d\nroamfs bridge knows the folder by this file, and pauses without it.\n"
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_WRITE = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CREAT
_CANNOT_WRITE = errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT


class StaleBaseline(Paused):
    """Changes that have been carried since would look new, and be made again."""


def check(folder: Folder, known: BridgeIdentity) -> None:
    if known.generation:
        try:
            with folder.directory(_name(known)) as directory, opened(b"marker", _READ, dir_fd=directory) as fd:
                token, _, number = os.read(fd, 100).partition(b"\n")[0].partition(b" ")
                folder.can_tell_writers = not has_writer(fd)  # a share may refuse every lease
        except (FileNotFoundError, NotADirectoryError):
            lost = f"{folder.path} has lost its {os.fsdecode(_name(known))}"
            raise Paused(f"{lost}, as if unmounted or swapped; bring it back, {_AFRESH}") from None
        if token != known.token:
            raise Paused(
                f"{folder.path} is an older copy of the folder that was bridged, or a copy of this state folder has "
                f"bridged it since; use the two that belong together, {_AFRESH}"
            )
        if not number.isdigit() or int(number) < known.generation:
            raise Paused(f"{folder.path} is an older copy of the folder that was bridged; bring that back, {_AFRESH}")
        if int(number) > known.generation + known.is_advancing:
            raise StaleBaseline("the state folder is an older copy of the one that last bridged the folder")
    elif known.root and known.root != _root(folder):
        raise Paused(f"{folder.path} is not the folder that was bridged; mount that again, {_AFRESH}")


def advanced(folder: Folder, known: BridgeIdentity) -> BridgeIdentity:
    """A folder that takes no marker is known by its inode."""
    new = BridgeIdentity(known.bridge, known.token or secrets.token_hex(8).encode(), known.generation + 1)
    try:
        if not known.generation:
            with contextlib.suppress(FileExistsError):
                os.mkdir(_name(known), dir_fd=folder.root)
            _write(folder, known, b".gitignore", b"*\n")
        _write(folder, known, b"marker", _TEXT % (new.token, new.generation))
    except OSError as error:
        if error.errno not in _CANNOT_WRITE:
            raise
        return known if known.generation else replace(known, root=_root(folder))
    return new


def _write(folder: Folder, known: BridgeIdentity, name: bytes, data: bytes) -> None:
    with folder.directory(_name(known)) as directory:
        with opened(name, _WRITE, 0o644, dir_fd=directory) as fd:
            os.pwrite(fd, data, 0)
            os.fsync(fd)
        for holder in (directory, folder.root) if not known.generation else ():
            sync_if_supported(holder)


def _name(known: BridgeIdentity) -> bytes:
    return b"%s-%s" % (OWN_PREFIX, known.bridge.encode())


def _root(folder: Folder) -> tuple[int, int]:
    return os.fstatvfs(folder.root).f_fsid, os.fstat(folder.root).st_ino
