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
from roamfs.storage.database import Table, Transaction
from roamfs.storage.history_tables import HistoryTables
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.records import NO_ORIGIN, Create, Origin, Record, Rename, Store

_PREFIX = b"receipts/"
_BITS_A_ROW = 1024


class Receipts:
    """As seen through one transaction."""

    def __init__(self, txn: Transaction, facts: Table, history: HistoryTables) -> None:
        self._txn = txn
        self._facts = facts
        self._history = history

    def has(self, record: Record, origin: Origin) -> bool:
        run, seq = origin
        if not run:
            return self._history.note(_note_key(record)) is not None
        return bool(self._bits(_row_key(run, seq)) >> seq % _BITS_A_ROW & 1)

    def has_in_part(self, record: Record) -> bool:
        return _is_incomplete(record) and self._history.note(_note_key(record, in_part=True)) is not None

    def keep(self, record: Record, origin: Origin = NO_ORIGIN, *, now_ns: int) -> None:
        """A version that came incomplete has a receipt apart, so that a copy which holds it whole can still send it."""
        if _is_incomplete(record):
            self._history.keep_note(_note_key(record, in_part=True), Note(now_ns))
        elif origin[0]:
            self.keep_origins([origin])
        else:
            self._history.keep_note(_note_key(record), Note(now_ns))

    def keep_origins(self, origins: Iterable[Origin]) -> None:
        for run, seq in origins:
            key = _row_key(run, seq)
            bits = self._bits(key) | 1 << seq % _BITS_A_ROW
            self._txn.put(key, bits.to_bytes((bits.bit_length() + 7) // 8, "big"), db=self._facts)

    def _bits(self, key: bytes) -> int:
        return from_key(self._txn.get(key, db=self._facts) or b"")


def _row_key(run: int, seq: int) -> bytes:
    return _PREFIX + to_key(run) + to_key(seq // _BITS_A_ROW)


def _is_incomplete(record: Record) -> bool:
    return isinstance(record, Store) and record.incomplete


def _note_key(record: Record, *, in_part: bool = False) -> NoteKey:
    """The digest leaves out what a laptop decides only when it sends the record."""
    fixed: object = record
    if isinstance(record, Store):
        fixed = record.node, record.version, in_part
    elif isinstance(record, Create):
        fixed = replace(record, passing=False)
    elif isinstance(record, Rename):
        fixed = replace(record, is_new=False)
    # The time comes first, so that notes made together sit together.
    return Topic.APPLIED, record.time_ns, record.node, blake3(msgspec.msgpack.encode(fixed)).digest(8)
