"""A volume's tables about its past, as seen through one transaction: versions, old names, graves, notes, clashes."""

import itertools
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from roamfs.storage.conflicts.model import Clash, Decision, Grave, Note, NoteKey
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Database, Transaction, scan, scan_backwards
from roamfs.storage.tree.model import Manifest, Place

HISTORY_TABLES = ("versions", "departures", "graves", "notes", "clashes", "marks")
_VERSIONS_SEARCHED, _DEPARTURES_SEARCHED = 10_000, 16
_CLASHES_CHANGED = b"clashes"


class Version(Struct, frozen=True, array_like=True, gc=False):
    """Kept by file and log number."""

    version: int
    content: Manifest
    mtime_ns: int
    laptop: int
    time_ns: int


class Departure(Struct, frozen=True, array_like=True, gc=False):
    """An object left a name. Kept by place and log number."""

    node: int
    laptop: int
    time_ns: int
    made_ns: int  # by the laptop's clock
    moved: bool
    replaced: bool


_encode = msgspec.msgpack.encode
decode_version = msgspec.msgpack.Decoder(Version).decode
decode_departure = msgspec.msgpack.Decoder(Departure).decode
decode_grave = msgspec.msgpack.Decoder(Grave).decode
decode_note = msgspec.msgpack.Decoder(Note).decode
decode_clash = msgspec.msgpack.Decoder(Clash).decode


def place_key(place: Place) -> bytes:
    """No name holds a zero byte, so one key is never the start of another."""
    return to_key(place[0]) + place[1] + b"\0"


class HistoryTables:
    def __init__(self, database: Database, txn: Transaction) -> None:
        self._txn = txn
        self._versions, self._departures, self._graves, self._notes, self._clashes, self._marks = (
            database.tables[name] for name in HISTORY_TABLES
        )

    def keep(self, seq: int, decision: Decision, laptop: int, now_ns: int) -> None:
        txn = self._txn
        for node in decision.stored:
            row = Version(node.version, node.content or (), node.mtime_ns, laptop, now_ns)
            txn.put(to_key(node.id) + to_key(seq), _encode(row), db=self._versions)
        for grave in decision.graves:
            txn.put(to_key(grave.node.id), _encode(grave), db=self._graves)
        for key, note in decision.notes.items():
            self.keep_note(key, note)
        for place, clash in decision.clashes.items():
            if clash:
                txn.put(place_key(place), _encode(clash), db=self._clashes)
            else:
                txn.delete(place_key(place), db=self._clashes)
        if decision.clashes:
            txn.put(_CLASHES_CHANGED, to_key(seq), db=self._marks)

    def keep_note(self, key: NoteKey, note: Note) -> None:
        self._txn.put(_encode(key), _encode(note), db=self._notes)

    def keep_departure(self, place: Place, seq: int, departure: Departure) -> None:
        self._txn.put(place_key(place) + to_key(seq), _encode(departure), db=self._departures)

    def versions(self, node_id: int) -> Iterator[tuple[int, Version]]:
        """Newest first, each with its log number."""
        for key, data in scan_backwards(self._txn, self._versions, to_key(node_id)):
            yield from_key(key), decode_version(data)

    def version_after(self, node_id: int, seq: int) -> Version | None:
        later = scan(self._txn, self._versions, to_key(node_id), to_key(seq + 1))
        return next((decode_version(data) for _, data in later), None)

    def all_versions(self) -> Iterator[tuple[int, Version]]:
        return ((from_key(key[:8]), decode_version(data)) for key, data in scan(self._txn, self._versions, b""))

    def departures(self, place: Place) -> Iterator[tuple[int, Departure]]:
        """Newest first, each with its log number."""
        for key, data in scan_backwards(self._txn, self._departures, place_key(place)):
            yield from_key(key), decode_departure(data)

    def former_names(self, directory: int, after: bytes) -> Iterator[bytes]:
        while found := next(scan(self._txn, self._departures, to_key(directory), after + b"\1"), None):
            yield (after := found[0][:-9])

    def grave(self, node_id: int) -> Grave | None:
        """It may have been brought back since."""
        data = self._txn.get(to_key(node_id), db=self._graves)
        return decode_grave(data) if data else None

    def note(self, key: NoteKey) -> Note | None:
        data = self._txn.get(_encode(key), db=self._notes)
        return decode_note(data) if data else None

    def clash(self, place: Place) -> Clash | None:
        data = self._txn.get(place_key(place), db=self._clashes)
        return decode_clash(data) if data else None

    def clashes(self) -> Iterator[Clash]:
        return (decode_clash(data) for _, data in scan(self._txn, self._clashes, b""))

    def clash_count(self) -> int:
        return int(self._txn.stat(self._clashes)["entries"])

    def clash_mark(self) -> tuple[int, int]:
        """The log number of the last change to the clashes, and how many there are."""
        return from_key(self._txn.get(_CLASHES_CHANGED, db=self._marks) or b""), self.clash_count()

    def author(self, node_id: int) -> int:
        return next((row.laptop for _, row in self.versions(node_id)), 0)

    def mover(self, node_id: int, source: Place) -> int:
        lately = itertools.islice(self.departures(source), _DEPARTURES_SEARCHED)
        return next((row.laptop for _, row in lately if row.node == node_id and row.moved), 0)

    def content_of(self, node_id: int, version: int) -> Manifest | None:
        lately = itertools.islice(self.versions(node_id), _VERSIONS_SEARCHED)
        return next((row.content for _, row in lately if row.version == version), None)
