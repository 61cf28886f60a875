"""Collects a volume's garbage in short steps, between which commits go on.

Rows older than the horizon go first. Then all chunks that a row still names are marked, along with those that
commits come to rely on meanwhile. Old unmarked chunks leave the index from the top level down, so a page that is
indexed always has all that it names. Last, packs with enough dead space are rewritten. It may stop at any step.
"""

import contextlib
import itertools
import struct
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass

from blake3 import blake3

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import MAGIC, Location, stored_bytes
from roamfs.storage.errors import Damaged
from roamfs.storage.ids import from_key
from roamfs.storage.io.database import Transaction, scan
from roamfs.storage.tree.model import Extent
from roamfs.storage.volume import history_tables
from roamfs.storage.volume.tables import Tables, chunk_arrival_ns, decode_log_entry, decode_node
from roamfs.storage.volume.volume import Volume

DAY_NS = 24 * 3600 * 10**9
# What lets a laptop's late changes find their directories and copies. It holds no content.
_BEARINGS_NS = 365 * DAY_NS
_ROWS_A_STEP = 2000
_PAGES_A_STEP = 64
_BYTES_A_STEP = 4 * limits.MIB
_LEAST_DEAD_SHARE = 0.05
_Row = tuple[bytes, bytes]


@dataclass
class Collected:
    records: int = 0
    versions: int = 0
    chunks: int = 0
    freed_bytes: int = 0


class _Marks:
    """Exact for pages. For file data, a row of bits that wrongly spares under one chunk in 10,000, until next time."""

    def __init__(self, count: int, salt: bytes) -> None:
        self.pages: set[bytes] = set()
        self._bits = bytearray(8 * count + 4096)
        self._salt = salt

    def add(self, chunk_id: bytes) -> None:
        for bit in self._places(chunk_id):
            self._bits[bit >> 3] |= 1 << (bit & 7)

    def __contains__(self, chunk_id: bytes) -> bool:
        if chunks.level_of(chunk_id):
            return chunk_id in self.pages
        return all(self._bits[bit >> 3] & 1 << (bit & 7) for bit in self._places(chunk_id))

    def _places(self, chunk_id: bytes) -> Iterator[int]:
        return (word % (8 * len(self._bits)) for word in struct.unpack("4Q", blake3(self._salt + chunk_id).digest()))


