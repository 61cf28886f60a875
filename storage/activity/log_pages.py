"""Reads the log backwards, a page at a time, for the changes under a path.

The log names directories by id. To give each change the path that it had then, reading starts from the tree as it is,
and undoes each move of a directory as it passes it. The reader keeps that state between pages, in a `Bookmark`.
"""

import errno
import itertools

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.activity.actions import Action, actions_of
from roamfs.storage.errors import Refused
from roamfs.storage.tree.changes import FOLLOWED_PATHS, MOVED_DIRECTORIES, PATH_BYTES, Bookmark, Change, LogPage
from roamfs.storage.tree.model import Cursor, Node, Place
from roamfs.storage.tree.rules import path_of
from roamfs.storage.volume.tables import Tables

_PAGE_ENTRIES = 5000
_PAGE_CHANGES = 2000
_PAGE_BYTES = limits.MIB


class _PastPaths:
    """Paths as they were at the point that reading has reached."""

    def __init__(self, tables: Tables, moved: dict[int, Place]) -> None:
        self.moved = dict(moved)
        self._tables = tables
        self._prefixes: dict[int, bytes] = {}

    def of(self, place: Place) -> bytes:
        directory, name = place
        if directory not in self._prefixes:
            self._prefixes[directory] = path_of(self._find, (directory, b""))
        return self._prefixes[directory] + name

    def undo(self, actions: list[Action]) -> None:
        for action in actions:
            if not action.node.is_dir:
                continue
            if action.name == "created":
                self.moved.pop(action.node.id, None)  # so that temporary folders do not fill the bookmark
            elif action.old_place and (action.node.id in self.moved or len(self.moved) < MOVED_DIRECTORIES):
                self.moved[action.node.id] = action.old_place
                self._prefixes.clear()

    def undo_since(self, seq: int) -> None:
        """The tree may have changed since the last page. Directories that were undone then are still right."""
        earlier = dict(self.moved)
        newer = list(itertools.islice(self._tables.log_after(seq), _PAGE_ENTRIES))
        for at, entry, _ in reversed(newer):
            self.undo([action for action in actions_of(self._tables, at, entry) if action.node.id not in earlier])

    def _find(self, directory: int) -> Node | None:
        node = self._tables.last_known(directory)
        if node and directory in self.moved:
            return replace(node, links=(self.moved[directory],))
        return node


def read_page(tables: Tables, start: Bookmark, since_ns: int, after: Cursor | None) -> LogPage:
    """With `after`, it reads exactly the changes since that cursor, and does not follow renames."""
    if after and not (tables.knows(after) and tables.has_log_after(after.seq)):
        raise Refused("changes were missed, since the log was collected or recovered; watch again", errno.ESTALE)
    head = tables.head()
    past = _PastPaths(tables, start.moved)
    if start.head_seq:
        past.undo_since(start.head_seq)
    wanted = list(start.paths)
    changes: list[Change] = []
    size_bytes = 0
    first_seq = start.next_seq or head.seq
    for seq in range(first_seq, after.seq if after else 0, -1):
        if first_seq - seq == _PAGE_ENTRIES or len(changes) >= _PAGE_CHANGES or size_bytes >= _PAGE_BYTES:
            return LogPage(head, changes, Bookmark(wanted, seq, head.seq, past.moved))
        entry = tables.log_entry(seq)
        if entry is None or entry.time_ns < since_ns:
            break
        actions = actions_of(tables, seq, entry)
        paths = [past.of(action.place) for action in actions]
        past.undo(actions)
        for action, path in zip(reversed(actions), reversed(paths), strict=True):
            change = Change(
                path=path,
                action=action.name,
                laptop=tables.name_of(entry.laptop),
                time_ns=entry.time_ns,
                kind=_kind_of(action.node),
                old_path=past.of(action.old_place) if action.old_place else None,
            )
            if any(_concerns(change, one) for one in wanted):
                changes.append(change)
                size_bytes += len(change.path) + len(change.old_path or b"")
                if after is None:
                    _follow(change, wanted)
    return LogPage(head, changes, None)


def _concerns(change: Change, path: bytes) -> bool:
    if change.old_path is None:
        return _is_under(change.path, path)
    return any(_is_under(end, path) or _is_under(path, end) for end in (change.path, change.old_path))


def _follow(change: Change, wanted: list[bytes]) -> None:
    """Before this rename, what is wanted had another path."""
    if change.action != "renamed" or change.old_path is None:
        return
    for path in list(wanted):
        if _is_under(path, change.path):
            earlier = change.old_path + path.removeprefix(change.path)
            if earlier not in wanted and len(wanted) < FOLLOWED_PATHS and len(earlier) <= PATH_BYTES:
                wanted.append(earlier)


def _is_under(path: bytes, folder: bytes) -> bool:
    return not folder or path == folder or path.startswith(folder + b"/")


def _kind_of(node: Node) -> str:
    if node.is_file:
        return "file"
    if node.is_dir:
        return "folder"
    return "symlink" if node.target else "special"
