"""Changes to a tree. Each names what it expects to find, so a server can tell when it comes too late."""

from typing import Annotated

from msgspec import Meta, Struct

from roamfs.storage import limits
from roamfs.storage.tree.model import Count, Id, Manifest, Mode, Name, Nanoseconds, Place, SharingChoice, Target, Word

Origin = tuple[Count, Count]  # the run of a mount that made a change, and a number for it in that run
NO_ORIGIN: Origin = (0, 0)


class _Change(Struct, frozen=True, array_like=True, gc=False):
    time_ns: Nanoseconds
    node: Id


class Create(_Change, frozen=True, tag=1):
    """A regular file created with no version has no content until its first `Store`."""

    place: Place
    mode: Mode
    uid: Word
    gid: Word
    version: Id = 0
    target: Target = b""
    rdev: Word = 0
    has_moved_since: bool = False  # a directory that its laptop has since moved or removed, so it merges with none


class Link(_Change, frozen=True, tag=2):
    place: Place
    version: Id = 0  # as its laptop saw it,
    base: Id = 0  # and without the writes that this record may overtake


class Remove(_Change, frozen=True, tag=3):
    place: Place
    version: Id
    was_at: Place | None = None  # an editor's backup: where it was just renamed from,
    successor: Id = 0  # and the file that is there now
    last_name: bool = False
    deletion: Count = 0  # the same for all that one command removed; the first release does not say
    is_packed: bool | None = None  # for a git ref: it has only moved into `packed-refs`. None if that is not known.


class Rename(_Change, frozen=True, tag=4):
    source: Place
    place: Place
    displaced: Id = 0
    displaced_version: Id = 0
    unfinished: bool = False  # the moved file is still being written
    version: Id = 0  # as in `Link`
    base: Id = 0
    last_name: bool = False  # of what it displaces
    is_new: bool = False  # what it moves was only just made
    packed_refs: Manifest | None = None  # for a git ref: that file as its laptop saw it, empty if there was none


class Exchange(_Change, frozen=True, tag=5):
    place: Place
    other: Id
    other_place: Place


class Store(_Change, frozen=True, tag=6):
    """A new version over `base`. Place, mode and owner are for the copy that keeps it if it is rejected."""

    base: Id
    version: Id
    content: Manifest
    mtime_ns: Nanoseconds
    place: Place
    mode: Mode
    uid: Word
    gid: Word
    incomplete: bool = False  # holes stand for data that neither side has
    follows: Id = 0  # as in `Node`
    is_append: bool = False  # it starts with all of `base`
    is_step: bool = False  # of a growing file: history drops it for a later version that is an append
    is_locked: bool = False  # written under `flock` or `fcntl`
    database: tuple[Id, Id] | None = None  # for a `-journal` or `-wal`: the file, and the version, that it belongs to


class SetAttr(_Change, frozen=True, tag=7):
    mode: Mode | None = None
    uid: Word | None = None
    gid: Word | None = None
    atime_ns: Nanoseconds | None = None
    mtime_ns: Nanoseconds | None = None
    sharing: SharingChoice | None = None
    version: Id = 0  # so that it follows a version which went to a conflict copy


class SetXattr(_Change, frozen=True, tag=8):
    name: Name
    value: Annotated[bytes, Meta(max_length=limits.XATTR_BYTES_PER_FILE)] | None  # None removes it
    version: Id = 0


class Dismiss(_Change, frozen=True, tag=9):
    """Ends a conflict, and leaves the tree as it is. It names no node."""

    place: Place
    opened_ns: Nanoseconds


Record = Create | Link | Remove | Rename | Exchange | Store | SetAttr | SetXattr | Dismiss
