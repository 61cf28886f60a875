"""What to fetch of a git repository that is in use.

Git's files are of use only together: a branch that is newer than the objects at hand breaks every command.
"""

import itertools
from collections import deque
from collections.abc import Iterator

from roamfs.storage import limits
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node

_GIT = b".git"
_OBJECTS = b"objects"
_MOST_FILES = 20_000
_SMALL_FILE_BYTES = 256 * limits.KIB
_WORK_TREE_BYTES = 16 * limits.MIB


def git_folder_of(names: NameCache, directory: int) -> Node | None:
    """The `.git` that the directory is, or is in."""
    for _ in range(limits.TREE_DEPTH):
        node = names.node(directory)
        if directory == ROOT or not (node and node.links):
            break
        directory, name = node.links[0]
        if name == _GIT:
            return node
    return None


def git_files(names: NameCache, git: Node) -> tuple[list[Node], list[Node]] | None:
    """The objects, and the files that refer to them. None if there are too many."""
    objects = list(itertools.islice(_files_under(names, names.entry((git.id, _OBJECTS)) or 0), _MOST_FILES))
    others = list(itertools.islice(_files_under(names, git.id, but_for=_OBJECTS), _MOST_FILES))
    return (objects, others) if len(objects) + len(others) < _MOST_FILES else None


def small_work_files(names: NameCache, git: Node) -> list[Node]:
    """Those nearest the top. `git status` reads the ignore files, and any whose times it doubts."""
    found = []
    size_bytes = 0
    for node in itertools.islice(_files_under(names, git.links[0][0], but_for=_GIT), _MOST_FILES):
        if node.size <= _SMALL_FILE_BYTES and size_bytes + node.size <= _WORK_TREE_BYTES:
            found.append(node)
            size_bytes += node.size
    return found


def _files_under(names: NameCache, top: int, but_for: bytes = b"") -> Iterator[Node]:
    waiting = deque([top])
    while waiting:
        for name, child_id in sorted(names.children(waiting.popleft()).items()):
            child = names.node(child_id) if name != but_for else None
            if child and child.is_dir:
                waiting.append(child.id)
            elif child and child.content:
                yield child
