"""A volume's LMDB tables, as seen through one transaction."""

import itertools
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from roamfs.storage import limits
from roamfs.storage.content import manifest
from roamfs.storage.content.packs import LOCATION_BYTES, Location
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Database, Transaction, scan, scan_backwards
from roamfs.storage.tree.model import Cursor, Delta, Extent, Node, Place
from roamfs.storage.tree.records import Record
from roamfs.storage.tree.shared_types import DeviceRecord, Outcome, Turn
from roamfs.storage.volume.history_tables import HISTORY_TABLES, HistoryTables
from roamfs.storage.volume.pack_tables import PackTables
from roamfs.storage.volume.receipts import Receipts

TABLES = ("nodes", "entries", "log", "chunks", "outcomes", "laptops", "facts", "groups", "devices", *HISTORY_TABLES)


class LogEntry(Struct, frozen=True, array_like=True, gc=False):
    """One record and what came of it."""

    stamp: int
    time_ns: int
    laptop: int
    record: Record | None  # None for the start of an epoch, an offer, and a step that a later one has replaced
    delta: Delta
    # The objects that it is the first of its commit to change, as they were. The first release does not say.
    before: tuple[Node, ...] | None = None


class LaptopRecord(Struct, frozen=True, array_like=True):
    id: int
    name: str
    read_only: bool
    credential_hash: bytes
    enrolled_ns: int
    former: int = 0  # its id before it joined again
    original: int = 0  # the laptop whose state folder it began as a copy of


class Upgrade(Struct, frozen=True, array_like=True):
    """How far `storage/maintenance/upgrade.py` has got."""

    last_chunk: bytes | None = None  # None once it has seen them all
    last_seq: int = 0
    end_seq: int = 0  # the last that an earlier release logged

    @property
    def is_done(self) -> bool:
        return self.last_chunk is None and self.last_seq >= self.end_seq


Logged = tuple[int, LogEntry, int]  # with its number, and its size in bytes
STAMP_BITS = 30  # that are new at each commit
_USED = b"used"
_EPOCH = b"epoch"
_ENDED = b"ended"
_UPGRADE = b"upgrade"
_HISTORY_START = b"history start"
_TURN = b"turn/"
_SERIES = b"series/"
_encode = msgspec.msgpack.Encoder().encode
decode_node = msgspec.msgpack.Decoder(Node).decode
decode_log_entry = msgspec.msgpack.Decoder(LogEntry).decode


def chunk_arrival_ns(row: bytes) -> int:
    return from_key(row[LOCATION_BYTES:-8])


