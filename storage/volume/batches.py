"""Applies a laptop's batch, or what it offers after a recovery, to a volume, once."""

import enum
import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from roamfs.storage.conflicts import resync, rules
from roamfs.storage.conflicts.model import Decision
from roamfs.storage.content.packs import Packs
from roamfs.storage.tree.model import Cursor, Extent, Node, size_of
from roamfs.storage.tree.records import NO_ORIGIN, Create, Link, Origin, Record, Remove, Rename, Store
from roamfs.storage.tree.shared_types import Outcome
from roamfs.storage.volume.changing_tables import ChangingTables
from roamfs.storage.volume.conflict_context import ConflictContext
from roamfs.storage.volume.holdings import Holdings
from roamfs.storage.volume.tables import LaptopRecord, LogEntry, Logged, Tables


class Batch(Struct, frozen=True):
    laptop: LaptopRecord
    number: int
    token: int
    settled: int
    records: Sequence[Record]
    lost_locks: Container[int] = ()  # positions of records
    cached_nodes: Sequence[Node] = ()
    asked_at_sweep: int | None = None  # when its laptop was asked for what the volume lacks, if it was
    most_used_bytes: int | None = None  # past this, nothing may grow
    origins: Sequence[Origin] = ()  # of the records, if the laptop gives them
    superseded: Sequence[Origin] = ()  # changes of attributes that were cancelled in favour of these records
    seen_versions: Container[int] = ()  # that the laptop took for unsent when it replaced or removed them


@dataclass(frozen=True, slots=True)
class Offering:
    laptop: LaptopRecord
    as_of: Cursor
    nodes: Sequence[Node]
    ancestry: Mapping[int, int]  # where each epoch before that one ended


class Lacks(enum.Enum):
    """In place of an outcome: nothing was applied."""

    DATA = enum.auto()  # the laptop may hold data that the batch needs
    QUOTA = enum.auto()


Result = Outcome | Lacks | list[int] | None


@dataclass(slots=True)
class Committed:
    head: Cursor
    outcomes: list[Result] = field(default_factory=list)
    logged: list[Logged] = field(default_factory=list)
    conflicts_changed: bool = False
    conflict_mark: tuple[int, int] = (0, 0)
    used: list[Extent] = field(default_factory=list)  # content that has gained a reference
    used_bytes: int = 0
    damaged: int = 0  # chunks newly found to be so
    mended: int = 0
    repeated: int = 0  # records that had been applied before


