"""What a bridge remembers of one path: how it was on each side when the two were last equal."""

import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

_COARSE_NS = 10_000_000


class Stamp(NamedTuple):
    """Stamps are only ever compared for equality, so no clock matters."""

    inode: int
    ctime_ns: int
    mtime_ns: int
    size_bytes: int
    mode: int

    @property
    def kind(self) -> int:
        return stat.S_IFMT(self.mode)

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_coarse(self) -> bool:
        """Whether another write just now could leave the times as they are."""
        return not self.ctime_ns % _COARSE_NS


def stamp_of(status: os.stat_result) -> Stamp:
    if stat.S_ISDIR(status.st_mode):
        return Stamp(inode=status.st_ino, ctime_ns=0, mtime_ns=status.st_mtime_ns, size_bytes=0, mode=status.st_mode)
    return Stamp(
        inode=status.st_ino,
        ctime_ns=status.st_ctime_ns,
        mtime_ns=status.st_mtime_ns,
        size_bytes=status.st_size,
        mode=status.st_mode,
    )


class Facts(Struct, frozen=True, array_like=True, gc=False):
    stamp: Stamp  # in the folder. The rest is as in the volume, which the folder may be unable to match.
    node: int
    version: int = 0
    mode: int = 0
    mtime_ns: int = 0
    digest: bytes = b""  # of a file's content, or of a symlink's target
    is_doubtful: bool = False  # the stamp may hide a write, so the content has to be read again


class BaselineEntry:
    __slots__ = ("children", "facts", "name", "parent")

    def __init__(self, parent: "BaselineEntry | None", name: bytes, facts: Facts) -> None:
        self.parent = parent
        self.name = name
        self.facts = facts
        self.children: dict[bytes, BaselineEntry] = {} if facts.stamp.is_dir else _NO_CHILDREN

    @property
    def is_dir(self) -> bool:
        return self.children is not _NO_CHILDREN

    @property
    def path(self) -> bytes:
        names = []
        entry = self
        while entry.parent:
            names.append(entry.name)
            entry = entry.parent
        return b"/".join(reversed(names))

    @property
    def place(self) -> tuple[int, bytes]:
        return self.parent.facts.node if self.parent else self.facts.node, self.name

    def family(self) -> Iterator["BaselineEntry"]:
        """Itself and all under it, parents first."""
        waiting = [self]
        while waiting:
            entry = waiting.pop()
            yield entry
            waiting += entry.children.values()


_NO_CHILDREN: dict[bytes, BaselineEntry] = {}


def aside_name(entry: BaselineEntry) -> bytes:
    """Where it waits during a swap."""
    return b".roamfs-moving-%x" % entry.facts.node


def split(path: bytes) -> tuple[bytes, bytes]:
    parent, _, name = path.rpartition(b"/")
    return parent, name


def join(parent: bytes, name: bytes) -> bytes:
    return parent + b"/" + name if parent else name


def is_within(path: bytes, top: bytes) -> bool:
    return not top or (path + b"/").startswith(top + b"/")
