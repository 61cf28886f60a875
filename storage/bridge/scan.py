"""Compares a folder with the baseline, by stamps alone. What cannot be looked at never counts as gone."""

import contextlib
import errno
import os
import stat
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from roamfs.storage.bridge.baseline import Baseline
from roamfs.storage.bridge.entries import BaselineEntry, Stamp, join, split, stamp_of
from roamfs.storage.bridge.folder import OWN_PREFIX, Folder, cause_of, is_fault, is_overtaken, stamp_at, through
from roamfs.storage.bridge.ignored import FolderRules
from roamfs.storage.bridge.writer import temporary_prefix

DEEPEST = 256
_KINDS = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK
_OPEN_AND_REMOVED = b".nfs0000", b".fuse_hidden"


@dataclass
class FolderScan:
    found: dict[bytes, Stamp] = field(default_factory=dict)  # new or different, parents first
    gone: list[BaselineEntry] = field(default_factory=list)  # each with all under it
    skipped: dict[bytes, str] = field(default_factory=dict)
    special: list[bytes] = field(default_factory=list)  # which hold no data
    scanned: set[bytes] = field(default_factory=set)
    unsteady: set[bytes] = field(default_factory=set)  # directories to scan again
    unsure: dict[bytes, str] = field(default_factory=dict)  # neither seen nor known to be gone, each with why
    ignored: set[bytes] = field(default_factory=set)  # local-only, each with all under it

    def leave_out_holders(self, baseline: Baseline) -> None:
        """New directories that hold only what is ignored. Else one that was removed from the volume would come back."""
        holding = {split(path)[0] for path in self.ignored}
        filled = {split(path)[0] for path in (*self.skipped, *self.unsure)}
        for path in reversed(list(self.found)) if holding else ():
            if path in holding and path not in filled and not baseline.at(path):
                del self.found[path]
                self.ignored.add(path)
                holding.add(split(path)[0])
            else:
                filled.add(split(path)[0])


def is_reserved(name: bytes) -> bool:
    return name.startswith((OWN_PREFIX, *_OPEN_AND_REMOVED))


def survey(
    folder: Folder, baseline: Baseline, scope: Collection[bytes] | None, watch: Callable[[int, bytes], None]
) -> FolderScan:
    """Of the directories in the scope and what is new under them, or of all. It removes leftover temporary files."""
    seen = FolderScan()
    rules = FolderRules(folder)
    leftover = temporary_prefix(baseline.identity.bridge)
    waiting = [(path, scope is None) for path in sorted({_known(baseline, p) for p in scope or [b""]}, reverse=True)]
    while waiting:
        path, is_deep = waiting.pop()
        if path in seen.scanned:
            continue
        try:
            with folder.directory(path) as fd:
                watch(fd, path)
                inner = _scan(folder, fd, path, baseline.at(path), leftover, rules, seen)
        except OSError as error:
            if is_fault(error) or not path:
                raise
            if error.errno == errno.EXDEV:
                seen.found.pop(path, None)
            if is_overtaken(error):
                seen.unsure[path] = "it is still changing"
            else:
                seen.skipped[path] = cause_of(error)
            continue
        seen.scanned.add(path)
        waiting += ((child, True) for child, is_known in reversed(inner) if is_deep or not is_known)
    return seen


def _known(baseline: Baseline, path: bytes) -> bytes:
    while not ((entry := baseline.at(path)) and entry.is_dir):
        path = split(path)[0]
    return path


def _scan(
    folder: Folder,
    fd: int,
    path: bytes,
    entry: BaselineEntry | None,
    leftover: bytes,
    rules: FolderRules,
    seen: FolderScan,
) -> list[tuple[bytes, bool]]:
    """Returns the directories in it, each with whether it is the one that the baseline has there."""
    known = entry.children if entry else {}
    inner = []
    present = set()
    if path and entry and entry.is_dir and (own := stamp_of(os.fstat(fd))) != entry.facts.stamp:
        seen.found[path] = own
    listed = set(os.listdir(through(fd)))  # noqa: PTH208 - bytes
    for name in _unlisted(fd, known.keys() - listed, listed - known.keys()):
        present.add(name)
        seen.unsure[join(path, name)] = "it exists, but its directory's listing leaves it out"
    for name in sorted(listed):
        try:
            status = os.stat(name, dir_fd=fd, follow_symlinks=False)
        except FileNotFoundError:
            if not is_reserved(name):
                present.add(name)
                seen.unsure[join(path, name)] = "it is listed, but cannot be found by its name"
            continue
        folder.progress += 1
        child = known.get(name)
        plain = status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_mode
        if child and child.facts.stamp == plain and not child.facts.is_doubtful:
            present.add(name)
            continue
        stamp = stamp_of(status)
        inside = join(path, name)
        if is_reserved(name):
            with contextlib.suppress(OSError):
                if name.startswith(leftover):
                    with folder.writable(fd):
                        os.unlink(name, dir_fd=fd)
        elif not (child and child.facts.stamp.kind == stamp.kind) and rules.of(path).matches(name, is_dir=stamp.is_dir):
            seen.ignored.add(inside)
        elif stamp.is_dir and path.count(b"/") >= DEEPEST:
            present.add(name)
            seen.skipped[inside] = "it lies too deep"
        elif stamp.kind not in _KINDS:
            seen.special.append(inside)
        else:
            if child and child.facts.stamp.kind == stamp.kind:
                present.add(name)
            if not child or child.facts.stamp != stamp or child.facts.is_doubtful:
                seen.found[inside] = stamp
            if stamp.is_dir:
                inner.append((inside, bool(child and child.is_dir and child.facts.stamp.inode == stamp.inode)))
    seen.gone += (child for name, child in known.items() if name not in present)
    return inner


def _unlisted(fd: int, missing: Collection[bytes], new: Collection[bytes]) -> list[bytes]:
    """Those that exist all the same: a share may end a listing early, and report no error."""
    found = [name for name in missing if stamp_at(fd, name)]
    # Where case is ignored, a file that was renamed to another spelling still answers to the old one.
    respelt = set(map(_folded, new)) if found else set()
    return [name for name in found if _folded(name) not in respelt]


def _folded(name: bytes) -> str:
    return unicodedata.normalize("NFD", os.fsdecode(name).casefold())