class Applier:
    def __init__(
        self, tables: ChangingTables, packs: Packs, holdings: Holdings, stamp: int, now_ns: int, sweeps: int
    ) -> None:
        self.done = Committed(tables.head())
        self._tables = tables
        self._stamp = stamp
        self._now_ns = now_ns
        self._sweeps = sweeps
        self._holdings = holdings
        self._ended_epochs = tables.ended_epochs()
        self._context = ConflictContext(tables, packs, holdings)

    def take_offer(self, offering: Offering) -> list[int]:
        """The positions of the files whose content it needs first."""
        tables = self._tables
        laptop = offering.laptop
        as_of = offering.as_of
        nodes = offering.nodes
        ours = self._ended_epochs
        theirs = {**offering.ancestry, as_of.epoch: as_of.seq}
        fork = max((min(ours[epoch], theirs[epoch]) for epoch in ours.keys() & theirs.keys()), default=None)
        picture = resync.Picture(laptop.id, laptop.name, as_of, fork if fork and fork < as_of.seq else None)
        context = self._context
        context.cached_nodes = {}
        wanted = []
        for position in _known_first(tables, nodes):
            is_held = self._holdings.holds(nodes[position].content or ())
            decision, is_wanted = resync.decide(context, nodes[position], picture, self._now_ns, is_held=is_held)
            wanted += [position] * is_wanted
            if decision.delta.nodes or decision.conflict_rows:
                self._log(laptop, None, decision)
            else:
                tables.history.keep(self.done.head.seq, decision, laptop.id, self._now_ns)
        return wanted

    def apply(self, batch: Batch) -> Outcome | Lacks:
        tables = self._tables
        laptop = batch.laptop
        earlier = tables.outcome(laptop.id, batch.number)
        # The same number with another token comes from a state folder that was rolled back.
        if earlier and earlier.token == batch.token:
            return earlier
        receipts = tables.receipts
        origins = batch.origins or [NO_ORIGIN] * len(batch.records)
        new = {at: record for at, record in enumerate(batch.records) if not receipts.has(record, origins[at])}
        stores = [record for record in new.values() if isinstance(record, Store)]
        context = self._context
        context.cached_nodes = {node.id: node for node in batch.cached_nodes}
        holds = self._holdings.holds if self._holdings.has_damage else tables.indexes
        unheld = {record for record in stores if not holds(record.content)}
        if batch.asked_at_sweep != self._sweeps and (unheld or _moves_what_is_gone(context, list(new.values()))):
            return Lacks.DATA
        is_full = batch.most_used_bytes is not None and tables.used_bytes() > batch.most_used_bytes
        if is_full and any(_grows(tables, record) for record in stores):
            return Lacks.QUOTA
        homes: dict[int, int] = {}
        diverted = []
        for position, sent in new.items():
            record = self._held_part(sent) if unheld and isinstance(sent, Store) and sent in unheld else sent
            if receipts.has_in_part(record):
                continue
            if batch.seen_versions:
                record = _expecting_what_was_seen(tables, record, batch.seen_versions)
            lost_lock = position in batch.lost_locks
            decision = rules.decide(context, record, laptop.id, laptop.name, self._now_ns, lost_lock=lost_lock)
            self._log(laptop, record, decision)
            receipts.keep(record, origins[position], now_ns=self._now_ns)
            homes |= decision.homes
            if isinstance(record, Store) and _is_diverted(record, decision):
                diverted.append(record.version)
        receipts.save(batch.superseded)
        self.done.repeated += len(batch.records) - len(new)
        outcome = Outcome(
            token=batch.token,
            seq=self.done.head.seq,
            homes=tuple(homes.items()),
            lost_lock=bool(batch.lost_locks),
            diverted=tuple(diverted),
        )
        tables.keep_outcome(laptop.id, batch.number, outcome, batch.settled)
        return outcome

    def _held_part(self, record: Store) -> Store:
        content = tuple(part if self._holdings.holds((part,)) else Extent(b"", part.length) for part in record.content)
        return replace(record, content=content, incomplete=True)

    def _log(self, laptop: LaptopRecord, record: Record | None, decision: Decision) -> None:
        done = self.done
        seq = done.head.seq + 1
        if not done.logged:
            self._tables.note_stamp(seq, self._stamp)
        done.head = Cursor(seq, self._stamp, done.head.epoch)
        if record and self._ended_epochs:
            decision.notes.update(resync.work_notes(decision, record.node, seq, self._now_ns))
        for node in decision.stored:
            done.used += node.content or ()
        for node in decision.delta.nodes:
            if node.inherits:
                done.used += node.content or ()
        for conflict_row in decision.conflict_rows.values():
            done.conflicts_changed = True
            if conflict_row:
                done.used += conflict_row.base or ()
        entry = LogEntry(
            stamp=self._stamp,
            time_ns=self._now_ns,
            laptop=laptop.id,
            record=record,
            delta=decision.delta,
            before=self._tables.before(decision.delta),
        )
        done.logged.append(self._tables.append(seq, entry))
        if isinstance(record, Store) and record.is_append:
            self._drop_earlier_step(laptop, record, decision)
        is_step = isinstance(record, Store) and record.is_step
        self._tables.history.keep(seq, decision, laptop.id, self._now_ns, is_step=is_step)

    def _drop_earlier_step(self, laptop: LaptopRecord, record: Store, decision: Decision) -> None:
        """The new version starts with all of it, so nothing is lost, and a day of logging is one entry in history."""
        for node in decision.stored:
            if seq := self._tables.history.drop_step(node.id, record.base, laptop.id):
                self._tables.blank(seq)


def _is_diverted(record: Store, decision: Decision) -> bool:
    """Whether its file does not hold its bytes: they went to a conflict copy, or were refused."""
    for node in decision.stored:
        if node.id == record.node:
            return False
    return bool(decision.stored) or any(decision.conflict_rows.values())


def _known_first(tables: Tables, nodes: Sequence[Node]) -> Iterator[int]:
    """Within each directory, since what was renamed may free the name of something new."""
    for _, run in itertools.groupby(range(len(nodes)), lambda at: nodes[at].links[:1] and nodes[at].links[0][0]):
        yield from sorted(run, key=lambda at: tables.node(nodes[at].id) is None)


def _expecting_what_was_seen(tables: Tables, record: Record, seen_versions: Container[int]) -> Record:
    """If a copy of the laptop has sent a version that the record cancelled, the record goes on from that one."""

    def expected(node_id: int, version: int) -> int:
        node = tables.node(node_id)
        return node.version if node and node.version in seen_versions else version

    if isinstance(record, Store):
        return replace(record, base=expected(record.node, record.base))
    if isinstance(record, Remove):
        return replace(record, version=expected(record.node, record.version))
    if isinstance(record, Rename) and record.displaced:
        return replace(record, displaced_version=expected(record.displaced, record.displaced_version))
    return record


def _grows(tables: Tables, record: Store) -> bool:
    node = tables.node(record.node)
    return size_of(record.content) > (node.size if node else 0)


def _moves_what_is_gone(context: ConflictContext, records: Sequence[Record]) -> bool:
    moved = {record.node for record in records if isinstance(record, (Link, Rename))}
    if not moved:
        return False
    made = {record.node for record in records if isinstance(record, Create)}
    return any(not context.node(node) and not context.remains(node) for node in moved - made)
