"""The server's write queue: it feeds the backlog into the upload slots and the batch pipeline.

All its state is in the change log, so a new connection and a restart are the same thing.
"""

import asyncio
import contextlib
import math
from dataclasses import dataclass
from typing import Any, NoReturn

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import INVALIDATION, WRITEBACK
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.announcer import Announcer
from roamfs.actors.client.writeback.backlog import SMALL_BYTES, PendingChange
from roamfs.actors.client.writeback.batch_pipeline import BatchPipeline, DataWanted
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.queue_messages import (
    FlushNow,
    LogChanged,
    Outstanding,
    QueueSender,
    RaisePriority,
    UploadEnded,
)
from roamfs.actors.client.writeback.upload_slots import UploadSlots
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import Backoff, cancel_all
from roamfs.actors.wire.messages import QUERY_CHUNKS
from roamfs.storage import limits
from roamfs.storage.errors import RoamfsError, Unreachable, describe, over_quota
from roamfs.storage.logs import get_logger

_GATHER_S = 0.01
_MOST_GATHERS = 10
_BURST_S = 3  # the longest that sending gives way to a burst of local work
_MOST_GATHERS_IN_A_BURST = round(_BURST_S / _GATHER_S)
_BURST_CHANGES = 10  # in each gathering, on average
_INLINE_S = 0.1
_BATCH_S = 0.25
_GROUP_S = 1  # of the link's time
_RECORD_BYTES = 48  # compressed
_BATTERY_DELAY_S = 30  # with energy weighted in full
_LEAST_BYTES = 4 * limits.KIB
_MOST_BYTES = 4 * limits.MIB
log = get_logger()


@dataclass
class SendError:
    """Why the queue is not draining although there is a connection."""

    error: OSError | None = None


@dataclass
class QueueParts:
    change_log: ChangeLog
    feed: ChangeFeed
    uploader: Uploader
    link: LinkState
    server: ActorRef
    send_error: SendError


