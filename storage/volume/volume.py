"""One volume on a server's disk, and its group commit.

A group goes in two steps: chunks are appended to a pack and synced; then one LMDB transaction indexes
them, changes the tree, extends the log and records each batch's outcome. A crash between the two leaves
unindexed bytes in a pack and nothing else.
"""

import contextlib
import fcntl
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import Location, Packs
from roamfs.storage.errors import Damaged, InUse
from roamfs.storage.io import files
from roamfs.storage.io.database import Database, Transaction
from roamfs.storage.io.descriptors import opened
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.tree.model import Delta, Extent, new_root, size_of
from roamfs.storage.tree.shared_types import DeviceRecord, Turn
from roamfs.storage.volume.batches import Applier, Batch, Committed, Offering
from roamfs.storage.volume.changing_tables import ChangingTables
from roamfs.storage.volume.holdings import Holdings, WholePages
from roamfs.storage.volume.tables import TABLES, LaptopRecord, LogEntry, Tables, Upgrade

DATABASE_FILE = "tree.lmdb"
LOCKED_FILE = "locked"
_PACK_BYTES = 256 * limits.MIB
_WORTH_COMPRESSING_BYTES = 400  # a file's rows in the tree and the log take more


class CheckedChunk(Struct, frozen=True):
    id: bytes
    blob: Buffer
    covered_bytes: int
    children: tuple[Extent, ...]

    @staticmethod
    def of(chunk_id: bytes, blob: Buffer, *, compress: bool = False) -> "CheckedChunk":
        data = chunks.verified(chunk_id, blob)
        if compress:
            blob = chunks.compress(data) if len(data) >= _WORTH_COMPRESSING_BYTES else chunks.PLAIN + data
        children = manifest.read_page(chunk_id, data) if chunks.level_of(chunk_id) else ()
        return CheckedChunk(chunk_id, blob, size_of(children) if children else len(data), children)


class Finding(NamedTuple):
    """What a read of a chunk showed. It counts only if the chunk still lies there."""

    chunk: bytes
    location: Location
    is_sound: bool


class Work(Struct, frozen=True):
    """One caller's part of a group."""

    chunks: Sequence[CheckedChunk] = ()
    batch: Batch | None = None
    newcomer: LaptopRecord | None = None
    offering: Offering | None = None
    device: DeviceRecord | None = None
    turn: tuple[int, Turn] | None = None  # with its laptop
    findings: Sequence[Finding] = ()

    @property
    def records(self) -> int:
        if self.batch:
            return len(self.batch.records)
        return len(self.offering.nodes) if self.offering else 0