class Tables:
    def __init__(self, database: Database, txn: Transaction) -> None:
        tables = database.tables
        self._txn = txn
        self._nodes = tables["nodes"]
        self._entries = tables["entries"]
        self._log = tables["log"]
        self._chunks = tables["chunks"]
        self._outcomes = tables["outcomes"]
        self._laptops = tables["laptops"]
        self._facts = tables["facts"]
        self._groups = tables["groups"]
        self._devices = tables["devices"]
        self._names: dict[int, str] = {}
        self.history = HistoryTables(database, txn)

    @property
    def packs(self) -> PackTables:
        return PackTables(self._txn, self._facts)

    @property
    def receipts(self) -> Receipts:
        return Receipts(self._txn, self._facts, self.history)

    def upgrade(self) -> Upgrade:
        data = self._txn.get(_UPGRADE, db=self._facts)
        return msgspec.msgpack.decode(data, type=Upgrade) if data else Upgrade(b"", 0, self.head().seq)

    def set_upgrade(self, reached: Upgrade) -> None:
        self._txn.put(_UPGRADE, _encode(reached), db=self._facts)

    # The tree: nodes by id, and ids by directory and name.

    def node(self, node_id: int) -> Node | None:
        data = self._txn.get(to_key(node_id), db=self._nodes)
        return decode_node(data) if data else None

    def entry(self, place: Place) -> int:
        return from_key(self._txn.get(to_key(place[0]) + place[1], db=self._entries) or b"")

    def is_empty(self, directory: int) -> bool:
        return next(self.children(directory), None) is None

    def children(self, directory: int, after: bytes = b"") -> Iterator[tuple[bytes, int]]:
        for name, child in scan(self._txn, self._entries, to_key(directory), after + b"\0"):
            yield name, from_key(child)

    def all_nodes(self, after: int = 0) -> Iterator[Node]:
        return (decode_node(data) for _, data in scan(self._txn, self._nodes, b"", to_key(after + 1)))

    def all_entries(self) -> Iterator[tuple[Place, int]]:
        for key, child in scan(self._txn, self._entries, b""):
            yield (from_key(key[:8]), key[8:]), from_key(child)

    def last_known(self, node_id: int) -> Node | None:
        """The node, or else as it was when it was removed."""
        node = self.node(node_id)
        tombstone = None if node else self.history.tombstone(node_id)
        return tombstone.node if tombstone else node

    def used_bytes(self) -> int:
        """The sum of the files' sizes, which is what a quota limits."""
        return int.from_bytes(self._txn.get(_USED, db=self._facts) or b"", "big")

    def set_used_bytes(self, size_bytes: int) -> None:
        self._txn.put(_USED, size_bytes.to_bytes(16, "big"), db=self._facts)

    # File groups: an index of the members' xattrs, by name and rank.

    def members(self, group: str) -> Iterator[int]:
        return (from_key(key[8:]) for key, _ in scan(self._txn, self._groups, group.encode() + b"\0"))

    def groups(self, after: str) -> Iterator[tuple[str, int]]:
        names = (key[:-17] for key, _ in scan(self._txn, self._groups, b"", after.encode() + b"\1"))
        return ((name.decode(), sum(1 for _ in run)) for name, run in itertools.groupby(names))

    def all_group_keys(self) -> Iterator[bytes]:
        return (key for key, _ in scan(self._txn, self._groups, b""))

    # Portable devices. One that has been forgotten is only slower to attach.

    def device(self, device_id: int) -> DeviceRecord | None:
        data = self._txn.get(to_key(device_id), db=self._devices)
        return msgspec.msgpack.decode(data, type=DeviceRecord) if data else None

    def register(self, record: DeviceRecord) -> None:
        if not self.device(record.id) and self._txn.stat(self._devices)["entries"] >= limits.DEVICES:
            self._txn.delete(next(self._txn.cursor(self._devices).iternext(values=False)), db=self._devices)
        self._txn.put(to_key(record.id), _encode(record), db=self._devices)

    # The log.

    def head(self) -> Cursor:
        cursor = self._txn.cursor(self._log)
        epoch = from_key(self._txn.get(_EPOCH, db=self._facts) or b"")
        if not cursor.last():
            return Cursor(0, 0, epoch)
        return Cursor(from_key(cursor.key()), decode_log_entry(cursor.value()).stamp, epoch)

    def ended_epochs(self) -> dict[int, int]:
        """Each with the last of its log numbers that survived."""
        data = self._txn.get(_ENDED, db=self._facts)
        return msgspec.msgpack.decode(data, type=dict[int, int]) if data else {}

    def note_epoch(self, stamp: int) -> None:
        """It begins with the next entry of the log."""
        head = self.head()
        if head.seq:
            self._txn.put(_ENDED, _encode(self.ended_epochs() | {head.epoch: head.seq}), db=self._facts)
        self._txn.put(_EPOCH, to_key(stamp), db=self._facts)

    def log_after(self, seq: int) -> Iterator[Logged]:
        for key, data in scan(self._txn, self._log, b"", to_key(seq + 1)):
            yield from_key(key), decode_log_entry(data), len(data)

    def log_entry(self, seq: int) -> LogEntry | None:
        data = self._txn.get(to_key(seq), db=self._log)
        return decode_log_entry(data) if data else None

    def first_seq(self) -> int:
        return next((from_key(key) for key, _ in scan(self._txn, self._log, b"")), 0)

    def history_start_ns(self) -> int:
        """From when on the tree can be had as it was. The first release did not note how far it had collected."""
        data = self._txn.get(_HISTORY_START, db=self._facts)
        if data:
            return from_key(data)
        return next((entry.time_ns for _, entry, _ in self.log_after(0)), 0)

    def give_up_history_before(self, time_ns: int) -> None:
        self._txn.put(_HISTORY_START, to_key(max(time_ns, self.history_start_ns())), db=self._facts)

    def has_log_after(self, seq: int) -> bool:
        """False once some of it has been collected."""
        cursor = self._txn.cursor(self._log)
        return not cursor.first() or from_key(cursor.key()) <= seq + 1

    def knows(self, cursor: Cursor) -> bool:
        """False if the log has gone back since."""
        head = self.head()
        data = self._txn.get(to_key(cursor.seq), db=self._log)
        if cursor.epoch != head.epoch and cursor.seq > self.ended_epochs().get(cursor.epoch, -1):
            return False
        if data:
            return decode_log_entry(data).stamp == cursor.stamp
        return cursor.seq < head.seq and self._series_at(cursor.seq) in (None, cursor.stamp >> STAMP_BITS)

    def note_stamp(self, seq: int, stamp: int) -> None:
        """The stamps of one opening of the volume share their top bits. Those outlast the log, for `knows`."""
        if self._series_at(seq) != stamp >> STAMP_BITS:
            self._txn.put(_SERIES + to_key(seq), to_key(stamp >> STAMP_BITS), db=self._facts)

    def _series_at(self, seq: int) -> int | None:
        """None for what an earlier release logged, which has to be taken on trust."""
        rows = scan_backwards(self._txn, self._facts, _SERIES)
        return next((from_key(series) for first_seq, series in rows if from_key(first_seq) <= seq), None)

    # Chunks: where each lies, when it came, and how many bytes of a file it stands for.

    def locate(self, chunk_id: bytes) -> Location | None:
        data = self._txn.get(chunk_id, db=self._chunks)
        return Location.decode(data) if data else None

    def has_chunk(self, chunk_id: bytes) -> bool:
        return self._txn.get(chunk_id, db=self._chunks) is not None

    def indexes(self, extents: tuple[Extent, ...]) -> bool:
        """Whether they are there, damaged or not. A page is only ever indexed after all that it names."""
        for extent in extents:
            if extent.chunk:
                data = self._txn.get(extent.chunk, db=self._chunks)
                if data is None or not manifest.fits(extent, from_key(data[-8:])):
                    return False
        return True

    def index(self, chunk_id: bytes, location: Location, covered_bytes: int, now_ns: int) -> None:
        self._txn.put(chunk_id, location.encode() + to_key(now_ns) + to_key(covered_bytes), db=self._chunks)

    def arrival_ns(self, chunk_id: bytes) -> int:
        """-1 if it is not there."""
        row = self._txn.get(chunk_id, db=self._chunks)
        return chunk_arrival_ns(row) if row else -1

    def relocate(self, chunk_id: bytes, location: Location) -> None:
        row = self._txn.get(chunk_id, db=self._chunks) or b""
        self._txn.put(chunk_id, location.encode() + row[LOCATION_BYTES:], db=self._chunks)
        self.packs.require(location)

    def chunk_count(self) -> int:
        return int(self._txn.stat(self._chunks)["entries"])

    def all_chunks(self, after: bytes = b"") -> Iterator[tuple[bytes, Location]]:
        rows = scan(self._txn, self._chunks, b"", after + b"\0")
        return ((chunk_id, Location.decode(data)) for chunk_id, data in rows)

    # Outcomes, by laptop and batch number.

    def outcome(self, laptop: int, batch: int) -> Outcome | None:
        data = self._txn.get(to_key(laptop) + to_key(batch), db=self._outcomes)
        return msgspec.msgpack.decode(data, type=Outcome) if data else None

    def keep_outcome(self, laptop: int, batch: int, outcome: Outcome, settled: int) -> None:
        prefix = to_key(laptop)
        last_settled = prefix + to_key(settled)
        cursor = self._txn.cursor(self._outcomes)
        while cursor.set_range(prefix) and cursor.key() <= last_settled:
            cursor.delete()
        self._txn.put(prefix + to_key(batch), _encode(outcome), db=self._outcomes)

    # Laptops. A laptop's id is the number of its invite, which is what makes an invite single-use.

    def laptop(self, laptop_id: int) -> LaptopRecord | None:
        data = self._txn.get(to_key(laptop_id), db=self._laptops)
        return msgspec.msgpack.decode(data, type=LaptopRecord) if data else None

    def name_of(self, laptop_id: int) -> str:
        if laptop_id not in self._names:
            laptop = self.laptop(laptop_id)
            self._names[laptop_id] = laptop.name if laptop else ""
        return self._names[laptop_id]

    def laptops(self) -> Iterator[LaptopRecord]:
        return (msgspec.msgpack.decode(data, type=LaptopRecord) for _, data in scan(self._txn, self._laptops, b""))

    def enrol(self, laptop: LaptopRecord) -> None:
        """One that goes on from another keeps its outcomes, since it may send the same batches again."""
        before = laptop.former or laptop.original
        if self._txn.put(to_key(laptop.id), _encode(laptop), db=self._laptops, overwrite=False) and before:
            for number, data in list(scan(self._txn, self._outcomes, to_key(before))):
                self._txn.put(to_key(laptop.id) + number, data, db=self._outcomes)

    def last_turn(self, laptop: int) -> Turn | None:
        data = self._txn.get(_TURN + to_key(laptop), db=self._facts)
        return msgspec.msgpack.decode(data, type=Turn) if data else None

    def take_turn(self, laptop: int, turn: Turn) -> None:
        """Unless a copy of its folder has been quicker."""
        if turn.follows(self.last_turn(laptop)):
            self._txn.put(_TURN + to_key(laptop), _encode(Turn(turn.number, turn.token)), db=self._facts)
