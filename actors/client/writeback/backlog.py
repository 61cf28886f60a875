"""The changes that the server does not have yet, and which of them may go next. No I/O.

Data goes ahead of its record, by priority and then by age. A record is ready once its
data is there and all that it depends on is frozen; ready records go in order.
"""

import enum
import heapq
import math
from collections.abc import Callable, Iterable

from msgspec import Struct

from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.storage import limits
from roamfs.storage.journal import cancellation
from roamfs.storage.journal.dependencies import Dependencies
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.records import Exchange, Record, Remove, Rename, SetXattr, Store

SMALL_BYTES = limits.CHUNK_BYTES
UploadClass = tuple[Priority, bool]  # and whether it is for small files


class Stage(enum.Enum):
    QUEUED = enum.auto()
    UPLOADING = enum.auto()
    READY = enum.auto()  # its data, if any, is on the server
    FROZEN = enum.auto()
    OVER = enum.auto()


class PendingChange(Struct, eq=False):
    entry: Entry
    age: int  # the seq of the oldest change that it stands for
    made_at_s: float
    priority: Priority
    has_data: bool
    subjects: tuple[int, ...]  # the files whose readers get something else once this is applied
    stage: Stage
    urgency: Urgency | None = None  # of the transfer that it is part of
    done_bytes: int = 0
    growth_bytes: int = 0  # what it adds to the volume's size
    raised_to: Priority = Priority.PREFETCH  # with all that it depends on

    @property
    def upload_class(self) -> UploadClass:
        return self.priority, self.entry.data_bytes <= SMALL_BYTES


def _has_data(record: Record) -> bool:
    if isinstance(record, Store):
        for extent in record.content:
            if extent.chunk:
                return True
    return False


def _subjects_of(record: Record) -> tuple[int, ...]:
    if isinstance(record, (Store, Remove)):
        return (record.node,)
    if isinstance(record, Exchange):
        return record.node, record.other
    return (record.displaced,) if isinstance(record, Rename) and record.displaced else ()


def _is_save(record: Record) -> bool:
    """For a record that has subjects."""
    return bool(record.base) if isinstance(record, Store) else not isinstance(record, Remove)


class _BegunUploads:
    """The seqs of the changes whose data has begun to go."""

    def __init__(self, changes: dict[int, PendingChange]) -> None:
        self._changes = changes

    def __contains__(self, seq: object) -> bool:
        change = self._changes.get(seq) if isinstance(seq, int) else None
        return change is not None and change.has_data and change.stage is not Stage.QUEUED


