"""Transactions and cursors."""

from collections.abc import Iterable, Iterator
from typing import Literal, NewType

from roamfs.storage.io.plain_lmdb.errors import BadValsizeError, Error, NotFoundError, ReadonlyError
from roamfs.storage.io.plain_lmdb.page_file import PageFile
from roamfs.storage.io.plain_lmdb.pages import KEY_BYTES, Head, Page, Root, Run
from roamfs.storage.io.plain_lmdb.space import Space
from roamfs.storage.io.plain_lmdb.tree import Commit, Tree

Table = NewType("Table", bytes)  # its name
_AFTER_ALL = b"\xff" * (KEY_BYTES + 1)


class Transaction:
    def __init__(self, file: PageFile, head: Head, table: Table | None, *, may_write: bool) -> None:
        self._file = file
        self._head = head
        self._table = table
        self._may_write = may_write
        self._commit = Commit()
        self._tables = Tree(file, head.end, head.tables, self._commit, has_tables=True)
        self._trees: dict[Table | None, Tree] = {}
        self._has_ended = False

    def get(self, key: bytes, *, db: Table | None = None) -> bytes | None:
        return self.tree(db).get(_not_empty(key))

    def put(
        self, key: bytes, value: bytes, *, db: Table | None = None, overwrite: bool = True, append: bool = False
    ) -> bool:
        tree = self._tree_to_change(db)
        key = _not_empty(key)
        if len(key) > KEY_BYTES:
            raise BadValsizeError(f"a key has more than {KEY_BYTES} bytes")
        if (append and tree.at_or_after(key)) or (not overwrite and tree.get(key) is not None):
            return False
        tree.put(key, bytes(value))
        return True

    def replace(self, key: bytes, value: bytes, *, db: Table | None = None) -> bytes | None:
        old = self.get(key, db=db)
        self.put(key, value, db=db)
        return old

    def delete(self, key: bytes, *, db: Table | None = None) -> bool:
        return self._tree_to_change(db).delete(_not_empty(key))

    def pop(self, key: bytes, *, db: Table | None = None) -> bytes | None:
        old = self.get(key, db=db)
        self.delete(key, db=db)
        return old

    def drop(self, db: Table, *, delete: Literal[False]) -> None:
        """Empties the table."""
        self._tree_to_change(db).clear()

    def stat(self, db: Table) -> dict[str, int]:
        figures: dict[str, int] = self.tree(db).root()._asdict()
        del figures["page"]
        return figures | {"psize": self._head.page_bytes}

    def cursor(self, db: Table) -> "Cursor":
        return Cursor(self, db)

    def has_table(self, name: bytes) -> bool:
        return self._tables.get(name) is not None

    def add_table(self, name: bytes) -> None:
        self._tables.put(name, Root().encode())

    def tree(self, table: Table | None) -> Tree:
        if self._has_ended:
            raise Error("the transaction has ended")
        table = table or self._table
        if table not in self._trees:
            record = self._tables.get(table or b"")
            if record is None:
                raise NotFoundError(f"it has no table {table!r}")
            self._trees[table] = Tree(self._file, self._head.end, Root.decode(record), self._commit)
        return self._trees[table]

    def write_pages(self, oldest_read: int) -> Head | None:
        """The head that would commit them, if anything has changed."""
        changed = {name: tree for name, tree in self._trees.items() if name and tree.changes}
        if not changed and not self._tables.changes:
            return None
        space = Space(self._file, self._head, self._commit, oldest_read)
        for name, tree in changed.items():
            self._tables.put(name, tree.write(map(space.take, tree.needs())).encode())
        tables = self._tables.write(map(space.take, self._tables.needs()))
        free = space.write()
        self._file.write_pages(self._commit.encoded, self._commit.decoded)
        return Head(
            page_bytes=self._head.page_bytes, commit=self._head.commit + 1, end=space.end, free=free, tables=tables
        )

    def end(self) -> None:
        self._has_ended = True

    def _tree_to_change(self, table: Table | None) -> Tree:
        if not self._may_write:
            raise ReadonlyError("the transaction may only read")
        return self.tree(table)


class Cursor:
    """It remembers a key and not a place, so the table may change under it."""

    def __init__(self, txn: Transaction, table: Table) -> None:
        self._txn = txn
        self._table = table
        self._key = b""  # nowhere
        self._item: bytes | Run = b""

    def key(self) -> bytes:
        return self._key

    def value(self) -> bytes:
        return self._txn.tree(self._table).value(self._item)

    def first(self) -> bool:
        return self.set_range(b"")

    def last(self) -> bool:
        return self._go(self._txn.tree(self._table).before(_AFTER_ALL))

    def prev(self) -> bool:
        return self._go(self._txn.tree(self._table).before(self._key or _AFTER_ALL))

    def set_range(self, key: bytes) -> bool:
        return self._go(self._txn.tree(self._table).at_or_after(key))

    def delete(self) -> bool:
        """And moves on to the next."""
        if not self._key:
            return False
        self._txn.delete(self._key, db=self._table)
        self.set_range(self._key)
        return True

    def putmulti(self, items: Iterable[tuple[bytes, bytes]]) -> tuple[int, int]:
        count = sum(self._txn.put(key, value, db=self._table) for key, value in items)
        return count, count

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return ((key, self.value()) for key in self._keys(1))

    def iterprev(self) -> Iterator[tuple[bytes, bytes]]:
        return ((key, self.value()) for key in self._keys(-1))

    def iternext(self, *, values: Literal[False]) -> Iterator[bytes]:
        return self._keys(1)

    def _keys(self, step: int) -> Iterator[bytes]:
        """From where it is, or else from the end that it leaves behind."""
        tree = self._txn.tree(self._table)
        found = tree.at_or_after(self._key) if step > 0 else tree.before(self._key + b"\0" if self._key else _AFTER_ALL)
        while self._go(found) and found:
            (leaf, at) = found
            key = self._key
            changes = tree.changes
            yield key
            if self._txn.tree(self._table).changes == changes and 0 <= at + step < len(leaf.keys):
                found = leaf, at + step
            else:
                found = tree.at_or_after(key + b"\0") if step > 0 else tree.before(key)

    def _go(self, found: tuple[Page, int] | None) -> bool:
        if found is None:
            self._key = b""
            self._item = b""
            return False
        leaf, at = found
        self._key = leaf.keys[at]
        self._item = leaf.items[at]
        return True


def _not_empty(key: bytes) -> bytes:
    if not key:
        raise BadValsizeError("a key is empty")
    return bytes(key)
