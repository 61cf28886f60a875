"""Changes as people see them, and the pages in which a laptop reads them from the server's log."""

from typing import Annotated

from msgspec import Meta, Struct

from roamfs.storage import limits
from roamfs.storage.tree.model import Count, Cursor, Id, Place

FOLLOWED_PATHS = 16
MOVED_DIRECTORIES = 10_000
PATH_BYTES = 64 * limits.KIB

_Path = Annotated[bytes, Meta(max_length=PATH_BYTES)]


class Change(Struct, frozen=True, array_like=True, kw_only=True):
    path: bytes  # from the volume's root, as it was then
    action: str  # created, written, renamed or deleted
    laptop: str
    time_ns: int  # when it reached the server
    kind: str  # file, folder, symlink or special
    old_path: bytes | None  # of a rename, or of the temporary file of a save


class Bookmark(Struct, frozen=True, array_like=True):
    """Where reading the log backwards goes on from. With only a path, that is the log's end."""

    paths: Annotated[list[_Path], Meta(max_length=FOLLOWED_PATHS)]  # the one asked about, and its earlier names
    next_seq: Count = 0
    head_seq: Count = 0  # the log's end when the last page was read
    moved: Annotated[dict[Id, Place], Meta(max_length=MOVED_DIRECTORIES)] = {}  # where directories were at `next_seq`


class LogPage(Struct, frozen=True, array_like=True):
    head: Cursor
    changes: list[Change]  # newest first
    rest: Bookmark | None
