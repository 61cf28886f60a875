"""One volume on a server's disk, and its group commit.

A group goes in two steps: chunks are appended to a pack and synced; then one LMDB transaction indexes
them, changes the tree, extends the log and records each batch's outcome. A crash between the two leaves
unindexed bytes in a pack and nothing else.
"""

import contextlib
import os
import shutil
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from roamfs.storage import chunks, conflicts, limits, manifest
from roamfs.storage.chunks import Buffer
from roamfs.storage.database import Database, Transaction
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Damaged
from roamfs.storage.interest import directories_of
from roamfs.storage.model import Cursor, Delta, Extent, new_root, size_of
from roamfs.storage.packs import Location, Packs
from roamfs.storage.records import Record, Store
from roamfs.storage.volume_tables import TABLES, Laptop, LogEntry, Outcome, Tables

_DATABASE_FILE = "tree.lmdb"
_PACK_BYTES = 256 * limits.MIB


@dataclass(frozen=True, slots=True)
class CheckedChunk:
    id: bytes
    blob: Buffer
    covered_bytes: int
    children: tuple[Extent, ...]

    @staticmethod
    def of(chunk_id: bytes, blob: Buffer, *, compress: bool = False) -> "CheckedChunk":
        data = chunks.verified(chunk_id, blob)
        if compress:
            blob = chunks.compress(data)
        children = manifest.read_page(chunk_id, data) if chunks.level_of(chunk_id) else ()
        return CheckedChunk(chunk_id, blob, size_of(children) if children else len(data), children)


@dataclass(frozen=True, slots=True)
class Batch:
    laptop: Laptop
    number: int
    token: int
    settled: int
    records: Sequence[Record]
    lost_locks: Container[int] = ()  # positions of records


@dataclass(frozen=True, slots=True)
class Work:
    """One caller's part of a group."""

    chunks: Sequence[CheckedChunk] = ()
    batch: Batch | None = None
    newcomer: Laptop | None = None


@dataclass(slots=True)
class Committed:
    head: Cursor
    outcomes: list[Outcome | None] = field(default_factory=list)
    directories: set[int] = field(default_factory=set)


def create_volume(disk: Disk, folder: Path, stamp: int, now_ns: int) -> None:
    """The folder appears whole or not at all, so one that lacks its tree is damaged, never new."""
    fresh = folder.with_name(f".{folder.name}.new")
    shutil.rmtree(fresh, ignore_errors=True)
    (fresh / "packs").mkdir(mode=0o700, parents=True)
    first = LogEntry(stamp, now_ns, 0, None, Delta((new_root(os.getuid(), os.getgid(), now_ns),)))
    with contextlib.closing(Database(fresh / _DATABASE_FILE, TABLES)) as database:
        database.write(lambda txn: Tables(database, txn).append(1, first))
    disk.sync(fresh, "volume")
    disk.rename(fresh, folder, "volume")
    disk.sync(folder.parent, "volume")


class Volume:
    def __init__(self, disk: Disk, folder: Path, *, readonly: bool = False) -> None:
        path = folder / _DATABASE_FILE
        if not path.is_file() or not path.stat().st_size:
            raise Damaged(f"{path} is missing; bring the data folder back from a backup")
        self._disk, self.folder = disk, folder
        self._database = Database(path, TABLES, readonly=readonly)
        self.packs = Packs(disk, folder / "packs", "pack", _PACK_BYTES)
        self._synced_pack = 0

    @contextlib.contextmanager
    def reading(self) -> Iterator[Tables]:
        with self._database.reading() as txn:
            yield Tables(self._database, txn)

    def space(self) -> tuple[int, int]:
        return self._disk.space(self.packs.folder)

    def commit(self, group: Sequence[Work], stamp: int, now_ns: int) -> Committed:
        """Make a group durable, all or nothing. One thread at a time."""
        added = self._append_chunks(group)

        def change(txn: Transaction) -> Committed:
            tables = Tables(self._database, txn)
            for chunk, location in added:
                if tables.holds(chunk.children):
                    tables.index(chunk.id, location, chunk.covered_bytes)
            done = Committed(tables.head())
            for work in group:
                if work.newcomer:
                    tables.enrol(work.newcomer)
                done.outcomes.append(_apply_once(tables, work.batch, done, stamp, now_ns) if work.batch else None)
            return done

        return self._database.write(change)

    def close(self) -> None:
        self.packs.close()
        self._database.close()

    def _append_chunks(self, group: Sequence[Work]) -> list[tuple[CheckedChunk, Location]]:
        offered = {chunk.id: chunk for work in group for chunk in work.chunks}
        with self.reading() as tables:
            new = [chunk for chunk in offered.values() if tables.locate(chunk.id) is None]
        if not new:
            return []
        new.sort(key=lambda chunk: chunks.level_of(chunk.id))
        locations = self.packs.append([(chunk.id, chunk.blob) for chunk in new])
        try:
            self._disk.sync(self.packs.path(self.packs.active), "pack")
            if self._synced_pack != self.packs.active:
                self._disk.sync(self.packs.folder, "pack")
                self._synced_pack = self.packs.active
        except OSError:
            self.packs.close()  # after a failed sync, the kernel may call the lost pages clean
            raise
        return list(zip(new, locations, strict=True))


def _apply_once(tables: Tables, batch: Batch, done: Committed, stamp: int, now_ns: int) -> Outcome:
    laptop = batch.laptop
    earlier = tables.outcome(laptop.id, batch.number)
    # The same number with another token is new work from a state folder that was rolled back.
    if earlier and earlier.token == batch.token:
        return earlier

    def log(record: Record, decision: conflicts.Decision) -> None:
        done.head = Cursor(done.head.seq + 1, stamp)
        done.directories |= directories_of(decision.delta)
        tables.append(done.head.seq, LogEntry(stamp, now_ns, laptop.id, record, decision.delta, decision.conflict))

    found = []
    for position, record in enumerate(batch.records):
        if isinstance(record, Store) and not tables.holds(record.content):
            decision = conflicts.reject(tables, record, "its data was damaged on the laptop before it was sent")
        else:
            decision = conflicts.decide(tables, record, laptop.name, now_ns, lost_lock=position in batch.lost_locks)
        if decision.copy and isinstance(record, Store):
            tables.note_copy(record.base, record.version, decision.copy)
        log(record, decision)
        if decision.conflict:
            found.append(decision.conflict)
            for remove in conflicts.sweep(tables, record):
                log(remove, conflicts.decide(tables, remove, laptop.name, now_ns))
    outcome = Outcome(batch.token, done.head.seq, tuple(found))
    tables.keep_outcome(laptop.id, batch.number, outcome, batch.settled)
    return outcome
