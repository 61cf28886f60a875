"""Changes to a tree. Each names what it expects to find, so a server can tell when it comes too late."""

from typing import Annotated

from msgspec import Meta, Struct

from roamfs.storage import limits
from roamfs.storage.model import Id, Manifest, Mode, Name, Nanoseconds, Place, SharingChoice, Target, Word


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


class Link(_Change, frozen=True, tag=2):
    place: Place


class Remove(_Change, frozen=True, tag=3):
    place: Place
    version: Id
    was_at: Place | None = None  # an editor's backup: where it was just renamed from,
    successor: Id = 0  # and the file that is there now


class Rename(_Change, frozen=True, tag=4):
    source: Place
    place: Place
    displaced: Id = 0
    displaced_version: Id = 0
    unfinished: bool = False  # the moved file is still being written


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


class SetAttr(_Change, frozen=True, tag=7):
    mode: Mode | None = None
    uid: Word | None = None
    gid: Word | None = None
    atime_ns: Nanoseconds | None = None
    mtime_ns: Nanoseconds | None = None
    sharing: SharingChoice | None = None


class SetXattr(_Change, frozen=True, tag=8):
    name: Name
    value: Annotated[bytes, Meta(max_length=limits.XATTR_BYTES_PER_FILE)] | None  # None removes it


Record = Create | Link | Remove | Rename | Exchange | Store | SetAttr | SetXattr