class ServerQueue(Actor):
    """Only it freezes and confirms batches. It sleeps until a message comes, or a delayed change may be due."""

    def __init__(self, parts: QueueParts, outstanding: Outstanding, options: Options, env: Environment) -> None:
        self._parts = parts
        self._outstanding = outstanding
        self._wake_ups: set[type[Message[None]]] = set()  # received, and still outstanding
        self._change_log = parts.change_log
        self._backlog = parts.change_log.backlog
        self._link = parts.link
        self._writeback = WRITEBACK[options.writeback]
        self._invalidation = INVALIDATION[options.invalidation]
        self._rng = env.rng
        self._now = env.clock.monotonic
        self._supply = env.supply
        self._energy_weight = options.energy_weight
        self._backoff = Backoff(env.rng, 0.25, 30)
        self._flush_requested = asyncio.Event()
        self._woken = asyncio.Event()
        self._flush_through = 0
        self._over_quota: OSError | None = None

    async def start(self) -> None:
        self.spawn(self._run())

    def receive(self, message: Message[Any]) -> None:
        match message:
            case LogChanged() | UploadEnded():
                self._wake_ups.add(type(message))
            case FlushNow():
                self._outstanding.kinds.discard(FlushNow)
                self._flush_through = self._change_log.journal.last_seq
                self._over_quota = None  # whoever waits must be told afresh
                self._flush_requested.set()
            case RaisePriority(priority, nodes):
                self._outstanding.raises.pop(priority, None)
                for node in nodes:
                    self._backlog.raise_for(node, priority)
            case _:
                super().receive(message)
        self._woken.set()

    async def stop(self) -> None:
        self._outstanding.kinds.clear()

    def _accept_wake_ups(self) -> None:
        """The backlog is about to be looked at, so whatever happens from now on needs a new message."""
        self._woken.clear()
        self._outstanding.kinds -= self._wake_ups
        self._wake_ups.clear()

    async def _run(self) -> NoReturn:
        parts = self._parts
        send_error = self._parts.send_error
        sender = QueueSender(self.ref, self._outstanding)
        wanted = 0
        while True:
            generation = await parts.feed.next_connection()
            self._accept_wake_ups()
            self._backlog.restart()
            announcer = Announcer(self._backlog, self._invalidation)
            data = UploadSlots(self._backlog, parts.uploader, announcer, generation, sender.upload_ended)
            records = BatchPipeline(self._change_log, parts.feed, parts.uploader, parts.server, generation, wanted)
            try:
                await self._resend(records, announcer, generation)
                await self._drain(data, records, announcer, generation)
            except Unreachable:
                pause_s = _GATHER_S
            except DataWanted as again:
                pause_s = self._backoff.next_s() if again.batch == wanted else _GATHER_S
                wanted = again.batch
            except OSError as error:
                if str(error) != str(send_error.error):
                    log.warning("cannot send changes; they are kept and will be tried again", cause=describe(error))
                pause_s = self._backoff.next_s()
                send_error.error = error
                self._flush_requested.clear()
                self._change_log.changed.fire()
            except Exception:
                send_error.error = RoamfsError(
                    "an internal error stops changes from being sent; see the log, and mount again"
                )
                self._change_log.changed.fire()
                raise
            finally:
                await cancel_all([*data.tasks(), *records.tasks()])
            await _consume(self._flush_requested, pause_s)

    async def _resend(self, records: BatchPipeline, announcer: Announcer, generation: int) -> None:
        change_log = self._change_log
        batches = [batch for batch in change_log.journal.batches.values() if batch.number > change_log.confirmed_batch]
        unanswered = [change_log.journal.entries[seq].record for batch in batches for seq in batch.seqs]
        await self._parts.uploader.send(
            unanswered, Upload(Urgency(Priority.STORE_FAST), generation, of_small_files=True)
        )
        for batch in batches:
            while not records.has_slot:
                await self._woken.wait()
                self._accept_wake_ups()
                records.collect()
            records.send(batch, [], announcer.take_news(), 0)

    async def _drain(
        self, data: UploadSlots, records: BatchPipeline, announcer: Announcer, generation: int
    ) -> NoReturn:
        journal = self._change_log.journal
        seen_seq = 0
        while self._link.generation == generation:
            await self._gather(seen_seq)
            seen_seq = journal.last_seq
            self._accept_wake_ups()
            if records.collect() or not self._backlog:
                self._parts.send_error.error = None
                self._backoff.reset()
            data.collect()
            self._start_burst_if_due()
            self._send_what_can_go(data, records, announcer)
            self._tell_of_quota(is_blocked=self._backlog.has_parked and not records)
            may_be_delayed = (self._writeback.delay_s or self._energy_weight) and self._backlog
            await _consume(self._woken, 1 if may_be_delayed else None)
        raise Unreachable("the connection to the server was lost")

    async def _gather(self, since_seq: int) -> None:
        """Wait a little for as long as changes keep coming, so that they share a batch."""
        journal = self._change_log.journal
        seen_seq = since_seq
        for count in range(_MOST_GATHERS_IN_A_BURST):
            if seen_seq == journal.last_seq or (count >= _MOST_GATHERS and not self._is_burst(since_seq, count)):
                return
            seen_seq = journal.last_seq
            if await _consume(self._flush_requested, _GATHER_S):
                return

    def _is_burst(self, since_seq: int, gathers: int) -> bool:
        """Whether a program is making or removing files as fast as it can, as `tar` and `rm -r` do.

        On a LAN the processor is the limit, and sending would slow that program down. A save of an existing file ends
        the burst, since a colleague may be waiting to see it.
        """
        is_rapid = self._change_log.journal.last_seq - since_seq >= gathers * _BURST_CHANGES
        return is_rapid and self._link.is_lan and self._backlog.last_save_seq <= since_seq

    def _send_what_can_go(self, data: UploadSlots, records: BatchPipeline, announcer: Announcer) -> None:
        def send(changes: list[PendingChange], inline_changes: list[PendingChange]) -> None:
            batch = self._change_log.freeze(changes, self._rng.getrandbits(62))
            complete = not announcer.is_behind()
            news = announcer.take_news()
            self._link.invalidations_sent += len(news.announce)
            records.send(batch, inline_changes, news, self._change_log.journal.last_seq if complete else 0)

        # Nothing may overtake an update that the server has not been told of.
        tells_first = not self._invalidation.is_inline_with_update
        while records.has_slot and (announcer.is_behind() or (tells_first and announcer.has_news())):
            send([], [])
        while records.has_slot:
            changes, inline_changes = self._take_batch(records)
            if not changes:
                break
            send(changes, inline_changes)
        if records.has_slot or self._link.pacer.rate_bytes_per_s * _INLINE_S < _MOST_BYTES:
            data.fill(self._bytes_sent_in(_GROUP_S), self._is_due)
        if records.has_slot and announcer.has_news():
            send([], [])
        elif not records and self._change_log.announced_through < self._change_log.journal.last_seq:
            self._change_log.announced_through = self._change_log.journal.last_seq
            self._change_log.changed.fire()

    def _tell_of_quota(self, *, is_blocked: bool) -> None:
        send_error = self._parts.send_error
        if is_blocked and (send_error.error is None or send_error.error is not self._over_quota):
            send_error.error = over_quota()
            self._over_quota = send_error.error
            self._change_log.changed.fire()
        elif not self._backlog.has_parked and send_error.error and send_error.error is self._over_quota:
            send_error.error = None

    def _take_batch(self, records: BatchPipeline) -> tuple[list[PendingChange], list[PendingChange]]:
        inline_changes: list[PendingChange] = []
        budget_bytes = self._bytes_sent_in(_INLINE_S + self._link.pacer.round_trip_s) - records.inline_bytes

        def is_inline(change: PendingChange) -> bool:
            nonlocal budget_bytes
            size_bytes = self._parts.uploader.inline_bytes(change.entry.record)
            if size_bytes is None or size_bytes > min(budget_bytes, SMALL_BYTES):
                return False
            if len(inline_changes) == QUERY_CHUNKS // limits.INLINE_EXTENTS:
                return False
            budget_bytes -= size_bytes
            inline_changes.append(change)
            return True

        most = min(int(self._bytes_sent_in(_BATCH_S)) // _RECORD_BYTES, 2 * QUERY_CHUNKS // limits.INLINE_EXTENTS)
        left_bytes = self._parts.feed.quota_left_bytes
        quota = math.inf if left_bytes is None else left_bytes
        changes = self._backlog.take_records(most, self._bytes_sent_in(_BATCH_S), is_inline, self._is_due, quota)
        return changes, inline_changes

    def _bytes_sent_in(self, link_time_s: float) -> float:
        return min(max(self._link.pacer.rate_bytes_per_s * link_time_s, _LEAST_BYTES), _MOST_BYTES)

    def _battery_delay_s(self) -> float:
        return _BATTERY_DELAY_S * self._energy_weight if self._energy_weight and self._supply.now().on_battery else 0

    def _start_burst_if_due(self) -> None:
        """When one change goes all do, so that the radio can sleep in between."""
        if delay_s := self._battery_delay_s():
            held = (change for change in self._backlog.changes.values() if change.age > self._flush_through)
            if any(self._now() - change.made_at_s >= delay_s for change in held):
                self._flush_through = self._change_log.journal.last_seq

    def _is_due(self, change: PendingChange) -> bool:
        delay_s = max(self._writeback.delay_s, self._battery_delay_s())
        return change.age <= self._flush_through or self._now() - change.made_at_s >= delay_s


async def _consume(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait for it, clear it, and say whether it came in time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    came = event.is_set()
    event.clear()
    return came
