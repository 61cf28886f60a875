"""Turns the bytes of one request from the kernel into its fields.

A request is a header, then a struct that depends on its opcode, then perhaps names that end in NUL, then perhaps data.
"""

import errno
import struct
from typing import Any, NamedTuple

from msgspec import Struct

from roamfs.fuse_frontend.kernel import layouts
from roamfs.fuse_frontend.kernel.features import Feature
from roamfs.fuse_frontend.kernel.layouts import IN_HEADER, Opcode

UNANSWERED = frozenset({Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT})
_HEADER_BYTES = IN_HEADER.size
_NO_FIELDS = struct.Struct("")


class Request(Struct, gc=False):
    opcode: int
    unique: int  # the reply repeats it
    nodeid: int  # the kernel's name for the inode that it is about
    uid: int
    gid: int
    thread: int  # 0 if the caller is in a PID namespace that this process cannot see
    arguments: tuple[Any, ...]  # the struct's fields, the names and the data, in that order


class BadRequest(Exception):
    def __init__(self, code: int, unique: int | None) -> None:
        self.code = code
        self.unique = unique  # None if it cannot be answered, or must not be


class _Body(NamedTuple):
    fields: struct.Struct = _NO_FIELDS
    names: int = 0
    size_at: int | None = None  # if there is data, which field gives its size,
    item_bytes: int = 1  # and in what unit


_BODIES: dict[int, _Body] = {
    Opcode.INIT: _Body(layouts.INIT_IN),
    Opcode.INTERRUPT: _Body(layouts.INTERRUPT_IN),
    Opcode.LOOKUP: _Body(names=1),
    Opcode.FORGET: _Body(layouts.FORGET_IN),
    Opcode.BATCH_FORGET: _Body(layouts.BATCH_FORGET_IN, size_at=0, item_bytes=layouts.FORGET_ONE.size),
    Opcode.GETATTR: _Body(),
    Opcode.SETATTR: _Body(layouts.SETATTR_IN),
    Opcode.READLINK: _Body(),
    Opcode.SYMLINK: _Body(names=2),
    Opcode.MKNOD: _Body(layouts.MKNOD_IN, names=1),
    Opcode.MKDIR: _Body(layouts.MKDIR_IN, names=1),
    Opcode.UNLINK: _Body(names=1),
    Opcode.RMDIR: _Body(names=1),
    Opcode.RENAME: _Body(layouts.RENAME_IN, names=2),
    Opcode.RENAME2: _Body(layouts.RENAME2_IN, names=2),
    Opcode.LINK: _Body(layouts.LINK_IN, names=1),
    Opcode.CREATE: _Body(layouts.CREATE_IN, names=1),
    Opcode.TMPFILE: _Body(layouts.CREATE_IN),
    Opcode.OPEN: _Body(layouts.OPEN_IN),
    Opcode.READ: _Body(layouts.READ_IN),
    Opcode.WRITE: _Body(layouts.WRITE_IN, size_at=2),
    Opcode.FLUSH: _Body(layouts.FLUSH_IN),
    Opcode.FSYNC: _Body(layouts.FSYNC_IN),
    Opcode.RELEASE: _Body(layouts.RELEASE_IN),
    Opcode.FALLOCATE: _Body(layouts.FALLOCATE_IN),
    Opcode.LSEEK: _Body(layouts.LSEEK_IN),
    Opcode.COPY_FILE_RANGE: _Body(layouts.COPY_FILE_RANGE_IN),
    Opcode.GETLK: _Body(layouts.LK_IN),
    Opcode.SETLK: _Body(layouts.LK_IN),
    Opcode.SETLKW: _Body(layouts.LK_IN),
    Opcode.IOCTL: _Body(),
    Opcode.OPENDIR: _Body(layouts.OPEN_IN),
    Opcode.READDIRPLUS: _Body(layouts.READ_IN),
    Opcode.FSYNCDIR: _Body(),
    Opcode.RELEASEDIR: _Body(layouts.RELEASE_IN),
    Opcode.GETXATTR: _Body(layouts.GETXATTR_IN, names=1),
    Opcode.LISTXATTR: _Body(layouts.GETXATTR_IN),
    Opcode.SETXATTR: _Body(layouts.SETXATTR_IN, names=1, size_at=0),
    Opcode.REMOVEXATTR: _Body(names=1),
    Opcode.STATFS: _Body(),
    Opcode.SYNCFS: _Body(),
}


class Decoder:
    def __init__(self, features: Feature) -> None:
        self._bodies = dict(_BODIES)
        self._has_short_setxattr = Feature.SETXATTR_EXT not in features
        if self._has_short_setxattr:
            self._bodies[Opcode.SETXATTR] = _Body(layouts.COMPAT_SETXATTR_IN, names=1, size_at=0)

    def decode(self, message: memoryview) -> Request:
        """Raises only `BadRequest`. The request keeps no view of the message, so its buffer may be used again."""
        if len(message) < _HEADER_BYTES:
            raise BadRequest(errno.EINVAL, None)
        length, opcode, unique, nodeid, uid, gid, thread = IN_HEADER.unpack_from(message)
        body = self._bodies.get(opcode)
        if body is None:
            raise BadRequest(errno.ENOSYS, unique)
        arguments = _arguments(body, message) if length == len(message) else None
        if arguments is None:
            raise BadRequest(errno.EINVAL, None if opcode in UNANSWERED else unique)
        if self._has_short_setxattr and opcode == Opcode.SETXATTR:
            size, flags, name, value = arguments
            arguments = size, flags, 0, name, value
        return Request(opcode, unique, nodeid, uid, gid, thread, arguments)


def _arguments(body: _Body, message: memoryview) -> tuple[Any, ...] | None:
    """None if the message is malformed. What follows the last argument is left, since newer kernels add to some."""
    fields, names, size_at, item_bytes = body
    end = _HEADER_BYTES + fields.size
    if len(message) < end:
        return None
    arguments = fields.unpack_from(message, _HEADER_BYTES)
    if not names and size_at is None:
        return arguments
    rest = message[end:].tobytes()
    if names:
        *found, rest = rest.split(b"\0", names)
        if len(found) < names:
            return None
        arguments += tuple(found)
    if size_at is None:
        return arguments
    return (*arguments, rest) if len(rest) == arguments[size_at] * item_bytes else None