class Backlog:
    """`changes` holds every unconfirmed change, and the byte totals are sums over it.

    A change is frozen only after all that it depends on. A frozen change is never cancelled.
    """

    def __init__(self) -> None:
        self.changes: dict[int, PendingChange] = {}
        self.data_bytes = 0
        self.growth_bytes = 0
        self.frozen_growth_bytes = 0
        self.last_save_seq = 0  # of the latest change that gave an existing name other content
        self._last_git_removal_seq = 0
        self._parked: dict[int, None] = {}  # stores for which the quota had no room
        self._least_parked_bytes = math.inf
        self.unsent_subjects: dict[int, int] = {}  # of those that are not frozen
        self.touched_subjects: dict[int, None] = {}  # since someone last emptied this
        self._by_subject: dict[int, list[PendingChange]] = {}
        self._dependencies = Dependencies()
        self._begun_uploads = _BegunUploads(self.changes)
        self._ages: list[tuple[int, int]] = []
        self._free: list[int] = []  # heaps, in which what has moved on is dropped when it surfaces
        self._upload_classes: dict[UploadClass, list[tuple[int, int]]] = {}

    def __len__(self) -> int:
        return len(self.changes)

    @property
    def has_parked(self) -> bool:
        return bool(self._parked)

    def trim(self, entry: Entry) -> Entry:
        trimmed = cancellation.trim(entry, self._history, self._begun_uploads)
        if entry.repository and trimmed.cancels:
            moot = [self.changes[seq].entry for seq in trimmed.cancels if seq != entry.seq]
            if not cancellation.is_safe_for_git(trimmed, moot, self._last_git_removal_seq):
                return entry
        return trimmed

    def add(self, entry: Entry, now_s: float, growth_bytes: int = 0, *, frozen: bool = False) -> list[Entry]:
        """Returns the entries that it cancels, which may include itself."""
        has_data = _has_data(entry.record)
        change = PendingChange(
            entry=entry,
            age=entry.seq,
            made_at_s=now_s,
            priority=Priority.STORE_DATA if has_data else Priority.STORE_ATTR,
            has_data=has_data,
            subjects=_subjects_of(entry.record),
            stage=Stage.FROZEN,
        )
        self.changes[entry.seq] = change
        if change.subjects and _is_save(entry.record):
            self.last_save_seq = entry.seq
        if entry.repository and cancellation.removes_from_repository(entry):
            self._last_git_removal_seq = entry.seq
        moot = [self.changes[seq] for seq in entry.cancels if seq in self.changes] if entry.cancels else []
        for old in moot:
            change.age = min(change.age, old.age)
            change.made_at_s = min(change.made_at_s, old.made_at_s)
            change.priority = min(change.priority, old.priority) if old.has_data else change.priority
            growth_bytes += old.growth_bytes
        change.growth_bytes = growth_bytes
        self.data_bytes += entry.data_bytes
        self.growth_bytes += change.growth_bytes
        self.frozen_growth_bytes += change.growth_bytes  # until it is counted as unsent
        heapq.heappush(self._ages, (change.age, entry.seq))
        for subject in change.subjects:
            self._by_subject.setdefault(subject, []).append(change)
        if not frozen:
            self._dependencies.add(entry)
            self._count(change, 1)
            self._enqueue(change)
        for old in moot:
            self.freeze(old)
            self.finish(old)
        if len(self._ages) > 2 * len(self.changes) + limits.BATCH_RECORDS:
            self._compact()
        return [old.entry for old in moot] if moot else []

    def restart(self) -> None:
        """On a new connection, nothing is assumed about what the server has been sent or told."""
        self.touched_subjects = dict.fromkeys(self.unsent_subjects)
        for change in self.changes.values():
            if change.stage is not Stage.FROZEN:
                self._enqueue(change)
        self._compact()

    def oldest(self) -> PendingChange | None:
        while self._ages and self._ages[0][1] not in self.changes:
            heapq.heappop(self._ages)
        return self.changes[self._ages[0][1]] if self._ages else None

    def about(self, node: int) -> list[PendingChange]:
        return self._by_subject.get(node, [])

    def subjects(self) -> list[int]:
        return list(self._by_subject)

    def base_of(self, node: Node) -> int:
        """A file's version without the writes that are still waiting here."""
        records = (change.entry.record for change in self.about(node.id))
        return next((record.base for record in records if isinstance(record, Store)), node.version)

    def merge(self, old: int, new: int) -> None:
        self._dependencies.merge(old, new)
        for seq in self._dependencies.concerning(new):  # they may depend on more now
            self.changes[seq].raised_to = Priority.PREFETCH

    def raise_for(self, node: int, priority: Priority) -> None:
        """Raise the priority of what readers of a file are waiting for, and all that it depends on."""
        seen = {change.entry.seq for change in self.about(node)}
        waiting = list(seen)
        while waiting:
            change = self.changes[waiting.pop()]
            if priority < change.priority:
                change.priority = priority
                if change.urgency:
                    change.urgency.raise_to(priority)
                if change.stage is Stage.QUEUED:
                    self._enqueue(change)
            if change.stage is not Stage.FROZEN and priority < change.raised_to:
                change.raised_to = priority
                new = set(self._dependencies.blockers(change.entry.seq)) - seen
                waiting += new
                seen |= new

    def take_records(
        self,
        most: int,
        budget_bytes: float,
        is_inline: Callable[[PendingChange], bool],
        due: Callable[[PendingChange], bool],
        quota_left_bytes: float = math.inf,
    ) -> list[PendingChange]:
        """The next batch. Each is frozen here, so that what depends on it can follow in the same batch."""
        taken: list[PendingChange] = []
        if self._least_parked_bytes <= quota_left_bytes - self.frozen_growth_bytes:
            parked = self._parked
            self._parked = {}
            self._least_parked_bytes = math.inf
            for seq in parked:
                heapq.heappush(self._free, seq)
        while self._free and len(taken) < most and budget_bytes > 0:
            change = self.changes.get(self._free[0])
            if change and change.stage is not Stage.FROZEN and not due(change):
                break
            heapq.heappop(self._free)
            if change and change.stage is not Stage.FROZEN and self._exceeds(change, quota_left_bytes):
                self._parked[change.entry.seq] = None
                self._least_parked_bytes = min(self._least_parked_bytes, change.growth_bytes)
            elif change and (change.stage is Stage.READY or (change.stage is Stage.QUEUED and is_inline(change))):
                record = change.entry.record
                budget_bytes -= len(record.value or b"") if isinstance(record, SetXattr) else 0
                self.freeze(change)
                taken.append(change)
        return taken

    def thaw(self, changes: Iterable[PendingChange]) -> None:
        """Undo `take_records`, when the journal could not record the batch."""
        for change in changes:
            self._count(change, 1)
            change.stage = Stage.READY
        self._dependencies = Dependencies()
        for change in self.changes.values():
            if change.stage is not Stage.FROZEN:
                self._dependencies.add(change.entry)
        self.restart()

    def upload_classes(self) -> list[UploadClass]:
        return sorted(upload_class for upload_class, queue in self._upload_classes.items() if queue)

    def take_data(
        self, upload_class: UploadClass, budget_bytes: float, due: Callable[[PendingChange], bool]
    ) -> list[PendingChange]:
        queue = self._upload_classes[upload_class]
        taken: list[PendingChange] = []
        while queue and budget_bytes > 0 and len(taken) < limits.BATCH_RECORDS // 4:
            change = self.changes.get(queue[0][1])
            if change and change.stage is Stage.QUEUED and change.upload_class == upload_class:
                if not due(change):
                    break
                change.stage = Stage.UPLOADING
                budget_bytes = budget_bytes - change.entry.data_bytes if upload_class[1] else 0
                taken.append(change)
            heapq.heappop(queue)
        return taken

    def uploaded(self, change: PendingChange) -> None:
        if change.stage is Stage.UPLOADING:
            change.stage = Stage.READY
            change.urgency = None
            self._queue_if_unblocked(change.entry.seq)

    def freeze(self, change: PendingChange) -> None:
        change.stage = Stage.FROZEN
        self._parked.pop(change.entry.seq, None)
        self._count(change, -1)
        for seq in self._dependencies.remove(change.entry.seq):
            self._queue_if_unblocked(seq)

    def finish(self, change: PendingChange) -> None:
        change.stage = Stage.OVER
        del self.changes[change.entry.seq]
        self.data_bytes -= change.entry.data_bytes
        self.growth_bytes -= change.growth_bytes
        self.frozen_growth_bytes -= change.growth_bytes
        for subject in change.subjects:
            self._by_subject[subject].remove(change)
            if not self._by_subject[subject]:
                del self._by_subject[subject]

    def _history(self, node: int) -> list[Entry]:
        return [self.changes[seq].entry for seq in self._dependencies.concerning(node)]

    def _exceeds(self, change: PendingChange, quota_left_bytes: float) -> bool:
        is_growing = isinstance(change.entry.record, Store) and change.growth_bytes > 0
        return is_growing and change.growth_bytes > quota_left_bytes - self.frozen_growth_bytes

    def _enqueue(self, change: PendingChange) -> None:
        change.stage = Stage.QUEUED if change.has_data else Stage.READY
        change.urgency = None
        change.done_bytes = 0
        if change.stage is Stage.QUEUED:
            heapq.heappush(self._upload_classes.setdefault(change.upload_class, []), (change.age, change.entry.seq))
        self._queue_if_unblocked(change.entry.seq)

    def _queue_if_unblocked(self, seq: int) -> None:
        if self._dependencies.is_free(seq):
            heapq.heappush(self._free, seq)

    def _count(self, change: PendingChange, step: int) -> None:
        self.frozen_growth_bytes -= step * change.growth_bytes
        for subject in change.subjects:
            self.touched_subjects[subject] = None
            count = self.unsent_subjects.get(subject, 0) + step
            if count:
                self.unsent_subjects[subject] = count
            else:
                del self.unsent_subjects[subject]

    def _compact(self) -> None:
        changes = self.changes
        self._ages = sorted(item for item in self._ages if item[1] in changes)
        self._free = sorted({seq for seq in self._free if seq in changes})
        self._upload_classes = {
            upload_class: sorted({i for i in queue if i[1] in changes})
            for upload_class, queue in self._upload_classes.items()
        }
        if len(self.touched_subjects) > 2 * limits.UNSENT_RECORDS:  # only when there is no connection to tell
            self.touched_subjects = dict.fromkeys(self.unsent_subjects)
