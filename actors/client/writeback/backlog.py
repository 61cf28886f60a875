"""The changes that the server does not have yet, and which of them may go next. No I/O.

There are two lanes. Data goes ahead of its record, by priority and then by age. A record is ready once its
data is there and all that it depends on is frozen; ready records go in order.
"""

import enum
import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.storage import limits
from roamfs.storage.journal import cancellation
from roamfs.storage.journal.dependencies import Dependencies
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.records import Exchange, Remove, Rename, SetXattr, Store

SMALL_BYTES = limits.CHUNK_BYTES
Lane = tuple[Priority, bool]  # and whether it is for small files


class Stage(enum.Enum):
    QUEUED = enum.auto()
    UPLOADING = enum.auto()
    READY = enum.auto()  # its data, if any, is on the server
    FROZEN = enum.auto()
    OVER = enum.auto()


@dataclass(slots=True, eq=False)
class Parcel:
    entry: Entry
    age: int  # the seq of the oldest change that it stands for
    made_at_s: float
    priority: Priority
    stage: Stage = Stage.READY
    urgency: Urgency | None = None  # of the transfer that it is part of
    done_bytes: int = 0
    growth_bytes: int = 0  # what it adds to the volume's size

    @property
    def has_data(self) -> bool:
        record = self.entry.record
        return isinstance(record, Store) and any(extent.chunk for extent in record.content)

    @property
    def lane(self) -> Lane:
        return self.priority, self.entry.data_bytes <= SMALL_BYTES

    @property
    def subjects(self) -> tuple[int, ...]:
        """The files whose readers get something else once this is applied."""
        record = self.entry.record
        if isinstance(record, Store | Remove):
            return (record.node,)
        if isinstance(record, Exchange):
            return record.node, record.other
        return (record.displaced,) if isinstance(record, Rename) and record.displaced else ()


