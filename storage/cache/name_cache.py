"""The part of the server's tree that a laptop knows, all as of one cursor.

Changes gather in memory and reach LMDB together with the cursor, so what is on disk is always a true
picture of some moment, and the change feed can bring it up to date.
"""

import enum
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

from roamfs.storage.errors import Damaged
from roamfs.storage.ids import NOTHING, from_key, to_key
from roamfs.storage.io.database import Database, Table, Transaction, scan
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Cursor, Delta, Node, Place

_TABLES = ("nodes", "entries", "listings", "meta", "kept")
_encode = msgspec.msgpack.encode
_decode_node = msgspec.msgpack.Decoder(Node).decode
_decode_versions = msgspec.msgpack.Decoder(tuple[Node, ...]).decode
_ROWS_KEPT = 16_384
_BYTES_A_NAME = 400
_Key = TypeVar("_Key")
_Row = TypeVar("_Row")
log = get_logger()


class Listing(enum.IntEnum):
    """How much is known of a directory's names."""

    NONE = 0
    SOME = 1
    ALL = 2


class _Unsaved:
    def __init__(self, *, wipes: bool = False) -> None:
        self.wipes = wipes
        self.nodes: dict[int, Node | None] = {}  # None is forgotten
        self.entries: dict[int, dict[bytes, int]] = {}
        self.listings: dict[int, Listing] = {}


