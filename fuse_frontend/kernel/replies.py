"""Builds the replies and notifications that take more than one struct."""

import errno

from roamfs.fuse_frontend.kernel import layouts
from roamfs.fuse_frontend.kernel.layouts import DIRENT, OUT_HEADER
from roamfs.storage.errors import refused

ENTRY_BYTES = layouts.ENTRY_OUT.size + layouts.ATTR.size
NO_ENTRY = bytes(ENTRY_BYTES)  # in a listing, for a name that the kernel is not to cache
_ALIGNMENT = 8


def absent(valid_s: int) -> bytes:
    """The reply to a lookup which lets the kernel remember that there is no such name."""
    return layouts.ENTRY_OUT.pack(0, valid_s, 0) + bytes(layouts.ATTR.size)


def listed_bytes(name: bytes) -> int:
    """How much of a listing the name takes."""
    return ENTRY_BYTES + DIRENT.size + len(name) + -len(name) % _ALIGNMENT


def listed(entry: bytes, name: bytes, st_ino: int, mode: int, next_position: int) -> bytes:
    file_type = mode >> 12
    padding = bytes(-len(name) % _ALIGNMENT)
    return b"".join((entry, DIRENT.pack(st_ino, next_position, len(name), file_type), name, padding))


def xattr(value: bytes, room_bytes: int) -> bytes:
    """A caller with no room is asking for the size."""
    if not room_bytes:
        return layouts.GETXATTR_OUT.pack(len(value))
    if len(value) > room_bytes:
        raise refused(errno.ERANGE)
    return value


def invalidate_name(directory: int, name: bytes) -> bytes:
    body = layouts.NOTIFY_INVAL_ENTRY_OUT.pack(directory, len(name)) + name + b"\0"
    return _notification(layouts.FUSE_NOTIFY_INVAL_ENTRY, body)


def invalidate_inode(nodeid: int, *, with_pages: bool) -> bytes:
    """The kernel first writes out those of the pages that programs have changed through a mapping."""
    body = layouts.NOTIFY_INVAL_INODE_OUT.pack(nodeid, 0 if with_pages else -1, 0)
    return _notification(layouts.FUSE_NOTIFY_INVAL_INODE, body)


def _notification(code: int, body: bytes) -> bytes:
    return OUT_HEADER.pack(OUT_HEADER.size + len(body), code, 0) + body