class Backlog:
    def __init__(self) -> None:
        self.parcels: dict[int, Parcel] = {}
        self.data_bytes = self.growth_bytes = self.frozen_growth_bytes = 0
        self._parked: dict[int, None] = {}  # stores for which the quota had no room
        self._least_parked_bytes = math.inf
        self.unsent_subjects = Counter[int]()  # of those that are not frozen
        self.touched_subjects: dict[int, None] = {}  # since someone last emptied this
        self._by_subject: dict[int, list[Parcel]] = {}
        self._dependencies = Dependencies()
        self._ages: list[tuple[int, int]] = []
        self._free: list[int] = []  # heaps, in which what has moved on is dropped when it surfaces
        self._lanes: dict[Lane, list[tuple[int, int]]] = {}

    def __len__(self) -> int:
        return len(self.parcels)

    def __contains__(self, seq: object) -> bool:
        """Whether its upload has begun."""
        parcel = self.parcels[seq] if isinstance(seq, int) else None
        return parcel is not None and parcel.has_data and parcel.stage is not Stage.QUEUED

    @property
    def has_parked(self) -> bool:
        return bool(self._parked)

    def trim(self, entry: Entry) -> Entry:
        def history(node: int) -> list[Entry]:
            return [self.parcels[seq].entry for seq in self._dependencies.concerning(node)]

        return cancellation.trim(entry, history, self)

    def add(self, entry: Entry, now_s: float, growth_bytes: int = 0, *, frozen: bool = False) -> list[Entry]:
        """Returns the entries that it cancels, which may include itself."""
        parcel = self.parcels[entry.seq] = Parcel(entry, entry.seq, now_s, Priority.STORE_ATTR, Stage.FROZEN)
        moot = [self.parcels[seq] for seq in entry.cancels if seq in self.parcels]
        parcel.priority = Priority.STORE_DATA if parcel.has_data else Priority.STORE_ATTR
        for old in moot:
            parcel.age, parcel.made_at_s = min(parcel.age, old.age), min(parcel.made_at_s, old.made_at_s)
            parcel.priority = min(parcel.priority, old.priority) if old.has_data else parcel.priority
        parcel.growth_bytes = growth_bytes + sum(old.growth_bytes for old in moot)
        self.data_bytes += entry.data_bytes
        self.growth_bytes += parcel.growth_bytes
        self.frozen_growth_bytes += parcel.growth_bytes  # until it is counted as unsent
        heapq.heappush(self._ages, (parcel.age, entry.seq))
        for subject in parcel.subjects:
            self._by_subject.setdefault(subject, []).append(parcel)
        if not frozen:
            self._dependencies.add(entry)
            self._count(parcel, 1)
            self._enqueue(parcel)
        for old in moot:
            self.freeze(old)
            self.finish(old)
        if len(self._ages) > 2 * len(self.parcels) + limits.BATCH_RECORDS:
            self._compact()
        return [old.entry for old in moot]

    def restart(self) -> None:
        """On a new connection, nothing is assumed about what the server has been sent or told."""
        self.touched_subjects = dict.fromkeys(self.unsent_subjects)
        for parcel in self.parcels.values():
            if parcel.stage is not Stage.FROZEN:
                self._enqueue(parcel)
        self._compact()

    def oldest(self) -> Parcel | None:
        while self._ages and self._ages[0][1] not in self.parcels:
            heapq.heappop(self._ages)
        return self.parcels[self._ages[0][1]] if self._ages else None

    def about(self, node: int) -> list[Parcel]:
        return self._by_subject.get(node, [])

    def subjects(self) -> list[int]:
        return list(self._by_subject)

    def base_of(self, node: Node) -> int:
        """A file's version without the writes that are still waiting here."""
        records = (parcel.entry.record for parcel in self.about(node.id))
        return next((record.base for record in records if isinstance(record, Store)), node.version)

    def merge(self, old: int, new: int) -> None:
        self._dependencies.merge(old, new)

    def raise_for(self, node: int, priority: Priority) -> None:
        """Hurry what readers of a file are waiting for, and all that it depends on."""
        seen = {parcel.entry.seq for parcel in self.about(node)}
        waiting = list(seen)
        while waiting:
            parcel = self.parcels[waiting.pop()]
            if priority < parcel.priority:
                parcel.priority = priority
                if parcel.urgency:
                    parcel.urgency.raise_to(priority)
                if parcel.stage is Stage.QUEUED:
                    self._enqueue(parcel)
            if parcel.stage is not Stage.FROZEN:
                waiting += (new := set(self._dependencies.blockers(parcel.entry.seq)) - seen)
                seen |= new

    def take_records(
        self,
        most: int,
        room_bytes: float,
        rides: Callable[[Parcel], bool],
        due: Callable[[Parcel], bool],
        quota_left_bytes: float = math.inf,
    ) -> list[Parcel]:
        """The next batch. Each is frozen here, so that what depends on it can follow in the same batch."""
        taken: list[Parcel] = []
        if self._least_parked_bytes <= quota_left_bytes - self.frozen_growth_bytes:
            parked, self._parked, self._least_parked_bytes = self._parked, {}, math.inf
            for seq in parked:
                heapq.heappush(self._free, seq)
        while self._free and len(taken) < most and room_bytes > 0:
            parcel = self.parcels.get(self._free[0])
            if parcel and parcel.stage is not Stage.FROZEN and not due(parcel):
                break
            heapq.heappop(self._free)
            if parcel and parcel.stage is not Stage.FROZEN and self._exceeds(parcel, quota_left_bytes):
                self._parked[parcel.entry.seq] = None
                self._least_parked_bytes = min(self._least_parked_bytes, parcel.growth_bytes)
            elif parcel and (parcel.stage is Stage.READY or (parcel.stage is Stage.QUEUED and rides(parcel))):
                record = parcel.entry.record
                room_bytes -= len(record.value or b"") if isinstance(record, SetXattr) else 0
                self.freeze(parcel)
                taken.append(parcel)
        return taken

    def thaw(self, parcels: Iterable[Parcel]) -> None:
        """Undo `take_records`, when the journal could not record the batch."""
        for parcel in parcels:
            self._count(parcel, 1)
            parcel.stage = Stage.READY
        self._dependencies = Dependencies()
        for parcel in self.parcels.values():
            if parcel.stage is not Stage.FROZEN:
                self._dependencies.add(parcel.entry)
        self.restart()

    def lanes(self) -> list[Lane]:
        return sorted(lane for lane, queue in self._lanes.items() if queue)

    def take_data(self, lane: Lane, room_bytes: float, due: Callable[[Parcel], bool]) -> list[Parcel]:
        queue = self._lanes[lane]
        taken: list[Parcel] = []
        while queue and room_bytes > 0 and len(taken) < limits.BATCH_RECORDS // 4:
            parcel = self.parcels.get(queue[0][1])
            if parcel and parcel.stage is Stage.QUEUED and parcel.lane == lane:
                if not due(parcel):
                    break
                parcel.stage = Stage.UPLOADING
                room_bytes = room_bytes - parcel.entry.data_bytes if lane[1] else 0
                taken.append(parcel)
            heapq.heappop(queue)
        return taken

    def uploaded(self, parcel: Parcel) -> None:
        if parcel.stage is Stage.UPLOADING:
            parcel.stage, parcel.urgency = Stage.READY, None
            self._offer(parcel.entry.seq)

    def freeze(self, parcel: Parcel) -> None:
        parcel.stage = Stage.FROZEN
        self._parked.pop(parcel.entry.seq, None)
        self._count(parcel, -1)
        for seq in self._dependencies.remove(parcel.entry.seq):
            self._offer(seq)

    def finish(self, parcel: Parcel) -> None:
        parcel.stage = Stage.OVER
        del self.parcels[parcel.entry.seq]
        self.data_bytes -= parcel.entry.data_bytes
        self.growth_bytes -= parcel.growth_bytes
        self.frozen_growth_bytes -= parcel.growth_bytes
        for subject in parcel.subjects:
            self._by_subject[subject].remove(parcel)
            if not self._by_subject[subject]:
                del self._by_subject[subject]

    def _exceeds(self, parcel: Parcel, quota_left_bytes: float) -> bool:
        is_growing = isinstance(parcel.entry.record, Store) and parcel.growth_bytes > 0
        return is_growing and parcel.growth_bytes > quota_left_bytes - self.frozen_growth_bytes

    def _enqueue(self, parcel: Parcel) -> None:
        parcel.stage, parcel.urgency, parcel.done_bytes = Stage.QUEUED if parcel.has_data else Stage.READY, None, 0
        if parcel.stage is Stage.QUEUED:
            heapq.heappush(self._lanes.setdefault(parcel.lane, []), (parcel.age, parcel.entry.seq))
        self._offer(parcel.entry.seq)

    def _offer(self, seq: int) -> None:
        if self._dependencies.is_free(seq):
            heapq.heappush(self._free, seq)

    def _count(self, parcel: Parcel, change: int) -> None:
        self.frozen_growth_bytes -= change * parcel.growth_bytes
        for subject in parcel.subjects:
            self.touched_subjects[subject] = None
            self.unsent_subjects[subject] += change
            if not self.unsent_subjects[subject]:
                del self.unsent_subjects[subject]

    def _compact(self) -> None:
        parcels = self.parcels
        self._ages = sorted(item for item in self._ages if item[1] in parcels)
        self._free = sorted({seq for seq in self._free if seq in parcels})
        self._lanes = {lane: sorted({i for i in queue if i[1] in parcels}) for lane, queue in self._lanes.items()}
        if len(self.touched_subjects) > 2 * limits.UNSENT_RECORDS:  # only when there is no connection to tell
            self.touched_subjects = dict.fromkeys(self.unsent_subjects)
