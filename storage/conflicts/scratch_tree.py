"""One decision in the making: plain records, tried out on a volume that is not changed."""

import errno
from collections.abc import Iterator

from roamfs.storage.conflicts.model import Cause, ConflictRow, Context, Decision, Note, NoteKey, Tombstone
from roamfs.storage.conflicts.names import copy_name, is_backup_name
from roamfs.storage.errors import refused
from roamfs.storage.ids import NOTHING
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Delta, Manifest, Node, Place
from roamfs.storage.tree.records import Create, Record, Remove, Rename, Store

_LATELY_NS = 3600 * 10**9


class ScratchTree:
    def __init__(self, context: Context, laptop: int, name: str, time_ns: int, now_ns: int, *, lost_lock: bool) -> None:
        self.context = context
        self.laptop = laptop
        self.time_ns = time_ns
        self.lost_lock = lost_lock
        self.homes: dict[int, int] = {}
        self.brought_back: Place | None = None  # the innermost directory that was
        self._name = name
        self._now_ns = now_ns
        self._nodes: dict[int, Node] = {}
        self._entries: dict[Place, int] = {}
        self._tombstones: dict[int, Tombstone] = {}
        self._stored: list[Node] = []
        self._notes: dict[NoteKey, Note] = {}
        self._conflict_rows: dict[Place, ConflictRow | None] = {}

    def decision(self) -> Decision:
        entries = tuple((*place, child) for place, child in self._entries.items())
        delta = Delta(tuple(self._nodes.values()), entries)
        tombstones = list(self._tombstones.values())
        return Decision(
            delta=delta,
            tombstones=tombstones,
            stored=self._stored,
            notes=self._notes,
            conflict_rows=self._conflict_rows,
            homes=self.homes,
        )

    # The tree.

    def node(self, node_id: int) -> Node | None:
        if node := self._nodes.get(node_id):
            return node if node.links else None
        return self.context.node(node_id)

    def entry(self, place: Place) -> int:
        child = self._entries.get(place)
        return self.context.entry(place) if child is None else child

    def occupant(self, place: Place) -> Node | None:
        return self.node(self.entry(place))

    def children(self, directory: int) -> Iterator[tuple[bytes, int]]:
        yield from ((name, child) for (parent, name), child in self._entries.items() if parent == directory and child)
        yield from (item for item in self.context.children(directory) if (directory, item[0]) not in self._entries)

    def is_empty(self, directory: int) -> bool:
        return next(self.children(directory), None) is None

    def do(self, record: Record) -> None:
        if isinstance(record, Create) and self.node(record.node):  # as when it is named as its own directory
            raise refused(errno.EEXIST)
        delta = tree_rules.apply(self, record)
        for node in delta.nodes:
            if not node.links and (last := self.node(node.id)):
                self._tombstones[node.id] = Tombstone(last, self.laptop, self._now_ns, _replaced_by(record))
            elif node.id == record.node and node.version and isinstance(record, Store | Create):
                self._stored.append(node)
            self._nodes[node.id] = node
        for directory, name, child in delta.entries:
            self._entries[directory, name] = child
            if not child:
                self.close((directory, name))

    def copy_place(self, wanted: Place) -> Place:
        time_s = self._now_ns // 10**9
        while self.entry(place := (wanted[0], copy_name(wanted[1], self._name, time_s))):
            time_s += 1
        return place

    # Notes and conflicts.

    def note(self, key: NoteKey) -> Note | None:
        return self._notes.get(key) or self.context.note(key)

    def recent_note(self, key: NoteKey) -> Note | None:
        """For what only ties together the steps of one save, or of one `rm -r`."""
        note = self.note(key)
        return note if note and abs(self._now_ns - note.time_ns) < _LATELY_NS else None

    def remember(self, key: NoteKey, node: int = 0, version: int = 0, place: Place | None = None) -> None:
        self._notes[key] = Note(self._now_ns, node, version, place)

    @property
    def has_reported(self) -> bool:
        return any(self._conflict_rows.values())

    def reported_places(self) -> list[Place]:
        return [place for place, conflict_row in self._conflict_rows.items() if conflict_row]

    @property
    def may_have_conflicts(self) -> bool:
        return bool(self._conflict_rows or self.context.conflict_count())

    def conflict_row(self, place: Place) -> ConflictRow | None:
        return self._conflict_rows[place] if place in self._conflict_rows else self.context.conflict_row(place)

    def report(self, cause: Cause, place: Place, wanted: Place | None = None) -> None:
        earlier = self.conflict_row(place)
        if not (earlier and earlier.is_copy):
            self._conflict_rows[place] = ConflictRow(
                cause=cause, place=place, wanted=wanted, is_copy=False, laptop=self.laptop, time_ns=self._now_ns
            )

    def report_copy(self, cause: Cause, place: Place, wanted: Place, base: Manifest | None) -> None:
        self._conflict_rows[place] = ConflictRow(
            cause=cause, place=place, wanted=wanted, is_copy=True, laptop=self.laptop, time_ns=self._now_ns, base=base
        )
        self.withdraw(wanted, Cause.NOT_REMOVED, Cause.NOT_MOVED)  # those were the first steps of the same save

    def withdraw(self, place: Place, *causes: Cause) -> None:
        earlier = self.conflict_row(place)
        if earlier and earlier.laptop == self.laptop and earlier.cause in causes:
            self._conflict_rows[place] = None

    def close(self, place: Place) -> None:
        if self.conflict_row(place):
            self._conflict_rows[place] = None


def _replaced_by(record: Record) -> int:
    if isinstance(record, Remove):
        return record.successor
    is_save = isinstance(record, Rename) and (record.is_new or is_backup_name(record.place[1], of=record.source[1]))
    return record.node if is_save else NOTHING
