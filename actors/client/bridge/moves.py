"""Works out from inode numbers what has been moved in the folder, and in which order to do the same in the volume."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from roamfs.storage.bridge.baseline import Baseline
from roamfs.storage.bridge.entries import BaselineEntry, Stamp, aside_name, is_within, join, split
from roamfs.storage.bridge.scan import FolderScan

_PATIENT_ROUNDS = 3


class Arrival(NamedTuple):
    path: bytes
    parent: BaselineEntry
    source: BaselineEntry | None  # None for a new directory


class Moves:
    """Whatever this leaves out is carried as a deletion and a new file, which is slower and never wrong."""

    def __init__(self, baseline: Baseline, seen: FolderScan, is_steady: Callable[[bytes], bool]) -> None:
        self._baseline = baseline
        self._seen = seen
        self._is_steady = is_steady
        there = ((baseline.at(path), stamp) for path, stamp in seen.found.items())
        replaced = {old: stamp for old, stamp in there if old and old.facts.stamp.inode != stamp.inode}
        self._left = {one.facts.stamp.inode: one for entry in (*seen.gone, *replaced) for one in entry.family()}
        self._distrust_renumbered(replaced)
        self._leaving = {
            source
            for path, stamp in seen.found.items()
            if (source := self._source(path, stamp)) and source.path != path
        }

    def arrivals(self) -> Iterator[Arrival]:
        """Each is to be carried out, in the baseline too, before the next is asked for."""
        todo = self._seen.found
        for number in range(_PATIENT_ROUNDS + 2):
            blocked: dict[bytes, Stamp] = {}
            for path, stamp in todo.items():
                old = self._baseline.at(path)
                parent = self._baseline.at(split(path)[0])
                if split(path)[0] in blocked or not (parent and parent.is_dir):
                    blocked[path] = stamp
                    continue
                if old and (old.facts.stamp.inode, old.facts.stamp.kind) == (stamp.inode, stamp.kind):
                    continue
                source = self._source(path, stamp)
                if not stamp.is_dir and not (source and self._may_move(source, path, old)):
                    continue
                if old in self._leaving and old and number < _PATIENT_ROUNDS:
                    blocked[path] = stamp
                    continue
                if old in self._leaving and old:  # as in a swap
                    yield Arrival(join(split(path)[0], aside_name(old)), parent, old)
                    old = self._baseline.at(path)
                if not old or not (old.is_dir or stamp.is_dir):
                    source = source if source and not is_within(path, source.path) else None
                    yield Arrival(path, parent, source)
                    self._leaving.discard(source)
                    self._left.pop(stamp.inode, None)
            todo = blocked

    def _distrust_renumbered(self, replaced: dict[BaselineEntry, Stamp]) -> None:
        """Some file systems number their inodes afresh at each mount. Unlike a rename, that leaves a file's ctime."""
        same = {old: stamp for old, stamp in replaced.items() if not old.is_dir and old.facts.stamp[1:] == stamp[1:]}
        if not all(self._source(old.path, stamp) for old, stamp in same.items()):  # no swap of directories explains it
            self._left.clear()
        for old, stamp in same.items():
            self._left.pop(old.facts.stamp.inode, None)
            self._left.pop(stamp.inode, None)

    def _may_move(self, source: BaselineEntry, path: bytes, old: BaselineEntry | None) -> bool:
        """An editor's backup waits for the file that takes its name, so that nobody sees that name empty."""
        return self._is_steady(path) or not (source.path in self._seen.found or old in self._leaving)

    def _source(self, path: bytes, stamp: Stamp) -> BaselineEntry | None:
        """An inode number alone proves nothing: it is used again as soon as it is free."""
        source = self._left.get(stamp.inode)
        if not source or source.facts.stamp.kind != stamp.kind or not self._baseline.holds(source):
            return None
        before = source.facts.stamp
        children = ((self._seen.found.get(join(path, name)), one.facts.stamp) for name, one in source.children.items())
        has_same_child = any(now and (now.inode, now.mtime_ns) == (then.inode, then.mtime_ns) for now, then in children)
        return source if has_same_child or (before.mtime_ns, before.size_bytes) == stamp[2:4] else None
