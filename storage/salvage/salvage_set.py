"""What one set in `salvage/` holds: files, other changes, and data that nothing names.

A `journal-*` set is a copy of a damaged journal. A `cache-*` set has `journal/` and `cache/`, as they were when the
server went back to an earlier state. Any part of either may be missing or damaged.
"""

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from roamfs.storage.content import chunks
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.journal.items import Draft, Entry, Item, SegmentHead
from roamfs.storage.journal.reading import JournalReading
from roamfs.storage.salvage.data import add_chunks_under
from roamfs.storage.salvage.names import CachedNames, Find, path_of
from roamfs.storage.salvage.pack_search import PackSearch, Stored
from roamfs.storage.tree.model import Manifest, Node, Place, size_of
from roamfs.storage.tree.records import Create, Exchange, Link, Record, Remove, Rename, SetAttr, SetXattr, Store


@dataclass(frozen=True)
class SalvagedFile:
    path: bytes
    content: Manifest | None  # None if the item that said what it holds is lost
    mode: int
    mtime_ns: int
    holes_are_missing: bool = False
    earlier: "SalvagedFile | None" = None  # the unsent version before this one

    @property
    def size_bytes(self) -> int:
        return size_of(self.content or ())


@dataclass(frozen=True)
class Change:
    """One that is not a file's content."""

    action: str
    path: bytes
    detail: str = ""