class NameCache:
    """Losing any of it loses no work. What it holds is true as of `cursor`.

    A name that is absent is known to be absent only where the directory's listing is `ALL`.
    """

    def __init__(self, disk: Disk, folder: Path) -> None:
        self._disk = disk
        self._open(folder / "names.lmdb")
        self._is_damaged = False
        self._layers = [_Unsaved()]  # newest first
        cursor = self._database.get(self._meta, b"cursor")
        self.cursor = msgspec.msgpack.decode(cursor, type=Cursor) if cursor else None
        self.interest = Interest(self._database.get(self._meta, b"interest") or b"")
        merged = self._database.get(self._meta, b"merged")
        self.merged = msgspec.msgpack.decode(merged, type=dict[int, int]) if merged else {}  # directories, old to new
        ancestry = self._database.get(self._meta, b"ancestry")  # of the cursor's epoch
        self.ancestry = msgspec.msgpack.decode(ancestry, type=dict[int, int]) if ancestry else {}
        self.size_bytes = self._database.used_bytes()
        self.wipes = 0
        self.on_name: dict[bytes, Callable[[int], None]] = {}  # each is told of directories where its name turns up
        self._saved = self.cursor, dict(self.merged)
        with self._database.reading() as txn:  # see `KeptVersions`
            self.kept = {from_key(key): _decode_versions(data) for key, data in scan(txn, self._kept, b"")}
        self._unsaved_kept: set[int] = set()

    @property
    def expected_bytes(self) -> int:
        """`size_bytes`, once all is saved."""
        return self.size_bytes + _BYTES_A_NAME * sum(len(layer.nodes) for layer in self._layers)

    def keep(self, node_id: int, versions: tuple[Node, ...]) -> None:
        self.kept.pop(node_id, None)
        if versions:
            self.kept[node_id] = versions
        self._unsaved_kept.add(node_id)

    def node(self, node_id: int) -> Node | None:
        """None if unknown. A node that was removed may still come back, with no links."""
        for layer in self._layers:
            if node_id in layer.nodes or layer.wipes:
                return layer.nodes.get(node_id)
        if node := self._read_nodes.get(node_id):
            return node
        data = self._get(self._nodes, to_key(node_id))
        try:
            return _kept(self._read_nodes, node_id, _decode_node(data)) if data else None
        except msgspec.DecodeError as error:
            self._start_afresh(error)
            return None

    def listing(self, directory: int) -> Listing:
        for layer in self._layers:
            if directory in layer.listings or layer.wipes:
                return layer.listings.get(directory, Listing.NONE)
        return self._saved_listing(directory)

    def entry(self, place: Place) -> int | None:
        """None if unknown, `NOTHING` if known to be absent."""
        directory, name = place
        for layer in self._layers:
            child = layer.entries[directory].get(name) if directory in layer.entries else None
            if child is not None or layer.wipes:
                break
        else:
            child = self._read_entries.get(place)
            # No name is saved without its directory's listing, so new directories cost no look at the file.
            if child is None and self._saved_listing(directory):
                data = self._get(self._entries, to_key(directory) + name)
                child = _kept(self._read_entries, place, from_key(data)) if data else None
        return NOTHING if child is None and self.listing(directory) is Listing.ALL else child

    def children(self, directory: int) -> dict[bytes, int]:
        """All names known in a directory, some of them perhaps known as absent."""
        found = {}
        try:
            if not any(layer.wipes for layer in self._layers):
                with self._database.reading() as txn:
                    found = {name: from_key(child) for name, child in scan(txn, self._entries, to_key(directory))}
        except Damaged as error:
            self._start_afresh(error)
        for layer in reversed(self._layers):
            found = ({} if layer.wipes else found) | layer.entries.get(directory, {})
        return found

    def listed_directories(self) -> list[int]:
        return [directory for directory in self._keys(self._listings, "listings") if self.listing(directory)]

    def node_ids(self) -> list[int]:
        """Some of them may be of nodes that are no longer known."""
        return self._keys(self._nodes, "nodes")

    def forget(self, node_id: int) -> None:
        self._layers[0].nodes[node_id] = None

    def know(self, directory: int, listing: Listing) -> None:
        self.interest.add(directory)
        if listing > self.listing(directory):
            self._layers[0].listings[directory] = listing

    def absorb(self, delta: Delta, *, wanted: bool) -> None:
        """Take in news. Unless it was asked for, keep only what bears on things already known."""
        self.interest.cover(delta)
        layer = self._layers[0]
        listed = {directory: bool(self.listing(directory)) for directory in {entry[0] for entry in delta.entries}}
        named = set()
        for directory, name, child in delta.entries:
            if listed[directory]:
                layer.entries.setdefault(directory, {})[name] = child
                named.add(child)
                if child and name in self.on_name:
                    self.on_name[name](directory)
        for node in delta.nodes:
            if wanted or node.id in named or self.node(node.id):
                layer.nodes[node.id] = node
            if node.is_dir and not node.links:
                layer.listings[node.id] = Listing.NONE

    def wipe(self, sparing: Iterable[int] = ()) -> None:
        """Forget all but some directories. The interest stays, since the kernel may still cache what was promised."""
        kept = _Unsaved(wipes=True)
        for directory in filter(self.listing, sparing):
            kept.listings[directory] = self.listing(directory)
            kept.entries[directory] = self.children(directory)
            kept.nodes |= {i: self.node(i) for i in (directory, *kept.entries[directory].values()) if i}
        self._layers[0] = kept
        self.size_bytes = 0
        self.wipes += 1

    async def save(self) -> None:
        """One at a time. After a failure, the next call saves it all."""
        newest = self._layers[0]
        marks = (self.cursor, dict(self.merged))
        has_news = newest.wipes or newest.nodes or newest.entries or newest.listings or self._unsaved_kept
        if marks == self._saved and not has_news:
            return
        if self._is_damaged:
            self._database.close()
            self._disk.remove(self._database.path, "cache")
            self._open(self._database.path)
            self._is_damaged = False
            self._unsaved_kept.update(self.kept)
        kept = {node_id: self.kept.get(node_id) for node_id in sorted(self._unsaved_kept)}
        self._unsaved_kept = set()
        saving = self._layers[::-1]
        self._layers.insert(0, _Unsaved())
        meta = [(b"interest", bytes(self.interest)), (b"merged", _encode(self.merged))]
        meta += [(b"cursor", _encode(self.cursor)), (b"ancestry", _encode(self.ancestry))] if self.cursor else []

        def write(txn: Transaction) -> None:
            for layer in saving:
                self._write_layer(txn, layer)
            txn.cursor(self._meta).putmulti(meta)
            txn.cursor(self._kept).putmulti([(to_key(i), _encode(old)) for i, old in kept.items() if old])
            for node_id, versions in kept.items():
                if not versions:
                    txn.delete(to_key(node_id), db=self._kept)

        try:
            await self._disk.run(self._database.write, write)
        except BaseException as error:
            self._merge_newest()
            self._unsaved_kept.update(kept)
            if isinstance(error, Damaged):
                self._start_afresh(error)
            raise
        del self._layers[1:]
        self._forget_reads()
        self._saved = marks
        self.size_bytes = 0 if self._layers[0].wipes else self._database.used_bytes()

    def _saved_listing(self, directory: int) -> Listing:
        listing = self._read_listings.get(directory)
        if listing is None:
            data = self._get(self._listings, to_key(directory))
            listing = _kept(self._read_listings, directory, Listing(data[0]) if data else Listing.NONE)
        return listing

    def _keys(self, table: Table, unsaved: str) -> list[int]:
        with self._database.reading() as txn:
            saved = {from_key(key) for key in txn.cursor(table).iternext(values=False)}
        return sorted(saved.union(*(getattr(layer, unsaved) for layer in self._layers)))

    def _get(self, table: Table, key: bytes) -> bytes | None:
        try:
            return self._database.get(table, key)
        except Damaged as error:
            self._start_afresh(error)
            return None

    def _start_afresh(self, cause: Exception) -> None:
        """The file is replaced at the next save."""
        log.warning("starting a damaged cache afresh", cause=str(cause))
        self._is_damaged = True
        self.wipe()

    def _open(self, path: Path) -> None:
        self._database = Database(path, _TABLES)
        tables = (self._database.tables[name] for name in _TABLES)
        self._nodes, self._entries, self._listings, self._meta, self._kept = tables
        self._forget_reads()

    def _forget_reads(self) -> None:
        """A call looks at the same few rows several times. These copies hold until the file changes."""
        self._read_nodes = dict[int, Node]()
        self._read_entries = dict[Place, int]()
        self._read_listings = dict[int, Listing]()

    def close(self) -> None:
        self._database.close()

    def _merge_newest(self) -> None:
        newer, older = self._layers
        if newer.wipes:
            del self._layers[1]
            return
        older.nodes |= newer.nodes
        older.listings |= newer.listings
        for directory, names in newer.entries.items():
            older.entries.setdefault(directory, {}).update(names)
        del self._layers[0]

    def _write_layer(self, txn: Transaction, layer: _Unsaved) -> None:
        if layer.wipes:
            for table in (self._nodes, self._entries, self._listings):
                txn.drop(table, delete=False)
        txn.cursor(self._nodes).putmulti([(to_key(i), _encode(n)) for i, n in layer.nodes.items() if n and n.links])
        for node_id, node in layer.nodes.items():
            if not (node and node.links):
                txn.delete(to_key(node_id), db=self._nodes)
        txn.cursor(self._listings).putmulti([(to_key(d), bytes([state])) for d, state in layer.listings.items()])
        for directory, names in layer.entries.items():
            prefix = to_key(directory)
            absence_is_implied = txn.get(prefix, db=self._listings) == bytes([Listing.ALL])
            txn.cursor(self._entries).putmulti([(prefix + name, to_key(child)) for name, child in names.items()])
            for name, child in names.items():
                if not child and absence_is_implied:
                    txn.delete(prefix + name, db=self._entries)
        for directory, state in layer.listings.items():
            if state is Listing.NONE:
                prefix = to_key(directory)
                txn.delete(prefix, db=self._listings)
                for name, _ in list(scan(txn, self._entries, prefix)):
                    txn.delete(prefix + name, db=self._entries)


def _kept(rows: dict[_Key, _Row], key: _Key, row: _Row) -> _Row:
    if len(rows) >= _ROWS_KEPT:
        rows.clear()
    rows[key] = row
    return row
