"""The tree as it was when a folder and a volume were last equal, in memory and in a file of changes.

A change is written down just before it is made, with a way to tell afterwards whether it was: the number that it gets
in the laptop's journal, or the inode that it puts at a path. A mark says that all before it was made and is durable. So
a crash at any moment leaves a baseline that matches both sides, and nothing is done twice.
"""

import contextlib
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from roamfs.storage.bridge.entries import BaselineEntry, Facts, Stamp, split
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.ids import ROOT
from roamfs.storage.io.disk import AppendFile, Disk
from roamfs.storage.io.framing import bodies, framed, is_stump
from roamfs.storage.tree.model import MALFORMED, Cursor

MAGIC = b"roamfs bridge 1\n"
_LEAST_CHANGES = 10_000  # before the file is worth rewriting


class BaselineChange(Struct, frozen=True, array_like=True, gc=False, tag=1):
    path: bytes
    facts: Facts | None = None  # None removes it, unless it has been moved here
    source: bytes | None = None
    seq: int = 0
    inode: int | None = None


class _Listing(Struct, frozen=True, array_like=True, tag=2):
    path: bytes
    children: dict[bytes, Facts]


class BridgeIdentity(Struct, frozen=True, array_like=True, tag=4):
    """Of the folder."""

    bridge: str
    token: bytes = b""  # as in its marker, and new with each baseline
    generation: int = 0  # 0 if it has no marker
    root: tuple[int, int] | None = None  # the file system and inode of one that cannot take a marker
    is_advancing: bool = False  # the marker may have the next generation already


class Mark(Struct, frozen=True, array_like=True, tag=3):
    epoch: int | None = None
    cursor: Cursor | None = None  # if the folder had all that the volume did, at this point of its log
    refused_through_ns: int = 0  # the server's refusals up to here have been dealt with


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(BaselineChange | _Listing | Mark | BridgeIdentity).decode