class GarbageCollection:
    def __init__(self, volume: Volume, retention_ns: int, now_ns: int) -> None:
        self.collected = Collected()
        self._volume = volume
        self._database = volume.database
        self._horizon_ns = now_ns - retention_ns
        self._far_horizon_ns = now_ns - max(retention_ns, _BEARINGS_NS)
        with volume.reading() as tables:
            self._marks = _Marks(tables.chunk_count(), str(now_ns).encode())
        self._unread_pages: list[bytes] = []
        self._live_chunks = Counter[int]()
        self._live_bytes = Counter[int]()

    def steps(self) -> Generator[None, None, None]:
        """No commit may be in progress during a step."""
        volume = self._volume
        with volume.guard(to_collect=True):
            volume.packs.close()
            packs = dict(volume.packs.sizes)
            volume.newly_used = []
            try:
                self._database.write(lambda txn: Tables(self._database, txn).give_up_history_before(self._horizon_ns))
                yield from self._trim_log()
                yield from self._expire()
                yield from self._mark()
                for level in range(limits.MANIFEST_LEVELS, -1, -1):
                    yield from self._sweep(level)
            finally:
                volume.newly_used = None
            # The emptiest first, which on a full disk makes room for the rest.
            for pack in sorted(packs, key=lambda pack: (self._live_bytes[pack], pack)):
                if packs[pack] - self._live_bytes[pack] >= _LEAST_DEAD_SHARE * packs[pack] + len(MAGIC):
                    yield from self._rewrite(pack)

    def _trim_log(self) -> Iterator[None]:
        """The last entry stays, since it is where the log goes on from."""
        with self._volume.reading() as tables:
            head = tables.head().seq
        for rows in self._slices("log"):
            old = itertools.takewhile(lambda row: decode_log_entry(row[1]).time_ns <= self._horizon_ns, rows)
            deleted = self._delete("log", [key for key, _ in old if from_key(key) < head])
            self.collected.records += deleted
            yield
            if deleted < len(rows):
                return

    def _expire(self) -> Iterator[None]:
        rules: dict[str, Callable[[Tables, bytes, bytes], bool]] = {
            "versions": self._version_is_over,
            "departures": lambda _, __, data: history_tables.decode_departure(data).time_ns <= self._horizon_ns,
            "graves": self._tombstone_is_over,
            "notes": lambda _, __, data: history_tables.decode_note(data).time_ns <= self._far_horizon_ns,
        }
        for table, is_over in rules.items():
            for rows in self._slices(table):
                with self._volume.reading() as tables:
                    over = [key for key, data in rows if is_over(tables, key, data)]
                deleted = self._delete(table, over)
                self.collected.versions += deleted if table == "versions" else 0
                yield

    def _version_is_over(self, tables: Tables, key: bytes, _: bytes) -> bool:
        """Its time counts from when it was overwritten or removed, not from when it was written."""
        node_id = from_key(key[:8])
        if later := tables.history.version_after(node_id, from_key(key[8:])):
            return later.time_ns <= self._horizon_ns
        tombstone = tables.history.tombstone(node_id)
        return not tables.node(node_id) and (tombstone is None or tombstone.time_ns <= self._horizon_ns)

    def _tombstone_is_over(self, tables: Tables, key: bytes, data: bytes) -> bool:
        tombstone = history_tables.decode_tombstone(data)
        horizon_ns = self._far_horizon_ns if tombstone.node.is_dir else self._horizon_ns
        return tombstone.time_ns <= horizon_ns or bool(tables.node(from_key(key)))

    def _mark(self) -> Iterator[None]:
        contents: dict[str, Callable[[bytes], Iterable[Extent] | None]] = {
            "nodes": lambda data: decode_node(data).content,
            "versions": lambda data: history_tables.decode_version(data).content,
            "graves": lambda data: history_tables.decode_tombstone(data).node.content,
            "clashes": lambda data: history_tables.decode_conflict_row(data).base,
            "log": self._content_before,  # last, since what a commit replaces meanwhile is then found here
        }
        for table, content_of in contents.items():
            for rows in self._slices(table):
                self._keep(extent.chunk for _, data in rows for extent in content_of(data) or ())
                self._read_pages()
                yield
                while self._unread_pages:
                    self._read_pages()
                    yield

    def _content_before(self, data: bytes) -> list[Extent]:
        """No row of history names the steps of a growing file, and they are needed to show it as it was."""
        entry = decode_log_entry(data)
        if entry.time_ns <= self._horizon_ns:
            return []
        return [extent for node in entry.before or () for extent in node.content or ()]

    def _keep(self, chunk_ids: Iterable[bytes]) -> None:
        for chunk_id in filter(None, chunk_ids):
            if not chunks.level_of(chunk_id):
                self._marks.add(chunk_id)
            elif chunk_id not in self._marks.pages:
                self._marks.pages.add(chunk_id)
                self._unread_pages.append(chunk_id)

    def _read_pages(self) -> None:
        if used := self._volume.newly_used:
            self._keep(extent.chunk for extent in used)
            used.clear()
        for _ in range(min(len(self._unread_pages), _PAGES_A_STEP)):
            page = self._unread_pages.pop()
            with self._volume.reading() as tables:
                location = tables.locate(page)
            if location is None:
                self._marks.pages.remove(page)  # it may yet come, and must then be read
                continue
            try:
                self._keep(
                    child.chunk for child in manifest.read_page(page, self._volume.packs.verified(page, location))
                )
            except Damaged:
                raise Damaged("a file's manifest is damaged, so no chunk was collected; run `roamfs fsck`") from None

    def _sweep(self, level: int) -> Iterator[None]:
        for rows in self._slices("chunks", bytes([level])):
            # A young chunk may belong to an upload that is still going on.
            self._keep(chunk_id for chunk_id, row in rows if chunk_arrival_ns(row) > self._horizon_ns)
            while self._unread_pages or self._volume.newly_used:
                self._read_pages()
            dead = []
            for chunk_id, row in rows:
                if chunk_id in self._marks:
                    location = Location.decode(row)
                    self._live_chunks[location.pack] += 1
                    self._live_bytes[location.pack] += stored_bytes(location)
                else:
                    dead.append(chunk_id)
            self._volume.sweeps += bool(dead)
            self.collected.chunks += self._unindex(dead)
            yield

    def _rewrite(self, pack: int) -> Iterator[None]:
        packs = self._volume.packs
        moved = 0
        if self._live_chunks[pack]:
            with contextlib.closing(packs.scan(pack)) as contents:
                while run := _take_run(contents):
                    with self._volume.reading() as tables:
                        live = {chunk_id: where for chunk_id, where in run if tables.locate(chunk_id) == where}
                    moved += self._move(live)
                    yield
        if moved == self._live_chunks[pack]:  # else the pack is damaged, and what lies beyond that stays readable
            self.collected.freed_bytes += packs.sizes[pack] - self._live_bytes[pack]
            self._database.write(lambda txn: Tables(self._database, txn).packs.set_end(pack, 0))
            packs.remove(pack)
            yield

    def _move(self, live: dict[bytes, Location]) -> int:
        """A damaged chunk stays where it is, and so does its pack."""
        packs = self._volume.packs
        read = packs.read_readable(live)
        blobs = [(chunk_id, read[chunk_id]) for chunk_id in chunks.sound(read)]
        packs.suspect(live.keys() - dict(blobs).keys())
        if blobs:
            locations = self._volume.append_durably(blobs)

            def point_there(txn: Transaction) -> None:
                tables = Tables(self._database, txn)
                for (chunk_id, _), location in zip(blobs, locations, strict=True):
                    tables.relocate(chunk_id, location)

            self._database.write(point_there)
        return len(blobs)

    def _slices(self, table: str, prefix: bytes = b"") -> Iterator[list[_Row]]:
        """Each is read only when it is asked for, so it is fresh within its step."""
        start = b""
        while True:
            with self._database.reading() as txn:
                rows = list(itertools.islice(scan(txn, self._database.tables[table], prefix, start), _ROWS_A_STEP))
            if rows:
                yield [(prefix + key, data) for key, data in rows]
            if len(rows) < _ROWS_A_STEP:
                return
            start = rows[-1][0] + b"\0"

    def _unindex(self, dead: list[bytes]) -> int:
        def unindex(txn: Transaction) -> None:
            marks = Tables(self._database, txn).packs
            for chunk_id in dead:
                txn.delete(chunk_id, db=self._database.tables["chunks"])
                marks.unmark(chunk_id)

        if dead:
            self._database.write(unindex)
        return len(dead)

    def _delete(self, table: str, keys: list[bytes]) -> int:
        if keys:
            self._database.write(lambda txn: [txn.delete(key, db=self._database.tables[table]) for key in keys])
        return len(keys)


def _take_run(contents: Iterator[tuple[bytes, Location]]) -> list[tuple[bytes, Location]]:
    run: list[tuple[bytes, Location]] = []
    for item in contents:
        run.append(item)
        if len(run) == _ROWS_A_STEP or item[1].end - run[0][1].offset >= _BYTES_A_STEP:
            break
    return run
