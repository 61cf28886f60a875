"""The server's write queue: it feeds the backlog into the data lane and the record lane.

All its state is in the ledger, so a new connection and a restart are the same thing.
"""

import asyncio
import contextlib
import math
from dataclasses import dataclass
from typing import Any, NoReturn

import structlog

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import INVALIDATION, WRITEBACK
from roamfs.actors.client.connection.state import Link
from roamfs.actors.client.files.quota import over_quota
from roamfs.actors.client.metadata.change_feed import Feed
from roamfs.actors.client.writeback.announcer import Announcer
from roamfs.actors.client.writeback.backlog import SMALL_BYTES, Parcel
from roamfs.actors.client.writeback.batch_pipeline import DataWanted, RecordLane
from roamfs.actors.client.writeback.change_log import Ledger
from roamfs.actors.client.writeback.upload_slots import DataLane
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import Backoff, end_all
from roamfs.actors.wire.messages import QUERY_CHUNKS
from roamfs.storage import limits
from roamfs.storage.errors import RoamfsError, Unreachable, describe

_GATHER_S, _MOST_GATHERS = 0.01, 10
_RIDING_S, _BATCH_S, _GROUP_S = 0.1, 0.25, 1  # of the link's time
_RECORD_BYTES = 48  # compressed
_BATTERY_DELAY_S = 30  # with energy weighted in full
_LEAST_BYTES, _MOST_BYTES = 4 * limits.KIB, 4 * limits.MIB
log = structlog.get_logger()


@dataclass(slots=True)
class Hurry(Message[None]):
    """Someone is waiting: do not gather or delay, and try again now if the last try failed."""


@dataclass
class Trouble:
    """Why the queue is not draining although there is a connection."""

    error: OSError | None = None


@dataclass
class QueueParts:
    ledger: Ledger
    feed: Feed
    uploader: Uploader
    link: Link
    server: ActorRef
    trouble: Trouble