class Baseline:
    def __init__(self, disk: Disk, path: Path, new_id: str, *, afresh: bool = False) -> None:
        self.identity = BridgeIdentity(new_id)
        self.mark = Mark()
        self.unproven = list[BaselineChange]()
        self.has_changed = False  # since the last mark
        self._disk = disk
        self._path = path
        self._changes = 0
        self._empty()
        try:
            self._file = AppendFile(disk, path, "baseline", self._load(path.read_bytes()))
        except (FileNotFoundError, Damaged) as error:
            if isinstance(error, Damaged) and not afresh:
                raise
            self._empty()
            self._file = self._rewritten()

    def at(self, path: bytes) -> BaselineEntry | None:
        entry: BaselineEntry | None = self.root
        for name in path.split(b"/") if path else ():
            entry = entry and entry.children.get(name)
        return entry

    def holds(self, entry: BaselineEntry) -> bool:
        return self.at(entry.path) is entry

    def prove(self, was_made: Callable[[BaselineChange], bool]) -> None:
        """Takes in those changes since the last mark that were made."""
        for change in [change for change in self.unproven if was_made(change)]:
            self._apply(change)
        self.unproven = []
        self._rewrite()

    @contextlib.contextmanager
    def changing(self, change: BaselineChange) -> Iterator[None]:
        """Around the making of it, one at a time. If that is cancelled, only a later `prove` can tell."""
        before_bytes = self._file.size
        self._file.append(framed(_encode(change)))
        try:
            yield
        except Exception:
            self._file.cut_to(before_bytes)
            raise
        self._apply(change)
        self._changes += 1
        self.has_changed = True

    def note(self, change: BaselineChange) -> None:
        with self.changing(change):
            pass

    def set_identity(self, identity: BridgeIdentity) -> None:
        self._file.append(framed(_encode(identity)))
        self._disk.sync(self._path, "baseline")
        self.identity = identity
        self._changes += 1

    def set_mark(self, mark: Mark) -> None:
        if self.has_changed or mark != self.mark:
            self._file.append(framed(_encode(mark)))
            self._disk.sync(self._path, "baseline")
            self.mark = mark
            self.has_changed = False
        if self._changes > max(len(self.by_node), _LEAST_CHANGES):
            self._rewrite()

    def forget(self) -> None:
        self.identity = BridgeIdentity(self.identity.bridge)
        self.mark = Mark()
        self.unproven = []
        self._empty()
        self._rewrite()

    def close(self) -> None:
        self._file.close()

    def _empty(self) -> None:
        self.root = BaselineEntry(
            None, b"", Facts(Stamp(inode=0, ctime_ns=0, mtime_ns=0, size_bytes=0, mode=stat.S_IFDIR), ROOT)
        )
        self.by_node = {ROOT: self.root}  # one of them, for a file with several names
        self.files = 0

    def _load(self, data: bytes) -> int:
        """Returns how much of it is whole."""
        if not data.startswith(MAGIC) and data.startswith(MAGIC[:-2]):
            raise Invalid(f"{self._path} is from a later roamfs; upgrade this one")
        data = data.removeprefix(MAGIC)
        end = 0
        is_marked = False
        damaged = Damaged(f"{self._path} is damaged; pass --afresh to merge the two sides again, deleting nothing")
        for body, end in bodies(data):  # noqa: B007 - the last is wanted
            try:
                item = _decode(body)
            except MALFORMED:
                raise damaged from None
            if isinstance(item, BaselineChange):
                self.unproven.append(item)
                self._changes += 1
            elif isinstance(item, BridgeIdentity):
                self.identity = item
            elif isinstance(item, Mark):
                for change in self.unproven:
                    self._apply(change)
                self.mark = item
                self.unproven = []
                is_marked = True
            elif directory := self.at(item.path):
                for name, facts in item.children.items():
                    self._attach(BaselineEntry(directory, name, facts))
        if not is_marked or not is_stump(data[end:]):
            raise damaged
        return len(MAGIC) + end

    def _rewrite(self) -> None:
        old = self._file
        self._file = self._rewritten()
        self._changes = 0
        old.close()

    def _rewritten(self) -> AppendFile:
        listings = (
            _Listing(entry.path, {name: child.facts for name, child in entry.children.items()})
            for entry in self.root.family()
            if entry.children
        )
        data = b"".join([MAGIC, *(framed(_encode(item)) for item in (self.identity, *listings, self.mark))])
        self._disk.replace_file(self._path, data, "baseline")
        return AppendFile(self._disk, self._path, "baseline", len(data))

    def _apply(self, change: BaselineChange) -> None:
        parent_path, name = split(change.path)
        parent = self.at(parent_path)
        moved = None if change.source is None else self.at(change.source)
        if not (parent and parent.is_dir) or (change.source is not None and not (moved and moved.parent)):
            return  # it follows from a change that was not made
        old = parent.children.get(name)
        if old and not moved and change.facts and old.is_dir == change.facts.stamp.is_dir:
            self._unindex(old)
            old.facts = change.facts
            self.by_node[change.facts.node] = old
            return
        for entry in parent.children.pop(name).family() if old else ():
            self._unindex(entry)
            self.files -= not entry.is_dir
        if moved and moved.parent:
            del moved.parent.children[moved.name]
            moved.parent = parent
            moved.name = name
            moved.facts = change.facts or moved.facts
            parent.children[name] = moved
        elif change.facts:
            self._attach(BaselineEntry(parent, name, change.facts))

    def _attach(self, entry: BaselineEntry) -> None:
        assert entry.parent
        entry.parent.children[entry.name] = entry
        self.by_node[entry.facts.node] = entry
        self.files += not entry.is_dir

    def _unindex(self, entry: BaselineEntry) -> None:
        if self.by_node.get(entry.facts.node) is entry:
            del self.by_node[entry.facts.node]
