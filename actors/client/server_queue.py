"""The server's write queue: it sends the ledger's changes in numbered, pipelined batches.

A batch is frozen on disk before it is first sent, and sent again under the same number until its outcome
is known. All its state is in the ledger, so a new connection and a restart are the same thing.
"""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import Any, NoReturn

import structlog

from roamfs.actors.client.feed import Feed
from roamfs.actors.client.ledger import Ledger
from roamfs.actors.client.link import Link
from roamfs.actors.client.server_device import call
from roamfs.actors.client.uploader import STORE_TIMEOUT_S, Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Backoff, together
from roamfs.actors.wire.messages import Commit
from roamfs.storage import limits
from roamfs.storage.errors import Unreachable, describe
from roamfs.storage.journal_items import Entry, Frozen
from roamfs.storage.records import SetXattr
from roamfs.storage.volume_tables import Outcome

_GATHER_S, _MOST_GATHERS = 0.01, 10
_BATCHES_IN_FLIGHT = 8
_BATCH_S = 1  # of the link's time
_SMALLEST_BATCH_BYTES, _LARGEST_BATCH_BYTES = 256 * limits.KIB, 4 * limits.MIB
log = structlog.get_logger()


@dataclass(slots=True)
class Hurry(Message[None]):
    """Someone is waiting: do not gather, and try again now if the last try failed."""


@dataclass
class Trouble:
    """Why the queue is not draining although there is a connection."""

    error: OSError | None = None


class ServerQueue(Actor):
    def __init__(
        self,
        ledger: Ledger,
        feed: Feed,
        uploader: Uploader,
        link: Link,
        server: ActorRef,
        trouble: Trouble,
        env: Environment,
    ) -> None:
        self._ledger, self._feed, self._uploader, self._link, self._server = ledger, feed, uploader, link, server
        self._trouble, self._chance = trouble, env.chance
        self._backoff = Backoff(env.chance, 0.25, 30)
        self._in_flight: dict[int, tuple[Frozen, asyncio.Task[Outcome]]] = {}
        self._hurried = asyncio.Event()

    async def start(self) -> None:
        self.spawn(self._run())

    def receive(self, message: Message[Any]) -> None:
        assert isinstance(message, Hurry)
        self._hurried.set()

    async def _run(self) -> NoReturn:
        while True:
            await self._ledger.changed.until(lambda: self._ledger.unconfirmed)
            generation, _ = await self._link.next_connection()
            try:
                await together(self._send(generation), self._confirm(generation))
            except Unreachable:
                pause_s = _GATHER_S
            except OSError as error:
                if str(error) != str(self._trouble.error):
                    log.warning("cannot send changes; they are kept and will be tried again", cause=describe(error))
                self._trouble.error, pause_s = error, self._backoff.next_s()
                self._hurried.clear()
                self._ledger.changed.fire()
            finally:
                await self._abandon_calls()
            await self._pause(pause_s)

    async def _send(self, generation: int) -> NoReturn:
        ledger, journal = self._ledger, self._ledger.journal
        unanswered = [batch for batch in journal.batches.values() if batch.number > ledger.confirmed_batch]
        while True:
            await ledger.changed.until(lambda: len(self._in_flight) < _BATCHES_IN_FLIGHT)
            batch = unanswered.pop(0) if unanswered else None
            entries = [journal.entries[seq] for seq in batch.seqs] if batch else await self._gather()
            records = [entry.record for entry in entries]
            blobs = await self._uploader.prepare(records, generation)
            batch = batch or ledger.freeze(entries, self._chance.getrandbits(62))
            await journal.sync()
            request = Commit(
                batch.number, batch.token, max(self._in_flight, default=0), journal.settled, records, blobs
            )
            priority = Priority.STORE_DATA if blobs else Priority.STORE_ATTR
            sending = call(self._server, request, priority, generation=generation, timeout_s=STORE_TIMEOUT_S)
            self._in_flight[batch.number] = batch, asyncio.create_task(sending)
            ledger.changed.fire()

    async def _confirm(self, generation: int) -> NoReturn:
        while True:
            await self._ledger.changed.until(lambda: self._in_flight)
            batch, sending = next(iter(self._in_flight.values()))
            outcome = await sending
            await self._feed.reach(outcome.seq, generation)
            del self._in_flight[batch.number]
            self._trouble.error = None
            self._backoff.reset()
            self._ledger.confirm(batch, outcome)

    async def _gather(self) -> list[Entry]:
        unfrozen = self._ledger.unfrozen
        if not unfrozen:
            self._hurried.clear()
            await self._ledger.changed.until(lambda: unfrozen)
        for _ in range(_MOST_GATHERS):  # for as long as changes keep coming
            count = len(unfrozen)
            if count >= limits.BATCH_RECORDS or await self._pause(_GATHER_S) or len(unfrozen) == count:
                break
        room_bytes = min(max(self._link.pacer.rate_bytes_per_s * _BATCH_S, _SMALLEST_BATCH_BYTES), _LARGEST_BATCH_BYTES)
        entries: list[Entry] = []
        for entry in unfrozen.values():
            room_bytes -= len(entry.record.value or b"") if isinstance(entry.record, SetXattr) else entry.data_bytes
            if entries and (room_bytes < 0 or len(entries) == limits.BATCH_RECORDS):
                break
            entries.append(entry)
        return entries

    async def _pause(self, pause_s: float) -> bool:
        """Whether it was cut short."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(pause_s):
                await self._hurried.wait()
        hurried = self._hurried.is_set()
        self._hurried.clear()
        return hurried

    async def _abandon_calls(self) -> None:
        calls, self._in_flight = [sending for _, sending in self._in_flight.values()], {}
        for sending in calls:
            sending.cancel()
        await asyncio.gather(*calls, return_exceptions=True)