class ServerQueue(Actor):
    def __init__(self, parts: QueueParts, options: Options, env: Environment) -> None:
        self._parts, self._ledger, self._backlog, self._link = parts, parts.ledger, parts.ledger.backlog, parts.link
        self._writeback, self._invalidation = WRITEBACK[options.writeback], INVALIDATION[options.invalidation]
        self._chance, self._now = env.chance, env.clock.monotonic
        self._supply, self._energy_weight = env.supply, options.energy_weight
        self._backoff = Backoff(env.chance, 0.25, 30)
        self._hurried, self._stirred = asyncio.Event(), asyncio.Event()
        self._hurried_through = 0
        self._over_quota: OSError | None = None

    async def start(self) -> None:
        self._ledger.changed.listen(self._stirred.set)
        self.spawn(self._run())

    def receive(self, message: Message[Any]) -> None:
        assert isinstance(message, Hurry)
        self._hurried_through = self._ledger.journal.last_seq
        self._over_quota = None  # whoever waits must be told afresh
        self._hurried.set()
        self._stirred.set()

    async def _run(self) -> NoReturn:
        parts, trouble, wanted = self._parts, self._parts.trouble, 0
        while True:
            generation = await parts.feed.next_connection()
            self._backlog.restart()
            announcer = Announcer(self._backlog, self._invalidation)
            data = DataLane(self._backlog, parts.uploader, announcer, generation, self._stirred.set)
            records = RecordLane(self._ledger, parts.feed, parts.uploader, parts.server, generation, wanted)
            try:
                await self._resend(records, announcer, generation)
                await self._drain(data, records, announcer, generation)
            except Unreachable:
                pause_s = _GATHER_S
            except DataWanted as again:
                wanted, pause_s = again.batch, self._backoff.next_s() if again.batch == wanted else _GATHER_S
            except OSError as error:
                if str(error) != str(trouble.error):
                    log.warning("cannot send changes; they are kept and will be tried again", cause=describe(error))
                trouble.error, pause_s = error, self._backoff.next_s()
                self._hurried.clear()
                self._ledger.changed.fire()
            except Exception:
                trouble.error = RoamfsError(
                    "an internal error stops changes from being sent; see the log, and mount again"
                )
                self._ledger.changed.fire()
                raise
            finally:
                await end_all([*data.tasks(), *records.tasks()])
            await _consume(self._hurried, pause_s)

    async def _resend(self, records: RecordLane, announcer: Announcer, generation: int) -> None:
        ledger = self._ledger
        batches = [batch for batch in ledger.journal.batches.values() if batch.number > ledger.confirmed_batch]
        unanswered = [ledger.journal.entries[seq].record for batch in batches for seq in batch.seqs]
        await self._parts.uploader.send(
            unanswered, Upload(Urgency(Priority.STORE_FAST), generation, of_small_files=True)
        )
        for batch in batches:
            while not records.has_room:
                await _consume(self._stirred, None)
                records.collect()
            records.send(batch, [], announcer.take_news(), 0)

    async def _drain(self, data: DataLane, records: RecordLane, announcer: Announcer, generation: int) -> NoReturn:
        journal, seen_seq = self._ledger.journal, 0
        while self._link.generation == generation:
            for _ in range(_MOST_GATHERS):  # for as long as changes keep coming
                if seen_seq == (seen_seq := journal.last_seq) or await _consume(self._hurried, _GATHER_S):
                    break
            seen_seq = journal.last_seq
            self._stirred.clear()
            if records.collect() or not self._backlog:
                self._parts.trouble.error = None
                self._backoff.reset()
            data.collect()
            self._start_burst_if_due()
            self._send_what_can_go(data, records, announcer)
            self._tell_of_quota(is_blocked=self._backlog.has_parked and not records)
            await _consume(
                self._stirred, 1 if (self._writeback.delay_s or self._energy_weight) and self._backlog else None
            )
        raise Unreachable("the connection to the server was lost")

    def _send_what_can_go(self, data: DataLane, records: RecordLane, announcer: Announcer) -> None:
        def send(parcels: list[Parcel], riders: list[Parcel]) -> None:
            batch = self._ledger.freeze(parcels, self._chance.getrandbits(62))
            complete, news = not announcer.is_behind(), announcer.take_news()
            self._link.invalidations_sent += len(news[0])
            records.send(batch, riders, news, self._ledger.journal.last_seq if complete else 0)

        # Nothing may overtake an update that the server has not been told of.
        tells_first = not self._invalidation.rides_with_update
        while records.has_room and (announcer.is_behind() or (tells_first and announcer.has_news())):
            send([], [])
        while records.has_room and (taken := self._take_batch(records))[0]:
            send(*taken)
        if records.has_room or self._link.pacer.rate_bytes_per_s * _RIDING_S < _MOST_BYTES:
            data.fill(self._worth(_GROUP_S), self._is_due)
        if records.has_room and announcer.has_news():
            send([], [])
        elif not records and self._ledger.announced_through < self._ledger.journal.last_seq:
            self._ledger.announced_through = self._ledger.journal.last_seq
            self._ledger.changed.fire()

    def _tell_of_quota(self, *, is_blocked: bool) -> None:
        trouble = self._parts.trouble
        if is_blocked and (trouble.error is None or trouble.error is not self._over_quota):
            trouble.error = self._over_quota = over_quota()
            self._ledger.changed.fire()
        elif not self._backlog.has_parked and trouble.error and trouble.error is self._over_quota:
            trouble.error = None

    def _take_batch(self, records: RecordLane) -> tuple[list[Parcel], list[Parcel]]:
        riders: list[Parcel] = []
        room_bytes = self._worth(_RIDING_S + self._link.pacer.round_trip_s) - records.riding_bytes

        def rides(parcel: Parcel) -> bool:
            nonlocal room_bytes
            size_bytes = self._parts.uploader.riding_bytes(parcel.entry.record)
            if size_bytes is None or size_bytes > min(room_bytes, SMALL_BYTES):
                return False
            if len(riders) == QUERY_CHUNKS // limits.INLINE_EXTENTS:
                return False
            room_bytes -= size_bytes
            riders.append(parcel)
            return True

        most = min(int(self._worth(_BATCH_S)) // _RECORD_BYTES, 2 * QUERY_CHUNKS // limits.INLINE_EXTENTS)
        left_bytes = self._parts.feed.quota_left_bytes
        quota = math.inf if left_bytes is None else left_bytes
        return self._backlog.take_records(most, self._worth(_BATCH_S), rides, self._is_due, quota), riders

    def _worth(self, link_time_s: float) -> float:
        return min(max(self._link.pacer.rate_bytes_per_s * link_time_s, _LEAST_BYTES), _MOST_BYTES)

    def _battery_delay_s(self) -> float:
        return _BATTERY_DELAY_S * self._energy_weight if self._energy_weight and self._supply.now().on_battery else 0

    def _start_burst_if_due(self) -> None:
        """When one change goes all do, so that the radio can sleep in between."""
        if delay_s := self._battery_delay_s():
            held = (parcel for parcel in self._backlog.parcels.values() if parcel.age > self._hurried_through)
            if any(self._now() - parcel.made_at_s >= delay_s for parcel in held):
                self._hurried_through = self._ledger.journal.last_seq

    def _is_due(self, parcel: Parcel) -> bool:
        delay_s = max(self._writeback.delay_s, self._battery_delay_s())
        return parcel.age <= self._hurried_through or self._now() - parcel.made_at_s >= delay_s


async def _consume(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait for it, clear it, and say whether it came in time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    came = event.is_set()
    event.clear()
    return came
