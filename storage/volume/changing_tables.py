"""A volume's tables, as seen through a transaction that extends the log and changes the tree.

The rules ask for a record's directory several times, and the records of a batch mostly share one. So a node or a name
is read once in a transaction, and a node is written once, by `save`.
"""

import msgspec
from msgspec.structs import replace

from roamfs.storage.ids import to_key
from roamfs.storage.io.database import Database, Transaction
from roamfs.storage.tree import groups
from roamfs.storage.tree.model import Delta, Node, Place
from roamfs.storage.tree.records import Remove
from roamfs.storage.volume.history_tables import Departure
from roamfs.storage.volume.tables import LogEntry, Logged, Tables

_encode = msgspec.msgpack.Encoder().encode


class ChangingTables(Tables):
    """`save` must come last. Until then, `all_nodes` does not show the changes."""

    def __init__(self, database: Database, txn: Transaction) -> None:
        super().__init__(database, txn)
        self._known_nodes: dict[int, Node | None] = {}
        self._known_entries: dict[Place, int] = {}
        self._unsaved_nodes: dict[int, Node] = {}
        self._saved_used_bytes = super().used_bytes()
        self._used_bytes = self._saved_used_bytes

    def node(self, node_id: int) -> Node | None:
        if node_id not in self._known_nodes:
            self._known_nodes[node_id] = super().node(node_id)
        return self._known_nodes[node_id]

    def entry(self, place: Place) -> int:
        if place not in self._known_entries:
            self._known_entries[place] = super().entry(place)
        return self._known_entries[place]

    def used_bytes(self) -> int:
        return self._used_bytes

    def before(self, delta: Delta) -> tuple[Node, ...]:
        """For a log entry. No time falls within a commit, so only an object's first change in one counts."""
        found = []
        for node in delta.nodes:
            if node.id not in self._unsaved_nodes and (earlier := self.node(node.id)):
                found.append(earlier)
        return tuple(found)

    def begin_epoch(self, first: LogEntry) -> None:
        seq = self.head().seq + 1
        self.note_epoch(first.stamp)
        self.note_stamp(seq, first.stamp)
        self.append(seq, first)
        self.save()

    def append(self, seq: int, entry: LogEntry) -> Logged:
        """Log a change and make it in the tree."""
        data = _encode(entry)
        self._txn.put(to_key(seq), data, db=self._log, append=True)
        for node in entry.delta.nodes:
            if node.is_file:
                self._account_for(self.node(node.id), node)
            self._known_nodes[node.id] = node if node.links else None
            self._unsaved_nodes[node.id] = node
        for directory, name, child in entry.delta.entries:
            self._set_entry((directory, name), child, seq, entry)
        return seq, entry, len(data)

    def blank(self, seq: int) -> None:
        """Empty a log entry about one file, which a later entry repeats in full.

        Its stamp stays, for cursors, and so does what it found, for those who look back.
        """
        entry = self.log_entry(seq)
        if entry and len(entry.delta.nodes) == 1 and not entry.delta.entries:
            self._txn.put(to_key(seq), _encode(replace(entry, record=None, delta=Delta())), db=self._log)

    def save(self) -> None:
        for node in self._unsaved_nodes.values():
            if node.links:
                self._txn.put(to_key(node.id), _encode(node), db=self._nodes)
            else:
                self._txn.delete(to_key(node.id), db=self._nodes)
        if self._used_bytes != self._saved_used_bytes:
            self.set_used_bytes(self._used_bytes)

    def _account_for(self, before: Node | None, file: Node) -> None:
        if growth_bytes := file.counted_bytes - (before.counted_bytes if before else 0):
            self._used_bytes = max(self._used_bytes + growth_bytes, 0)
        if file.xattrs or (before and before.xattrs):
            self._regroup(before, file)

    def _regroup(self, before: Node | None, file: Node) -> None:
        old = groups.index_key(before)
        if old != (new := groups.index_key(file)):
            if old:
                self._txn.delete(old, db=self._groups)
            if new:
                self._txn.put(new, b"", db=self._groups)

    def _set_entry(self, place: Place, child: int, seq: int, entry: LogEntry) -> None:
        """Names are written at once, since the rules also list directories."""
        left = self.entry(place)
        key = to_key(place[0]) + place[1]
        self._known_entries[place] = child
        if child:
            self._txn.put(key, to_key(child), db=self._entries)
        else:
            self._txn.delete(key, db=self._entries)
        if left and left != child:
            departure = Departure(
                node=left,
                laptop=entry.laptop,
                time_ns=entry.time_ns,
                made_ns=entry.record.time_ns if entry.record else entry.time_ns,
                moved=any(left == arrived for _, _, arrived in entry.delta.entries),
                replaced=bool(child),
                deletion=entry.record.deletion if isinstance(entry.record, Remove) else 0,
            )
            self.history.keep_departure(place, seq, departure)
