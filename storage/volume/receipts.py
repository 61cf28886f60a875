"""Which of the laptops' changes a volume has applied, so that a copy of a state folder cannot apply one again.

A change is known by its origin: the run of the mount that made it, and a number within that run. A copy of
the journal keeps both, while whatever is made after the copy belongs to a new run. A receipt is one bit, kept for good.

Laptops without this feature give no origin. Their changes are known by a digest, which is a note and expires as one.
"""

from collections.abc import Iterable

import msgspec
from blake3 import blake3
from msgspec.structs import replace

from roamfs.storage.conflicts.model import Note, NoteKey, Topic
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Table, Transaction
from roamfs.storage.tree.records import NO_ORIGIN, Create, Origin, Record, Rename, Store
from roamfs.storage.volume.history_tables import HistoryTables

_PREFIX = b"receipts/"
_BITS_A_ROW = 1024


class Receipts:
    """As seen through one transaction. A batch's receipts mostly share a row, so they are written by `save`."""

    def __init__(self, txn: Transaction, facts: Table, history: HistoryTables) -> None:
        self._txn = txn
        self._facts = facts
        self._history = history
        self._rows: dict[tuple[int, int], int] = {}  # by run and row number
        self._unsaved: list[Origin] = []

    def has(self, record: Record, origin: Origin) -> bool:
        run, number = origin
        if not run:
            return self._history.note(_note_key(record)) is not None
        return bool(self._row(run, number // _BITS_A_ROW) >> number % _BITS_A_ROW & 1)

    def has_in_part(self, record: Record) -> bool:
        return _is_incomplete(record) and self._history.note(_note_key(record, in_part=True)) is not None

    def keep(self, record: Record, origin: Origin = NO_ORIGIN, *, now_ns: int) -> None:
        """A version that came incomplete has a receipt apart, so that a copy which holds it whole can still send it."""
        if _is_incomplete(record):
            self._history.keep_note(_note_key(record, in_part=True), Note(now_ns))
        elif origin[0]:
            self._unsaved.append(origin)
        else:
            self._history.keep_note(_note_key(record), Note(now_ns))

    def save(self, superseded: Iterable[Origin]) -> None:
        for run, number in (*self._unsaved, *superseded):
            row = number // _BITS_A_ROW
            self._rows[run, row] = self._row(run, row) | 1 << number % _BITS_A_ROW
        for (run, row), bits in self._rows.items():
            if bits:
                self._txn.put(_row_key(run, row), bits.to_bytes((bits.bit_length() + 7) // 8, "big"), db=self._facts)

    def _row(self, run: int, row: int) -> int:
        if (run, row) not in self._rows:
            self._rows[run, row] = from_key(self._txn.get(_row_key(run, row), db=self._facts) or b"")
        return self._rows[run, row]


def _row_key(run: int, row: int) -> bytes:
    return _PREFIX + to_key(run) + to_key(row)


def _is_incomplete(record: Record) -> bool:
    return isinstance(record, Store) and record.incomplete


def _note_key(record: Record, *, in_part: bool = False) -> NoteKey:
    """The digest leaves out what a laptop decides only when it sends the record."""
    fixed: object = record
    if isinstance(record, Store):
        fixed = record.node, record.version, in_part
    elif isinstance(record, Create):
        fixed = replace(record, has_moved_since=False)
    elif isinstance(record, Rename):
        fixed = replace(record, is_new=False)
    # The time comes first, so that notes made together sit together.
    return Topic.APPLIED, record.time_ns, record.node, blake3(msgspec.msgpack.encode(fixed)).digest(8)
