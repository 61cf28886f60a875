"""An LMDB environment that grows its own map and fails with the project's errors."""

import contextlib
import errno
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from roamfs.storage import limits
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.io.mapped_pages import mapped_bytes, release_pages_of

if TYPE_CHECKING:
    from roamfs.storage.io import plain_lmdb as lmdb  # so that mypy allows only the calls that both have

    Transaction: TypeAlias = lmdb.Transaction
    Table: TypeAlias = lmdb.Table
else:
    try:
        import lmdb
    except ModuleNotFoundError:  # it has no wheel for this Python
        from roamfs.storage.io import plain_lmdb as lmdb

    Transaction = object
    Table = Transaction

Result = TypeVar("Result")
RELEASE_FROM_BYTES = 64 * limits.MIB
_LOOK_EVERY_S = 0.02  # one fault can map 2 MiB


class Database:
    def __init__(
        self, path: Path, tables: Sequence[str], *, readonly: bool = False, map_bytes: int = 64 * limits.MIB
    ) -> None:
        self.path = path
        self._look_at_s = 0.0
        # LMDB may only grow its map while this process has no reader.
        self._remapping = threading.RLock()
        self._copying = threading.Lock()
        with self._translating():
            self._env = lmdb.Environment(
                os.fsencode(path), map_size=map_bytes, subdir=False, max_dbs=32, mode=0o600, readonly=readonly
            )
            try:
                self._guard_against_short_file(readonly=readonly)
                self._env.reader_check()
                self.tables = {name: self._env.open_db(name.encode(), create=not readonly) for name in tables}
            except lmdb.Error:
                self._env.close()
                raise

    def get(self, table: Table, key: bytes) -> bytes | None:
        self._bound_memory()
        try:
            with self._remapping, self._env.begin() as txn:
                return txn.get(key, db=table)
        except lmdb.Error as error:
            raise self._translate(error) from error

    def get_many(self, table: Table, keys: Iterable[bytes]) -> list[tuple[bytes, bytes]]:
        """Those that are there."""
        self._bound_memory()
        try:
            with self._remapping, self._env.begin(table) as txn:
                return [(key, value) for key in keys if (value := txn.get(key)) is not None]
        except lmdb.Error as error:
            raise self._translate(error) from error

    @contextlib.contextmanager
    def reading(self) -> Iterator[Transaction]:
        self._bound_memory()
        try:
            with self._remapping, self._env.begin() as txn:
                yield txn
        except lmdb.Error as error:
            raise self._translate(error) from error

    def write(self, change: Callable[[Transaction], Result]) -> Result:
        """Commit durably. `change` runs again if the map had to grow, so it must touch nothing else."""
        with self._translating():
            result = self._commit(change)
        self._bound_memory()
        return result

    def copy_to(self, fd: int) -> None:
        """As of one instant, while reads and writes go on. Pages keep their places, so two copies differ little."""
        with self._translating(), self._copying:
            self._env.copyfd(fd)

    def used_bytes(self) -> int:
        with self.reading() as txn:
            figures = [txn.stat(table) for table in self.tables.values()]
        return sum(f["psize"] * (f["branch_pages"] + f["leaf_pages"] + f["overflow_pages"]) for f in figures)

    def close(self) -> None:
        with self._remapping:
            self._env.close()

    def _commit(self, change: Callable[[Transaction], Result]) -> Result:
        while True:
            try:
                with self._env.begin(write=True) as txn:
                    return change(txn)
            except lmdb.MapFullError:
                with self._copying, self._remapping:
                    self._env.set_mapsize(2 * self._env.info()["map_size"])

    def _bound_memory(self) -> None:
        """Else every page that was ever read would count as this process's memory."""
        if time.monotonic() >= self._look_at_s:
            self._look_at_s = time.monotonic() + _LOOK_EVERY_S
            with self._remapping, contextlib.suppress(OSError):
                if self.path.stat().st_size >= RELEASE_FROM_BYTES and mapped_bytes() >= 2 * RELEASE_FROM_BYTES:
                    release_pages_of(self.path)

    def _guard_against_short_file(self, *, readonly: bool) -> None:
        """A read past the end is SIGBUS, while a page of zeros is an error. LMDB itself may leave a few unwritten."""
        wanted_bytes = (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]
        size_bytes = self.path.stat().st_size
        if size_bytes < wanted_bytes and not readonly:
            os.truncate(self.path, wanted_bytes)
        elif size_bytes < wanted_bytes - max(wanted_bytes // 4, 16 * limits.KIB):
            raise lmdb.CorruptedError("it is cut short")

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            raise self._translate(error) from error

    def _is_disk_full(self) -> bool:
        """LMDB reports a write that was cut short as an I/O error."""
        try:
            return shutil.disk_usage(self.path).free < limits.MIB
        except OSError:
            return False

    def _translate(self, error: lmdb.Error) -> RoamfsError:
        if isinstance(error, lmdb.DiskError) or (type(error) is lmdb.Error and self._is_disk_full()):
            return RoamfsError(f"the disk that holds {self.path} is full; free some space", errno.ENOSPC)
        if isinstance(error, lmdb.CorruptedError | lmdb.InvalidError | lmdb.PageNotFoundError | lmdb.NotFoundError):
            return Damaged(f"{self.path} is damaged ({error})")
        return RoamfsError(f"cannot use {self.path} ({error})")


def scan(txn: Transaction, table: Table, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
    """Items under a prefix, from `start` on, with the prefix taken off their keys."""
    cursor = txn.cursor(table)
    if cursor.set_range(prefix + start) if prefix + start else cursor.first():
        for key, value in cursor:
            if not key.startswith(prefix):
                return
            yield key[len(prefix) :], value


def scan_backwards(txn: Transaction, table: Table, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
    """For keys that are a prefix and a number."""
    cursor = txn.cursor(table)
    if cursor.prev() if cursor.set_range(prefix + b"\xff") else cursor.last():
        for key, value in cursor.iterprev():
            if not key.startswith(prefix):
                return
            yield key[len(prefix) :], value
