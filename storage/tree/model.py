"""What a volume is made of.

Structs are stored and sent as arrays, so a field's position is format: add new fields last, with a default.
"""

import enum
import stat
from collections.abc import Iterable
from typing import Annotated

from msgspec import DecodeError, Meta, Struct

from roamfs.storage import limits
from roamfs.storage.ids import ID_END, ROOT

TIME_LIMIT_NS = (1 << 63) - 1
MALFORMED = DecodeError, RecursionError  # what decoding raises; it recurses to skip a field that it does not know

Id = Annotated[int, Meta(ge=0, lt=ID_END)]
Count = Annotated[int, Meta(ge=0, le=TIME_LIMIT_NS)]
Word = Annotated[int, Meta(ge=0, lt=1 << 32)]
Mode = Annotated[int, Meta(ge=0, lt=1 << 16)]
Nanoseconds = Annotated[int, Meta(ge=-TIME_LIMIT_NS, le=TIME_LIMIT_NS)]
Name = Annotated[bytes, Meta(max_length=limits.NAME_BYTES)]
Target = Annotated[bytes, Meta(max_length=limits.SYMLINK_BYTES)]
ChunkId = Annotated[bytes, Meta(min_length=33, max_length=33)]

HOLE = b""


class Extent(Struct, frozen=True, array_like=True, gc=False):
    """`length` bytes of a file: a slice of a chunk, a hole, or all that a manifest page covers."""

    chunk: Annotated[bytes, Meta(max_length=33)]
    length: Annotated[int, Meta(ge=1, le=limits.FILE_BYTES)]
    offset: Annotated[int, Meta(ge=0, lt=limits.CHUNK_BYTES)] = 0
    hole_bytes: Annotated[int, Meta(ge=0, le=limits.FILE_BYTES)] = 0  # under a page. The first release left it out.


Manifest = Annotated[tuple[Extent, ...], Meta(max_length=limits.INLINE_EXTENTS)]
Place = tuple[Id, Name]  # a directory and a name in it
Preview = tuple[Annotated[int, Meta(ge=0, le=limits.FILE_BYTES)], Nanoseconds]  # an unsent version's size and time


class SharingChoice(enum.IntEnum):
    """Whether a file counts as shared."""

    GUESS = 0
    SHARED = 1
    PRIVATE = 2


class Node(Struct, frozen=True, array_like=True, gc=False):
    """A file, directory or other object. One with no links has been removed."""

    id: Id
    mode: Mode
    uid: Word
    gid: Word
    atime_ns: Nanoseconds
    mtime_ns: Nanoseconds
    ctime_ns: Nanoseconds
    links: Annotated[tuple[Place, ...], Meta(max_length=limits.LINKS_PER_FILE)]
    version: Id = 0  # of the content; 0 until a new file is first closed
    content: Manifest | None = None  # None while a new file has nothing to show
    target: Target = b""
    rdev: Word = 0
    subdirs: Count = 0
    xattrs: Annotated[tuple[tuple[Name, bytes], ...], Meta(max_length=limits.XATTRS_PER_FILE)] = ()
    sharing: SharingChoice = SharingChoice.GUESS
    inherits: bool = False  # the content is that of the file it replaced, until its own is stored
    follows: Id = 0  # the first of a series of versions, such as a log's, that an open handle goes along with

    @property
    def series(self) -> int:
        return self.follows or self.version

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def size(self) -> int:
        return size_of(self.content) if self.content else len(self.target)

    @property
    def counted_bytes(self) -> int:
        """Towards a quota."""
        return size_of(self.content) if self.content and self.links else 0

    @property
    def variable_bytes(self) -> int:
        """What it takes in a message, beyond what every node does."""
        total = len(self.target)
        for name, value in self.xattrs:
            total += len(name) + len(value)
        for _, name in self.links:
            total += len(name)
        return total

    @property
    def nlink(self) -> int:
        return 2 + self.subdirs if self.links and self.is_dir else len(self.links)


class Delta(Struct, frozen=True, array_like=True, gc=False):
    """The state after a change of all that it touched. An entry with id 0 is a name that is gone."""

    nodes: tuple[Node, ...] = ()
    entries: tuple[tuple[Id, Name, Id], ...] = ()


class Cursor(Struct, frozen=True, array_like=True):
    """A point in a server log. The stamp tells it from the same number in a log that was rolled back."""

    seq: Count
    stamp: Count
    epoch: Count = 0  # new at each recovery


def size_of(extents: tuple[Extent, ...]) -> int:
    total = 0
    for extent in extents:
        total += extent.length
    return total


def holes_of(extents: Iterable[Extent]) -> int:
    """In bytes, without opening any page."""
    total = 0
    for extent in extents:  # a loop, since `stat` comes here and a generator costs more than its few items
        if not extent.chunk:
            total += extent.length
        elif extent.hole_bytes:
            total += min(extent.hole_bytes, extent.length)
    return total


def new_root(uid: int, gid: int, time_ns: int) -> Node:
    return Node(
        id=ROOT,
        mode=stat.S_IFDIR | 0o755,
        uid=uid,
        gid=gid,
        atime_ns=time_ns,
        mtime_ns=time_ns,
        ctime_ns=time_ns,
        links=((ROOT, b""),),
    )
