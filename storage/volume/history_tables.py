"""A volume's tables about its past, as seen through one transaction: versions, old names, notes, and more.

Tombstones are stored in the table `graves`, and conflicts in `clashes`.
"""

import itertools
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from roamfs.storage.conflicts.model import ConflictRow, Decision, Note, NoteKey, Tombstone
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Database, Transaction, scan, scan_backwards
from roamfs.storage.tree.model import Manifest, Place

HISTORY_TABLES = ("versions", "departures", "graves", "notes", "clashes", "marks")
_DEPARTURES_SEARCHED = 32
_VERSIONS_SEARCHED = 10_000
_DEPARTURES_SEARCHED = 16
_CONFLICTS_CHANGED = b"clashes"


class VersionRow(Struct, frozen=True, array_like=True, gc=False):
    """Kept by file and log number."""

    version: int
    content: Manifest
    mtime_ns: int
    laptop: int
    time_ns: int
    is_step: bool = False  # as in `Store`


class Departure(Struct, frozen=True, array_like=True, gc=False):
    """An object left a name. Kept by place and log number."""

    node: int
    laptop: int
    time_ns: int
    made_ns: int  # by the laptop's clock
    moved: bool
    replaced: bool
    deletion: int = 0  # as in `Remove`


_encode = msgspec.msgpack.Encoder().encode
decode_version = msgspec.msgpack.Decoder(VersionRow).decode
decode_departure = msgspec.msgpack.Decoder(Departure).decode
decode_tombstone = msgspec.msgpack.Decoder(Tombstone).decode
decode_note = msgspec.msgpack.Decoder(Note).decode
decode_conflict_row = msgspec.msgpack.Decoder(ConflictRow).decode


def place_key(place: Place) -> bytes:
    """No name holds a zero byte, so one key is never the start of another."""
    return to_key(place[0]) + place[1] + b"\0"


class HistoryTables:
    def __init__(self, database: Database, txn: Transaction) -> None:
        tables = database.tables
        self._txn = txn
        self._versions = tables["versions"]
        self._departures = tables["departures"]
        self._tombstones = tables["graves"]
        self._notes = tables["notes"]
        self._conflict_rows = tables["clashes"]
        self._marks = tables["marks"]
        self._conflict_count: int | None = None  # once known, since every store asks

    def keep(self, seq: int, decision: Decision, laptop: int, now_ns: int, *, is_step: bool = False) -> None:
        txn = self._txn
        for node in decision.stored:
            row = VersionRow(
                version=node.version,
                content=node.content or (),
                mtime_ns=node.mtime_ns,
                laptop=laptop,
                time_ns=now_ns,
                is_step=is_step,
            )
            txn.put(to_key(node.id) + to_key(seq), _encode(row), db=self._versions)
        for tombstone in decision.tombstones:
            txn.put(to_key(tombstone.node.id), _encode(tombstone), db=self._tombstones)
        for key, note in decision.notes.items():
            self.keep_note(key, note)
        for place, conflict_row in decision.conflict_rows.items():
            if conflict_row:
                txn.put(place_key(place), _encode(conflict_row), db=self._conflict_rows)
            else:
                txn.delete(place_key(place), db=self._conflict_rows)
        if decision.conflict_rows:
            txn.put(_CONFLICTS_CHANGED, to_key(seq), db=self._marks)
            self._conflict_count = None

    def drop_step(self, node_id: int, version: int, laptop: int) -> int:
        """If the file's latest row is that step, by that laptop, remove it. Returns its log number, or 0."""
        seq, row = next(self.versions(node_id), (0, None))
        if not (row and row.is_step and (row.version, row.laptop) == (version, laptop)):
            return 0
        self._txn.delete(to_key(node_id) + to_key(seq), db=self._versions)
        return seq

    def keep_note(self, key: NoteKey, note: Note) -> None:
        self._txn.put(_encode(key), _encode(note), db=self._notes)

    def keep_departure(self, place: Place, seq: int, departure: Departure) -> None:
        self._txn.put(place_key(place) + to_key(seq), _encode(departure), db=self._departures)

    def versions(self, node_id: int) -> Iterator[tuple[int, VersionRow]]:
        """Newest first, each with its log number."""
        for key, data in scan_backwards(self._txn, self._versions, to_key(node_id)):
            yield from_key(key), decode_version(data)

    def version_after(self, node_id: int, seq: int) -> VersionRow | None:
        later = scan(self._txn, self._versions, to_key(node_id), to_key(seq + 1))
        return next((decode_version(data) for _, data in later), None)

    def all_versions(self) -> Iterator[tuple[int, VersionRow]]:
        return ((from_key(key[:8]), decode_version(data)) for key, data in scan(self._txn, self._versions, b""))

    def departures(self, place: Place) -> Iterator[tuple[int, Departure]]:
        """Newest first, each with its log number."""
        for key, data in scan_backwards(self._txn, self._departures, place_key(place)):
            yield from_key(key), decode_departure(data)

    def former_names(self, directory: int, after: bytes) -> Iterator[bytes]:
        while found := next(scan(self._txn, self._departures, to_key(directory), after + b"\1"), None):
            after = found[0][:-9]
            yield after

    def tombstone(self, node_id: int) -> Tombstone | None:
        """It may have been brought back since."""
        data = self._txn.get(to_key(node_id), db=self._tombstones)
        return decode_tombstone(data) if data else None

    def note(self, key: NoteKey) -> Note | None:
        data = self._txn.get(_encode(key), db=self._notes)
        return decode_note(data) if data else None

    def has_version_at(self, node_id: int, seq: int) -> bool:
        return self._txn.get(to_key(node_id) + to_key(seq), db=self._versions) is not None

    def departure_at(self, place: Place, seq: int) -> Departure | None:
        data = self._txn.get(place_key(place) + to_key(seq), db=self._departures)
        return decode_departure(data) if data else None

    def conflict_row(self, place: Place) -> ConflictRow | None:
        data = self._txn.get(place_key(place), db=self._conflict_rows)
        return decode_conflict_row(data) if data else None

    def conflict_rows(self) -> Iterator[ConflictRow]:
        return (decode_conflict_row(data) for _, data in scan(self._txn, self._conflict_rows, b""))

    def conflict_count(self) -> int:
        if self._conflict_count is None:
            self._conflict_count = int(self._txn.stat(self._conflict_rows)["entries"])
        return self._conflict_count

    def conflict_mark(self) -> tuple[int, int]:
        """The log number of the last change to the conflicts, and how many there are."""
        return from_key(self._txn.get(_CONFLICTS_CHANGED, db=self._marks) or b""), self.conflict_count()

    def author(self, node_id: int) -> int:
        return next((row.laptop for _, row in self.versions(node_id)), 0)

    def mover(self, node_id: int, source: Place) -> int:
        lately = itertools.islice(self.departures(source), _DEPARTURES_SEARCHED)
        return next((row.laptop for _, row in lately if row.node == node_id and row.moved), 0)

    def content_of(self, node_id: int, version: int) -> Manifest | None:
        lately = itertools.islice(self.versions(node_id), _VERSIONS_SEARCHED)
        return next((row.content for _, row in lately if row.version == version), None)

    def content_once_at(self, place: Place, version: int) -> Manifest | None:
        lately = itertools.islice(self.departures(place), _DEPARTURES_SEARCHED)
        contents = (self.content_of(departure.node, version) for _, departure in lately)
        return next((content for content in contents if content is not None), None)
