"""Marks the changes that are made in a git directory, and keeps track of the locks that git takes there. No I/O.

Git is safe against a crash. So if those changes reach the server in their order, and none that mattered is skipped,
each state of the server is one that git could have left.
"""

import errno
from typing import NamedTuple

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.errors import Refused
from roamfs.storage.ids import NOTHING
from roamfs.storage.journal.items import Entry
from roamfs.storage.lru import Lru
from roamfs.storage.tree import git_files
from roamfs.storage.tree.git_files import HEAD, LOCK, LOCK_ENDINGS, PACKED_REFS, GitPath
from roamfs.storage.tree.model import Manifest, Node, Place
from roamfs.storage.tree.records import Create, Dismiss, Exchange, Record, Remove, Rename, SetAttr, SetXattr

_DIRECTORIES_REMEMBERED = 4096
_UNORDERED = SetAttr, SetXattr, Dismiss
_MOVES = Rename, Exchange


class _Lock(NamedTuple):
    """A lock file that was made here, and what git then found under it. None is for what was not known."""

    node: int
    version: int | None  # of the file that it guards, or 0 if there was none
    packed_refs: Manifest | None


class Repositories:
    def __init__(self, view: View) -> None:
        self._view = view
        self._tops: dict[int, int] = {}  # by directory: the git directory that it is in, or `NOTHING`
        self._locks: Lru[Place, _Lock] = Lru(limits.UNSENT_RECORDS)

    def around(self, directory: int) -> int:
        """The git directory that it is, or is in. Else `NOTHING`."""
        top = self._tops.get(directory)
        if top is None:
            if len(self._tops) >= _DIRECTORIES_REMEMBERED:
                self.forget_directories()
            path = self._locate((directory, b""))
            top = path.top if path else NOTHING
            self._tops[directory] = top
        return top

    def forget_directories(self) -> None:
        """Some may have been moved."""
        self._tops.clear()

    def is_foreign_lock(self, node: Node) -> bool:
        """Whether it is a lock file of git's that this run of the mount did not make."""
        if not (node.links and node.links[0][1].endswith(LOCK_ENDINGS) and node.is_file):
            return False
        own = self._locks.get(node.links[0])
        if own and own.node == node.id:
            return False
        path = self._locate(node.links[0])
        return path is not None and path.is_lock and not self._has_no_head(path.top)

    def checked(self, record: Rename | Remove) -> Record:
        """A change to a ref, with what the server needs to judge it. Refused if it has changed under git's lock."""
        directory, name = record.place
        path = self._locate(record.place) if self.around(directory) else None
        if path is None or not (path.is_ref or path.is_head or path.is_packed_refs):
            return record
        lock = self._locks.get((directory, name + LOCK))
        if lock and lock.version is not None and lock.version != self._version_at(record.place):
            raise Refused("another laptop has just changed that ref; run the git command again", errno.EBUSY)
        if isinstance(record, Remove):  # to delete a ref, git locks `packed-refs` too
            is_packed = lock is not None and (path.directory, PACKED_REFS + LOCK) not in self._locks
            return replace(record, is_packed=is_packed and path.is_ref)
        seen = lock.packed_refs if lock else None
        if seen is None:
            seen = self._packed_refs(path) or ()  # git cannot have read a file that is not known here
        return replace(record, packed_refs=seen)

    def marked(self, entry: Entry) -> Entry:
        """With its `repository` filled in. The view must not show it yet."""
        record = entry.record
        if isinstance(record, _UNORDERED):
            return entry
        top = self.around(record.place[0])
        if isinstance(record, _MOVES) and any(node.is_dir for node in entry.delta.nodes if node.id == record.node):
            self.forget_directories()
        if not top:
            return entry
        self._follow_locks(record)
        # With no HEAD it is no repository, so `rm -r` can go on to cancel what is unsent.
        return entry if self._has_no_head(top) else replace(entry, repository=top)

    def _follow_locks(self, record: Record) -> None:
        if isinstance(record, Create) and record.place[1].endswith(LOCK_ENDINGS):
            directory, name = record.place
            path = self._locate(record.place)
            version = self._version_at((directory, name.removesuffix(LOCK)))
            self._locks.put(record.place, _Lock(record.node, version, self._packed_refs(path) if path else None))
        elif isinstance(record, Remove):
            self._locks.pop(record.place)
        elif isinstance(record, Rename):
            self._locks.pop(record.source)

    def _locate(self, place: Place) -> GitPath | None:
        return git_files.locate(self._view.peek, place)

    def _has_no_head(self, top: int) -> bool:
        return self._view.knows((top, HEAD)) and not self._view.entry((top, HEAD))

    def _version_at(self, place: Place) -> int | None:
        if not self._view.knows(place):
            return None
        node = self._view.peek(self._view.entry(place))
        return node.version if node else 0

    def _packed_refs(self, path: GitPath) -> Manifest | None:
        place = path.directory, PACKED_REFS
        if not self._view.knows(place):
            return None
        node = self._view.peek(self._view.entry(place))
        return node.content if node else ()
