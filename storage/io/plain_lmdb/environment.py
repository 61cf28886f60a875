"""An open database. One process may write it while any number read, and each reader sees one commit."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Literal

from roamfs.storage.io.plain_lmdb.errors import Error, NotFoundError, ReadonlyError, system_calls
from roamfs.storage.io.plain_lmdb.locks import Locks
from roamfs.storage.io.plain_lmdb.page_file import PageFile
from roamfs.storage.io.plain_lmdb.pages import Head
from roamfs.storage.io.plain_lmdb.transaction import Table, Transaction


class Environment:
    def __init__(
        self, path: bytes, *, map_size: int, subdir: Literal[False], max_dbs: int, mode: int, readonly: bool
    ) -> None:
        """`map_size` and `max_dbs` are LMDB's bounds. Here there are none."""
        self._is_open = False
        self._readonly = readonly
        self._map_size = map_size
        self._writing = threading.RLock()
        self._counting = threading.RLock()
        self._read_commits: list[int] = []  # one for each of this process's readers, oldest first
        self._is_writing = False
        self._is_in_doubt = False
        with system_calls(), contextlib.ExitStack() as opened:
            self._locks = Locks(path + b"-lock", mode, readonly=readonly)
            opened.callback(self._locks.close)
            self._file = PageFile(path, mode, readonly=readonly)
            opened.callback(self._file.close)
            self._head = self._file.head()
            opened.pop_all()
        self._is_open = True

    def open_db(self, name: bytes, *, create: bool) -> Table:
        with self.begin() as txn:
            is_there = txn.has_table(name)
        if not is_there and not create:
            raise NotFoundError(f"it has no table {name.decode()}")
        if not is_there:
            with self.begin(write=True) as txn:
                txn.add_table(name)
        return Table(name)

    def begin(self, db: Table | None = None, *, write: bool = False) -> contextlib.AbstractContextManager[Transaction]:
        """One that writes is committed when its block ends without an error."""
        return self._changing(db) if write else self._reading(db)

    def copyfd(self, fd: int) -> None:
        head = self._keep()
        try:
            self._file.copy_to(fd, head)
        finally:
            self._let_go(head)

    def info(self) -> dict[str, int]:
        return {"map_size": self._map_size, "last_pgno": self._head.end - 1}

    def stat(self) -> dict[str, int]:
        return {"psize": self._head.page_bytes}

    def set_mapsize(self, size_bytes: int) -> None:
        self._map_size = size_bytes

    def reader_check(self) -> int:
        """How many dead readers had to be cleared. None ever have: the kernel takes their locks away."""
        return 0

    def close(self) -> None:
        with self._writing, self._counting:
            self._is_open = False
            self._release_if_unused()

    def __del__(self) -> None:
        if self._is_open:
            self.close()

    @contextlib.contextmanager
    def _reading(self, table: Table | None) -> Iterator[Transaction]:
        head = self._keep()
        txn = Transaction(self._file, head, table, may_write=False)
        try:
            yield txn
        finally:
            txn.end()
            self._let_go(head)

    @contextlib.contextmanager
    def _changing(self, table: Table | None) -> Iterator[Transaction]:
        if self._readonly:
            raise ReadonlyError("it was opened only to be read")
        with self._writing:
            if self._is_in_doubt:
                raise Error("the disk failed in the middle of a commit; start roamfs again")
            if self._is_writing:
                raise Error("a change was begun inside another")
            head = self._keep()
            txn = Transaction(self._file, head, table, may_write=True)
            self._is_writing = True
            try:
                yield txn
                self._commit(txn)
            finally:
                self._is_writing = False
                txn.end()
                self._let_go(head)

    def _commit(self, txn: Transaction) -> None:
        with self._counting, system_calls():
            oldest_read = self._locks.oldest_kept(self._read_commits[0])
        if head := txn.write_pages(oldest_read):
            self._is_in_doubt = True  # if this fails, the disk may have either head, and no page is known to be free
            self._file.write_head(head)
            self._head = head
            self._is_in_doubt = False

    def _keep(self) -> Head:
        """The latest commit, whose pages stay as they are until `_let_go`."""
        with self._counting:
            if not self._is_open:
                raise Error("it has been closed")
            if self._readonly:
                self._follow_writer()
            head = self._head
            self._read_commits.append(head.commit)
            return head

    def _follow_writer(self) -> None:
        with system_calls():
            if not self._read_commits:
                self._locks.keep_from(0)  # before it is known which commit that will be
            try:
                head = self._file.head()
                if head != self._head:
                    self._file.forget()
                self._head = head
            finally:
                self._locks.keep_from(min(self._read_commits, default=self._head.commit))

    def _let_go(self, head: Head) -> None:
        with self._counting:
            self._read_commits.remove(head.commit)
            if self._readonly and not self._read_commits:
                with system_calls():
                    self._locks.keep_none()
            self._release_if_unused()

    def _release_if_unused(self) -> None:
        """A reader in another thread must not be left with a descriptor that has come to mean another file."""
        if not self._is_open and not self._read_commits:
            self._file.close()
            self._locks.close()
