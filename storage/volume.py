"""One volume on a server's disk, and its group commit.

A group goes in two steps: chunks are appended to a pack and synced; then one LMDB transaction indexes
them, changes the tree, extends the log and records each batch's outcome. A crash between the two leaves
unindexed bytes in a pack and nothing else.
"""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from roamfs.storage import chunks, limits, manifest
from roamfs.storage.batches import Applier, Batch, Committed, Offering
from roamfs.storage.chunks import Buffer
from roamfs.storage.database import Database, Transaction
from roamfs.storage.descriptors import opened
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Damaged, InUse
from roamfs.storage.model import Delta, Extent, new_root, size_of
from roamfs.storage.packs import Location, Packs
from roamfs.storage.volume_tables import TABLES, DeviceRecord, Laptop, LogEntry, Tables

DATABASE_FILE, LOCKED_FILE = "tree.lmdb", "locked"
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
class Work:
    """One caller's part of a group."""

    chunks: Sequence[CheckedChunk] = ()
    batch: Batch | None = None
    newcomer: Laptop | None = None
    offering: Offering | None = None
    device: DeviceRecord | None = None

    @property
    def records(self) -> int:
        return len(self.batch.records if self.batch else self.offering.nodes if self.offering else ())


def for_data_bytes(free_bytes: int, total_bytes: int, *, is_small: bool = False) -> int:
    """A reserve stays free, so that files can still be removed and a pack rewritten.

    Small saves may use half of it, since a remove can be in their batch.
    """
    reserve_bytes = min(2 * _PACK_BYTES, total_bytes // 8)
    return max(free_bytes - reserve_bytes // (2 if is_small else 1), 0)


def create_volume(disk: Disk, folder: Path, stamp: int, now_ns: int) -> None:
    """The folder appears whole or not at all, so one that lacks its tree is damaged, never new."""
    fresh = folder.with_name(f".{folder.name}.new")
    shutil.rmtree(fresh, ignore_errors=True)
    (fresh / "packs").mkdir(mode=0o700, parents=True)
    first = LogEntry(stamp, now_ns, 0, None, Delta((new_root(os.getuid(), os.getgid(), now_ns),)))
    with contextlib.closing(Database(fresh / DATABASE_FILE, TABLES)) as database:
        database.write(lambda txn: Tables(database, txn).begin_epoch(first))
    disk.sync(fresh, "volume")
    disk.rename(fresh, folder, "volume")
    disk.sync(folder.parent, "volume")


class Volume:
    def __init__(self, disk: Disk, folder: Path, *, readonly: bool = False) -> None:
        path = folder / DATABASE_FILE
        if not path.is_file() or not path.stat().st_size:
            raise Damaged(f"{path} is missing; put it back, or bring it back with `roamfs recover`")
        self._disk, self.folder = disk, folder
        self.database = Database(path, TABLES, readonly=readonly)
        self.packs = Packs(disk, folder / "packs", "pack", _PACK_BYTES)
        self.sweeps = 0  # rises whenever chunks are collected
        self.newly_used: list[Extent] | None = None  # while they are, what commits have come to rely on
        self._synced_pack = 0

    @contextlib.contextmanager
    def reading(self) -> Iterator[Tables]:
        with self.database.reading() as txn:
            yield Tables(self.database, txn)

    @contextlib.contextmanager
    def guard(self, *, to_collect: bool) -> Iterator[None]:
        """Collecting removes packs that a reader's snapshot, perhaps in another process, would still point to."""
        with opened(self.folder, os.O_RDONLY) as fd:
            try:
                fcntl.flock(fd, (fcntl.LOCK_EX if to_collect else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InUse(
                    f"{self.folder} is being collected, checked or copied; try again when that has ended"
                ) from None
            yield

    def space(self) -> tuple[int, int]:
        return self._disk.space(self.packs.folder)

    def commit(self, group: Sequence[Work], stamp: int, now_ns: int) -> Committed:
        """Make a group durable, all or nothing. One thread at a time."""
        added = self._append_chunks(group)

        def change(txn: Transaction) -> Committed:
            tables = Tables(self.database, txn)
            for chunk, location in added:
                if tables.holds(chunk.children):
                    tables.index(chunk.id, location, chunk.covered_bytes, now_ns)
            applier = Applier(tables, self.packs, stamp, now_ns, self.sweeps)
            for work in group:
                if work.newcomer:
                    tables.enrol(work.newcomer)
                if work.device:
                    tables.register(work.device)
                if work.offering:
                    applier.done.outcomes.append(applier.take_offer(work.offering))
                else:
                    applier.done.outcomes.append(applier.apply(work.batch) if work.batch else None)
            applier.done.used_bytes = tables.used_bytes()
            return applier.done

        done = self.database.write(change)
        if self.newly_used is not None:
            self.newly_used += done.used
            self.newly_used += (Extent(chunk.id, 1) for chunk, _ in added if chunk.children)
        return done

    def begin_epoch(self, stamp: int, now_ns: int) -> None:
        """Tells laptops that whatever they heard of beyond this point has been lost."""
        self.database.write(
            lambda txn: Tables(self.database, txn).begin_epoch(LogEntry(stamp, now_ns, 0, None, Delta()))
        )

    def append_durably(self, blobs: Sequence[tuple[bytes, Buffer]]) -> list[Location]:
        locations = self.packs.append(blobs)
        try:
            self._disk.sync(self.packs.path(self.packs.active), "pack")
            if self._synced_pack != self.packs.active:
                self._disk.sync(self.packs.folder, "pack")
                self._synced_pack = self.packs.active
        except OSError:
            self.packs.close()  # after a failed sync, the kernel may call the lost pages clean
            raise
        return locations

    def close(self) -> None:
        self.packs.close()
        self.database.close()

    def _append_chunks(self, group: Sequence[Work]) -> list[tuple[CheckedChunk, Location]]:
        offered = {chunk.id: chunk for work in group for chunk in work.chunks}
        with self.reading() as tables:
            new = [chunk for chunk in offered.values() if tables.locate(chunk.id) is None]
        if not new:
            return []
        new.sort(key=lambda chunk: chunks.level_of(chunk.id))
        return list(zip(new, self.append_durably([(chunk.id, chunk.blob) for chunk in new]), strict=True))