def for_data_bytes(free_bytes: int, total_bytes: int, *, is_small: bool = False) -> int:
    """A reserve stays free, so that files can still be removed and a pack rewritten.

    Small saves may use half of it, since a remove can be in their batch.
    """
    reserve_bytes = min(2 * _PACK_BYTES, total_bytes // 8)
    return max(free_bytes - reserve_bytes // (2 if is_small else 1), 0)


def create_volume(disk: Disk, folder: Path, stamp: int, now_ns: int) -> None:
    """The folder appears whole or not at all, so one that lacks its tree is damaged, never new."""
    fresh = folder.with_name(f".{folder.name}.new")
    files.remove_tree(fresh)
    (fresh / "packs").mkdir(mode=0o700, parents=True)
    first = LogEntry(
        stamp=stamp, time_ns=now_ns, laptop=0, record=None, delta=Delta((new_root(os.getuid(), os.getgid(), now_ns),))
    )

    def begin(txn: Transaction) -> None:
        tables = ChangingTables(database, txn)
        tables.begin_epoch(first)
        tables.set_upgrade(Upgrade())

    with contextlib.closing(Database(fresh / DATABASE_FILE, TABLES)) as database:
        database.write(begin)
    disk.sync(fresh, "volume")
    disk.rename(fresh, folder, "volume")
    disk.sync(folder.parent, "volume")


class Volume:
    """One thread at a time writes; any may read, each from a snapshot.

    A chunk is indexed only after its bytes are synced, and a manifest page only if all that it names is indexed.
    The tree, the log and a batch's outcome change in one transaction.
    """

    def __init__(self, disk: Disk, folder: Path, *, readonly: bool = False) -> None:
        path = folder / DATABASE_FILE
        if not files.is_file(path) or not disk.size_of(path):
            raise Damaged(f"{path} is missing; put that very file back, or bring the volume back with `roamfs recover`")
        self._disk = disk
        self.folder = folder
        self.packs = Packs(disk, folder / "packs", "pack", _PACK_BYTES)
        self._tree_status = path.stat()
        self.database = Database(path, TABLES, readonly=readonly)
        self.sweeps = 0  # rises whenever chunks are collected
        self.newly_used: list[Extent] | None = None  # while they are, what commits have come to rely on
        self._synced_pack = 0
        self._whole_pages = WholePages()
        try:
            self.find_required_packs()
        except BaseException:
            self.database.close()
            raise

    def is_in_place(self) -> bool:
        """Whether the tree that is open is still the file of that name."""
        status = files.status_of(self.folder / DATABASE_FILE)
        return status is not None and os.path.samestat(status, self._tree_status)

    def find_required_packs(self) -> None:
        with self.reading() as tables:
            self.packs.find([*tables.packs.ends(), tables.packs.last_number()])

    def holdings(self) -> Holdings:
        return Holdings(self.reading, self.packs, self._whole_pages)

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
        if not self.is_in_place():
            raise _swapped(self.folder)
        added, replaced = self._append_chunks(group)

        def change(txn: Transaction) -> Committed:
            tables = ChangingTables(self.database, txn)
            findings = [*replaced, *(finding for work in group for finding in work.findings)]
            damaged, mended = _mark(tables, findings)
            mended += _index(tables, added, now_ns)
            holdings = Holdings(lambda: contextlib.nullcontext(tables), self.packs, self._pages_for(damaged))
            applier = Applier(tables, self.packs, holdings, stamp, now_ns, self.sweeps)
            applier.done.damaged = damaged
            applier.done.mended = mended
            for work in group:
                if work.newcomer:
                    tables.enrol(work.newcomer)
                if work.turn:
                    tables.take_turn(*work.turn)
                if work.device:
                    tables.register(work.device)
                if work.offering:
                    applier.done.outcomes.append(applier.take_offer(work.offering))
                else:
                    applier.done.outcomes.append(applier.apply(work.batch) if work.batch else None)
            applier.done.used_bytes = tables.used_bytes()
            applier.done.conflict_mark = tables.history.conflict_mark()
            tables.save()
            return applier.done

        done = self.database.write(change)
        if self.newly_used is not None:
            self.newly_used += done.used
            self.newly_used += (Extent(chunk.id, 1) for chunk, _ in added if chunk.children)
        return done

    def begin_epoch(self, stamp: int, now_ns: int) -> None:
        """Tells laptops that whatever they heard of beyond this point has been lost."""
        self.database.write(
            lambda txn: ChangingTables(self.database, txn).begin_epoch(
                LogEntry(stamp=stamp, time_ns=now_ns, laptop=0, record=None, delta=Delta())
            )
        )

    def append_durably(self, blobs: Sequence[tuple[bytes, Buffer]]) -> list[Location]:
        """Bytes in a file that has been swapped for another, or in a folder that has, would be confirmed and lost."""
        if not self.packs.is_appending():
            self.packs.close()
            with self.reading() as tables:
                required = tables.packs.ends().keys()
            if self.packs.absent(required):
                raise _swapped(self.packs.folder)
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

    def _pages_for(self, newly_damaged: int) -> WholePages:
        """A transaction that may yet fail must not teach others what holds only after its own marks."""
        return WholePages() if newly_damaged else self._whole_pages

    def _append_chunks(self, group: Sequence[Work]) -> tuple[list[tuple[CheckedChunk, Location]], list[Finding]]:
        """Also returns the stored copies that they replace. With good bytes in hand, a stored copy is not trusted."""
        offered = {chunk.id: chunk for work in group for chunk in work.chunks}
        with self.reading() as tables:
            stored = {chunk_id: location for chunk_id in offered if (location := tables.locate(chunk_id))}
        sound = chunks.sound(self.packs.read_readable(stored))
        findings = [Finding(chunk_id, location, chunk_id in sound) for chunk_id, location in stored.items()]
        new = [chunk for chunk in offered.values() if chunk.id not in sound]
        if not new:
            return [], findings
        new.sort(key=lambda chunk: chunks.level_of(chunk.id))
        locations = self.append_durably([(chunk.id, chunk.blob) for chunk in new])
        return list(zip(new, locations, strict=True)), findings


def _swapped(folder: Path) -> Damaged:
    return Damaged(f"files in {folder} have been removed or replaced; `roamfs cluster status` says more")


def _mark(tables: Tables, findings: Sequence[Finding]) -> tuple[int, int]:
    """Returns how many chunks are newly damaged, and how many no longer."""
    damaged = 0
    mended = 0
    for chunk_id, location, is_sound in findings:
        if tables.locate(chunk_id) != location:
            continue
        if not is_sound:
            damaged += tables.packs.mark(chunk_id)
        elif tables.packs.unmark(chunk_id):
            tables.packs.require(location)  # its pack may have been given up
            mended += 1
    return damaged, mended


def _index(tables: Tables, added: Sequence[tuple[CheckedChunk, Location]], now_ns: int) -> int:
    """Returns how many damaged chunks they mend."""
    mended = 0
    has_damage = bool(added and tables.packs.damaged_count())
    for chunk, location in added:
        if tables.indexes(chunk.children):
            tables.index(chunk.id, location, chunk.covered_bytes, now_ns)
            mended += has_damage and tables.packs.unmark(chunk.id)
    if added:
        tables.packs.require(added[-1][1])  # they all lie in one pack, in order
    return mended
