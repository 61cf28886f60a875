"""Tells git's own files by their paths, and reads those that hold refs. Pure.

A git directory is named `.git` or `NAME.git`. Those of its submodules and linked work trees lie inside it.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from roamfs.storage import limits
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node, Place

HEAD = b"HEAD"
INDEX = b"index"
PACKED_REFS = b"packed-refs"
NEW_PACKED_REFS = b"packed-refs.new"
LOCK = b".lock"
LOCK_ENDINGS = LOCK, NEW_PACKED_REFS
_FOLDERS = b"objects", b"refs", b"logs", b"info", b"worktrees"
_TOP_LOCKS = re.compile(rb"(?:index|config|packed-refs|shallow|gc\.pid|gc\.log|[A-Z_]+)\.lock|packed-refs\.new")
_OBJECT_ID = re.compile(rb"([0-9a-f]{40}|[0-9a-f]{64})\n")
_PACKED_REF = re.compile(rb"^([0-9a-f]{40}|[0-9a-f]{64}) (refs/.+)$", re.MULTILINE)


class GitPath(NamedTuple):
    top: int  # the directory whose name ends in `.git`
    directory: int  # the one that `names` start in: the same, or a submodule's
    names: tuple[bytes, ...]

    @property
    def is_lock(self) -> bool:
        """Only git's own names count, since a work tree may be called `NAME.git` too, and hold a `Cargo.lock`."""
        if len(self.names) == 1 or self.names[0] == b"worktrees":
            return _TOP_LOCKS.fullmatch(self.names[-1]) is not None
        return self.names[0] in _FOLDERS and self.names[-1].endswith(LOCK)

    @property
    def is_ref(self) -> bool:
        return len(self.names) > 1 and self.names[0] == b"refs" and not self.is_lock

    @property
    def is_head(self) -> bool:
        return self.names[-1] == HEAD and (len(self.names) == 1 or self.names[0] == b"worktrees")

    @property
    def is_packed_refs(self) -> bool:
        return self.names == (PACKED_REFS,)

    @property
    def is_in_objects(self) -> bool:
        return len(self.names) > 1 and self.names[0] == b"objects"

    @property
    def ref_name(self) -> bytes:
        return b"/".join(self.names)


def locate(find: Callable[[int], Node | None], place: Place) -> GitPath | None:
    """None if the place is in no git directory, as far as `find` knows."""
    places = [place]
    while places[-1][0] != ROOT and len(places) <= limits.TREE_DEPTH:
        parent = find(places[-1][0])
        if parent is None or not parent.links:
            break
        if parent.links[0][1].endswith(b".git"):
            return _path_of(places[::-1])
        places.append(parent.links[0])
    return None


def _path_of(places: list[Place]) -> GitPath:
    names = tuple(name for _, name in places)
    start = 0
    if names[0] == b"modules":  # a submodule's name may have any number of parts
        start = next((at for at in range(2, len(names)) if names[at] in _FOLDERS), len(names) - 1)
    return GitPath(places[0][0], places[start][0], names[start:])


def is_temporary_name(name: bytes) -> bool:
    return name.endswith(LOCK_ENDINGS) or name.startswith((b"tmp_", b".tmp-"))


def object_id_in(loose_ref: bytes) -> bytes | None:
    """None for a symbolic ref, or anything else."""
    found = _OBJECT_ID.fullmatch(loose_ref)
    return found[1] if found else None


def refs_in(packed_refs: bytes) -> dict[bytes, bytes]:
    """Object ids by the names of the refs."""
    return {name: object_id for object_id, name in _PACKED_REF.findall(packed_refs)}
