"""What a volume records about its packs, as seen through one transaction: which there must be, and what is damaged.

The rows are in the table of facts, under prefixes, so that a volume from before them still opens read-only.
"""

from collections.abc import Iterator

from roamfs.storage.content.packs import Location
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Table, Transaction, scan

_END = b"pack/"
_DAMAGED = b"damaged/"
_LAST_PACK = b"last pack"
_DAMAGED_COUNT = b"damaged count"
_FOUND_COUNT = b"damage found"


class PackTables:
    def __init__(self, txn: Transaction, facts: Table) -> None:
        self._txn = txn
        self._facts = facts

    # Packs. One that the index names has a row, so that its absence is noticed without reading the whole index.

    def ends(self) -> dict[int, int]:
        """Each pack that must be there, with how long it must be."""
        return {from_key(key): from_key(end) for key, end in scan(self._txn, self._facts, _END)}

    def is_required(self, pack: int) -> bool:
        return bool(self._number(_END + to_key(pack)))

    def last_number(self) -> int:
        """The highest that the index has ever named."""
        return self._number(_LAST_PACK)

    def require(self, location: Location) -> None:
        if location.end > self._number(_END + to_key(location.pack)):
            self.set_end(location.pack, location.end)
        if location.pack > self.last_number():
            self._set_number(_LAST_PACK, location.pack)

    def set_end(self, pack: int, end: int) -> None:
        """An end of 0 means that the pack need not exist."""
        self._set_number(_END + to_key(pack), end)

    # Damage. A damaged chunk keeps its row in the index, since its bytes may yet turn out to be readable.

    def damaged_count(self) -> int:
        return self._number(_DAMAGED_COUNT)

    def found_count(self) -> int:
        """How often a chunk has been found damaged. It only rises."""
        return self._number(_FOUND_COUNT)

    def is_damaged(self, chunk_id: bytes) -> bool:
        return self._txn.get(_DAMAGED + chunk_id, db=self._facts) is not None

    def damaged(self, after: bytes = b"") -> Iterator[bytes]:
        return (chunk_id for chunk_id, _ in scan(self._txn, self._facts, _DAMAGED, after + b"\0"))

    def mark(self, chunk_id: bytes) -> bool:
        """Whether that is news."""
        is_new = self._txn.put(_DAMAGED + chunk_id, b"", db=self._facts, overwrite=False)
        if is_new:
            self._set_number(_DAMAGED_COUNT, self.damaged_count() + 1)
            self._set_number(_FOUND_COUNT, self.found_count() + 1)
        return is_new

    def unmark(self, chunk_id: bytes) -> bool:
        """Whether it was marked."""
        was_marked = self._txn.delete(_DAMAGED + chunk_id, db=self._facts)
        if was_marked:
            self._set_number(_DAMAGED_COUNT, self.damaged_count() - 1)
        return was_marked

    def _number(self, key: bytes) -> int:
        return from_key(self._txn.get(key, db=self._facts) or b"")

    def _set_number(self, key: bytes, number: int) -> None:
        if number:
            self._txn.put(key, to_key(number), db=self._facts)
        else:
            self._txn.delete(key, db=self._facts)
