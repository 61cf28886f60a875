"""A volume's LMDB tables, as seen through one transaction."""

import itertools
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from roamfs.storage import manifest
from roamfs.storage.conflicts import Conflict
from roamfs.storage.database import Database, Transaction, scan
from roamfs.storage.ids import NOTHING, from_key, to_key
from roamfs.storage.model import Count, Cursor, Delta, Extent, Node, Place
from roamfs.storage.packs import Location
from roamfs.storage.records import Record

TABLES = ("nodes", "entries", "log", "chunks", "outcomes", "copies", "laptops", "removed")


class LogEntry(Struct, frozen=True, array_like=True, gc=False):
    """One record and what came of it. A rejected record stays here, whole."""

    stamp: int
    time_ns: int
    laptop: int
    record: Record | None  # None for the making of the volume
    delta: Delta
    conflict: Conflict | None = None


class Outcome(Struct, frozen=True, array_like=True):
    """The result of a batch, kept until its laptop has made it durable."""

    token: Count
    seq: Count
    conflicts: tuple[Conflict, ...]


class Laptop(Struct, frozen=True, array_like=True):
    id: int
    name: str
    read_only: bool
    credential_hash: bytes
    enrolled_ns: int


_encode = msgspec.msgpack.encode
_decode_node = msgspec.msgpack.Decoder(Node).decode
_decode_log_entry = msgspec.msgpack.Decoder(LogEntry).decode


class Tables:
    def __init__(self, database: Database, txn: Transaction) -> None:
        self._txn = txn
        (
            self._nodes,
            self._entries,
            self._log,
            self._chunks,
            self._outcomes,
            self._copies,
            self._laptops,
            self._removed,
        ) = (database.tables[name] for name in TABLES)

    # The tree: nodes by id, and ids by directory and name.

    def node(self, node_id: int) -> Node | None:
        data = self._txn.get(to_key(node_id), db=self._nodes)
        return _decode_node(data) if data else None

    def entry(self, place: Place) -> int:
        return from_key(self._txn.get(to_key(place[0]) + place[1], db=self._entries) or b"")

    def is_empty(self, directory: int) -> bool:
        return next(self.children(directory), None) is None

    def children(self, directory: int, after: bytes = b"") -> Iterator[tuple[bytes, int]]:
        for name, child in scan(self._txn, self._entries, to_key(directory), after + b"\0"):
            yield name, from_key(child)

    def all_nodes(self) -> Iterator[Node]:
        return (_decode_node(data) for _, data in scan(self._txn, self._nodes, b""))

    def all_entries(self) -> Iterator[tuple[Place, int]]:
        for key, child in scan(self._txn, self._entries, b""):
            yield (from_key(key[:8]), key[8:]), from_key(child)

    def copy_holding(self, version: int) -> int:
        return from_key(self._txn.get(to_key(version), db=self._copies) or b"")

    def removed(self, node_id: int) -> Node | None:
        seq = self._txn.get(to_key(node_id), db=self._removed)
        data = self._txn.get(seq, db=self._log) if seq else None
        return next(node for node in _decode_log_entry(data).delta.nodes if node.id == node_id) if data else None

    def note_copy(self, base: int, version: int, copy: int) -> None:
        self._txn.delete(to_key(base), db=self._copies)
        self._txn.put(to_key(version), to_key(copy), db=self._copies)

    # The log.

    def head(self) -> Cursor:
        cursor = self._txn.cursor(self._log)
        return (
            Cursor(from_key(cursor.key()), _decode_log_entry(cursor.value()).stamp) if cursor.last() else Cursor(0, 0)
        )

    def log_after(self, seq: int) -> Iterator[tuple[int, LogEntry, int]]:
        """Entries with their numbers and their sizes in bytes."""
        for key, data in scan(self._txn, self._log, b"", to_key(seq + 1)):
            yield from_key(key), _decode_log_entry(data), len(data)

    def knows(self, cursor: Cursor) -> bool:
        data = self._txn.get(to_key(cursor.seq), db=self._log)
        return data is not None and _decode_log_entry(data).stamp == cursor.stamp

    def append(self, seq: int, entry: LogEntry) -> None:
        """Log a change and make it in the tree."""
        txn = self._txn
        txn.put(to_key(seq), _encode(entry), db=self._log, append=True)
        for node in entry.delta.nodes:
            if node.links:
                txn.put(to_key(node.id), _encode(node), db=self._nodes)
            else:
                txn.delete(to_key(node.id), db=self._nodes)
                if node.content is not None:
                    txn.put(to_key(node.id), to_key(seq), db=self._removed)
        for directory, name, child in entry.delta.entries:
            if child == NOTHING:
                txn.delete(to_key(directory) + name, db=self._entries)
            else:
                txn.put(to_key(directory) + name, to_key(child), db=self._entries)

    # Chunks: where each lies, and how many bytes of a file it stands for.

    def locate(self, chunk_id: bytes) -> Location | None:
        data = self._txn.get(chunk_id, db=self._chunks)
        return Location.decode(data) if data else None

    def holds(self, extents: tuple[Extent, ...]) -> bool:
        """Whether these can be read. A page is only ever indexed after all that it names."""
        for extent in extents:
            if extent.chunk:
                data = self._txn.get(extent.chunk, db=self._chunks)
                if data is None or not manifest.fits(extent, from_key(data[-8:])):
                    return False
        return True

    def index(self, chunk_id: bytes, location: Location, covered_bytes: int) -> None:
        self._txn.put(chunk_id, location.encode() + to_key(covered_bytes), db=self._chunks)

    def all_chunks(self) -> Iterator[tuple[bytes, Location]]:
        return ((chunk_id, Location.decode(data)) for chunk_id, data in scan(self._txn, self._chunks, b""))

    # Outcomes, by laptop and batch number.

    def outcome(self, laptop: int, batch: int) -> Outcome | None:
        data = self._txn.get(to_key(laptop) + to_key(batch), db=self._outcomes)
        return msgspec.msgpack.decode(data, type=Outcome) if data else None

    def keep_outcome(self, laptop: int, batch: int, outcome: Outcome, settled: int) -> None:
        prefix, last = to_key(laptop), to_key(settled)
        numbers = (key for key, _ in scan(self._txn, self._outcomes, prefix))
        for number in list(itertools.takewhile(lambda key: key <= last, numbers)):
            self._txn.delete(prefix + number, db=self._outcomes)
        self._txn.put(prefix + to_key(batch), _encode(outcome), db=self._outcomes)

    # Laptops. A laptop's id is the number of its invite, which is what makes an invite single-use.

    def laptop(self, laptop_id: int) -> Laptop | None:
        data = self._txn.get(to_key(laptop_id), db=self._laptops)
        return msgspec.msgpack.decode(data, type=Laptop) if data else None

    def enrol(self, laptop: Laptop) -> None:
        self._txn.put(to_key(laptop.id), _encode(laptop), db=self._laptops, overwrite=False)