class SalvageSet:
    def __init__(self, path: Path, find_elsewhere: Find) -> None:
        self.path = path
        self.is_cache = path.name.startswith("cache-")
        self.files: list[SalvagedFile] = []
        self.changes: list[Change] = []
        self.names_only = 0  # files of a cache that had none of their content
        journal = path / "journal" if self.is_cache else path
        self._staged = PackSearch(journal)
        self._packs = [self._staged, *(cached_packs(path / "cache") if self.is_cache else ())]
        self._reading = JournalReading(journal)
        self._find_elsewhere = find_elsewhere
        self._nodes: dict[int, Node] = {}  # each as it last was while it had a name
        self._named_chunks: set[bytes] = set()
        self._stored_nodes: set[int] = set()
        self._failures: list[OSError] = []
        cached = self._read_cache() if self.is_cache else []
        self._read_journal()
        self._add_cached_files(cached)

    @property
    def damaged_journal_bytes(self) -> int:
        return self._reading.damaged_bytes

    def problems(self) -> list[str]:
        """Parts that could not be read, so far."""
        in_packs = [error for search in self._packs for error in search.failures.values()]
        return [describe(error) for error in (*self._failures, *self._reading.failures, *in_packs)]

    def read(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        found: dict[bytes, Buffer] = {}
        for search in self._packs:
            found |= search.read([chunk for chunk in wanted if chunk not in found])
        return found

    def loose_runs(self) -> Iterator[list[Stored]]:
        """Data that no readable item names, or that fails its hash. Neighbours are likely to be of one file."""
        searches = self._packs if self._failures else [self._staged]  # a cache without its names is all unnamed
        for search in searches:
            run: list[Stored] = []
            for stored in search.contents():
                if chunks.level_of(stored.chunk):
                    continue
                is_named = stored.chunk in self._named_chunks
                if is_named and self.read([stored.chunk]):
                    continue
                if run and (is_named or not _continues(run[-1], stored)):
                    yield run
                    run = []
                run.append(stored)
            if run:
                yield run

    def _read_cache(self) -> list[Node]:
        with contextlib.closing(CachedNames(self.path / "cache")) as names:
            try:
                for node in names.nodes():
                    self._nodes[node.id] = node
            except OSError as error:
                self._failures.append(error)
        return [node for node in self._nodes.values() if node.is_file and node.links]

    def _add_cached_files(self, cached: list[Node]) -> None:
        for node in cached:
            top = [extent.chunk for extent in node.content or () if extent.chunk]
            is_here = any(search.holds(chunk) for search in self._packs for chunk in top)
            if node.content is None or (top and not is_here):
                self.names_only += 1
                continue
            add_chunks_under(node.content, self.read, self._named_chunks)
            for place in node.links:
                self.files.append(SalvagedFile(self._path(place), node.content, node.mode, node.mtime_ns))

    def _read_journal(self) -> None:
        changes: dict[int, Change | None] = {}
        try:
            for item in self._reading.items():
                self._learn(item)
                if isinstance(item, Entry):  # now, while the paths are as the change saw them
                    changes[item.seq] = self._change_of(item.record)
        except OSError as error:
            self._failures.append(error)
        self.changes = [change for seq in self._reading.entries if (change := changes[seq])]

        records = [entry.record for entry in self._reading.entries.values()]
        stores = [record for record in records if isinstance(record, Store)]
        stores += [draft.store for draft in self._reading.drafts.values() if not draft.blank]
        latest: dict[int, SalvagedFile] = {}  # by version
        for store in stores:
            node = self._nodes.get(store.node)
            latest[store.version] = SalvagedFile(
                path=self._path_of_node(store.node, store.place),
                content=store.content,
                mode=node.mode if node else store.mode,
                mtime_ns=node.mtime_ns if node and node.version == store.version else store.mtime_ns,
                holes_are_missing=store.incomplete,
                earlier=latest.pop(store.base, None),
            )
        self.files = list(reversed(latest.values()))  # so that of two with one path, the later gets it
        for record in records:
            if isinstance(record, Create) and stat.S_ISREG(record.mode) and record.node not in self._stored_nodes:
                path = self._path_of_node(record.node, record.place)
                self.files.append(SalvagedFile(path, () if record.version else None, record.mode, record.time_ns))

    def _learn(self, item: Item) -> None:
        stores = []
        if isinstance(item, Entry):
            self._nodes |= {node.id: node for node in item.delta.nodes if node.links}
            stores = [item.record] if isinstance(item.record, Store) else []
        elif isinstance(item, Draft | SegmentHead):
            drafts = item.drafts if isinstance(item, SegmentHead) else (item,)
            stores = [draft.store for draft in drafts if not draft.blank]
        for store in stores:
            self._stored_nodes.add(store.node)
            add_chunks_under(store.content, self.read, self._named_chunks)

    def _change_of(self, record: Record) -> Change | None:
        match record:
            case Create() if stat.S_ISDIR(record.mode):
                return Change("mkdir", self._path(record.place))
            case Create() if stat.S_ISLNK(record.mode):
                return Change("symlink", self._path(record.place), f"to {os.fsdecode(record.target)}")
            case Create() if not stat.S_ISREG(record.mode):
                return Change("mknod", self._path(record.place))
            case Link():
                return Change("link", self._path(record.place), f"to {os.fsdecode(self._path_of_node(record.node))}")
            case Remove():
                return Change("remove", self._path(record.place))
            case Rename():
                return Change("rename", self._path(record.source), f"to {os.fsdecode(self._path(record.place))}")
            case Exchange():
                other = os.fsdecode(self._path(record.other_place))
                return Change("exchange", self._path(record.place), f"with {other}")
            case SetAttr():
                return Change("setattr", self._path_of_node(record.node), _attributes_in(record))
            case SetXattr():
                action = "removexattr" if record.value is None else "setxattr"
                return Change(action, self._path_of_node(record.node), os.fsdecode(record.name))
        return None

    def _find(self, node: int) -> Node | None:
        return self._nodes.get(node) or self._find_elsewhere(node)

    def _path(self, place: Place) -> bytes:
        return path_of(self._find, place)

    def _path_of_node(self, node_id: int, otherwise: Place | None = None) -> bytes:
        node = self._nodes.get(node_id)
        place = node.links[0] if node and node.links else otherwise
        return self._path(place) if place else b"unknown-file-%x" % node_id


def cached_packs(cache: Path) -> list[PackSearch]:
    return [PackSearch(cache / "chunks"), PackSearch(cache / "pinned")]


def _continues(before: Stored, stored: Stored) -> bool:
    """Only the last chunk of a file is shorter than the chunker's least."""
    gap_bytes = stored.offset - before.offset - before.length
    is_next = stored.path == before.path and gap_bytes <= 2 * chunks.ID_BYTES
    return is_next and before.length > chunks.SMALLEST_BYTES


def _attributes_in(record: SetAttr) -> str:
    words = [] if record.mode is None else [f"mode {stat.S_IMODE(record.mode):o}"]
    if record.uid is not None:
        words.append(f"owner {record.uid}")
    if record.gid is not None:
        words.append(f"group {record.gid}")
    if record.atime_ns is not None or record.mtime_ns is not None:
        words.append("times")
    if record.sharing is not None:
        words.append(f"sharing {record.sharing.name.lower()}")
    return ", ".join(words)
