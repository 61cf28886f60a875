"""POSIX ACLs, in the form that Linux gives them as xattrs.

They are stored as user xattrs, which every release keeps and passes on. The file's mode stays the truth about the three
entries that it shares with the ACL, so a `chmod` on any laptop needs no second change.
"""

import errno
import stat
import struct
from typing import NamedTuple

from roamfs.storage.errors import refused
from roamfs.storage.tree.model import Node

ACCESS = b"user.roamfs.acl"
DEFAULT = b"user.roamfs.default_acl"  # of a directory: what is made in it inherits this

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_OWNER = 0x01
_USER = 0x02
_OWNING_GROUP = 0x04
_GROUP = 0x08
_MASK = 0x10
_OTHER = 0x20
_PERMISSIONS = 0o777


class _Entry(NamedTuple):
    tag: int
    permissions: int
    id: int


class Acl:
    def __init__(self, entries: list[_Entry]) -> None:
        self._entries = entries
        self.is_extended = any(entry.tag == _MASK for entry in entries)  # else a mode can say all that it does
        self._shifts = {_OWNER: 6, _MASK if self.is_extended else _OWNING_GROUP: 3, _OTHER: 0}

    @classmethod
    def decode(cls, value: bytes) -> "Acl | None":
        """None unless it is valid."""
        body = value.removeprefix(_HEADER)
        if body == value or len(body) % _ENTRY.size:
            return None
        entries = [_Entry(*fields) for fields in _ENTRY.iter_unpack(body)]
        tags = [entry.tag for entry in entries]
        unnamed = [tag for tag in tags if tag not in (_USER, _GROUP)]
        is_complete = unnamed == [_OWNER, _OWNING_GROUP, _MASK, _OTHER] or tags == [_OWNER, _OWNING_GROUP, _OTHER]
        if not is_complete or tags != sorted(tags) or any(entry.permissions > 7 for entry in entries):
            return None
        return cls(entries)

    def encode(self) -> bytes:
        return _HEADER + b"".join(_ENTRY.pack(*entry) for entry in self._entries)

    def put_in(self, mode: int) -> int:
        """The mode, with the permissions that this stands for."""
        shared = (entry.permissions << self._shifts[entry.tag] for entry in self._entries if entry.tag in self._shifts)
        return mode & ~_PERMISSIONS | sum(shared)

    def following(self, mode: int) -> "Acl":
        """As a `chmod` leaves it."""
        entries = []
        for tag, permissions, named in self._entries:
            shift = self._shifts.get(tag)
            entries.append(_Entry(tag, permissions if shift is None else mode >> shift & 7, named))
        return Acl(entries)


def of(node: Node, kind: bytes) -> Acl | None:
    """A value that makes no sense is no ACL."""
    value = dict(node.xattrs).get(kind)
    acl = Acl.decode(value) if value else None
    return acl.following(node.mode) if acl and kind == ACCESS else acl


def parse(value: bytes | None) -> Acl | None:
    """What a program has set. One with no entries removes the ACL."""
    if not value or value == _HEADER:
        return None
    acl = Acl.decode(value)
    if acl is None:
        raise refused(errno.EINVAL)
    return acl


def inherited(parent: Node, mode: int, umask: int | None) -> tuple[int, tuple[tuple[bytes, bytes], ...]]:
    """The mode and xattrs of something new in a directory. A default ACL overrides the umask.

    With no umask the mode is meant exactly, as in a restore.
    """
    if umask is None:
        return mode, ()
    default = of(parent, DEFAULT) if parent.xattrs else None
    if default is None:
        return mode & ~(umask & _PERMISSIONS), ()
    mode &= default.put_in(mode)
    xattrs = {}
    if default.is_extended:
        xattrs[ACCESS] = default.following(mode).encode()
    if stat.S_ISDIR(mode):
        xattrs[DEFAULT] = default.encode()
    return mode, tuple(xattrs.items())
