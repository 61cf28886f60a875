"""The batches in flight on one connection.

A batch is frozen on disk before it is first sent, and sent again under the same number until its outcome is
known. Batches are applied in order, so each is kept short, and an urgent one lends its priority to those ahead.
"""

import asyncio
import errno
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.announcer import News, previews_in
from roamfs.actors.client.writeback.backlog import PendingChange
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.uploader import STORE_TIMEOUT_S, Upload, Uploader
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.wire.messages import Commit
from roamfs.storage.errors import RoamfsError
from roamfs.storage.journal.items import Frozen
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.records import Create, Link, Record, Rename, Store
from roamfs.storage.tree.shared_types import Outcome

_BATCHES_IN_FLIGHT = 6


@dataclass(slots=True)
class _Flight:
    batch: Frozen
    urgency: Urgency
    inline_bytes: int
    announced_through: int
    task: asyncio.Task[Outcome]


class DataWanted(RoamfsError):
    """The server lacks data that a batch needs. It is sent again, with all that this laptop still holds."""

    def __init__(self, batch: int) -> None:
        super().__init__("the server wants a batch's data again", errno.EAGAIN)
        self.batch = batch


class BatchPipeline:
    """Batches are confirmed in the order sent, each only once the change feed has brought its result."""

    def __init__(
        self,
        change_log: ChangeLog,
        feed: ChangeFeed,
        uploader: Uploader,
        server: ActorRef,
        generation: int,
        wanted: int,
    ) -> None:
        self._change_log = change_log
        self._feed = feed
        self._uploader = uploader
        self._server = server
        self._generation = generation
        self._wanted = wanted
        self._flights: deque[_Flight] = deque()

    def __bool__(self) -> bool:
        return bool(self._flights)

    @property
    def has_slot(self) -> bool:
        return len(self._flights) < _BATCHES_IN_FLIGHT

    @property
    def inline_bytes(self) -> int:
        return sum(flight.inline_bytes for flight in self._flights)

    def send(
        self,
        batch: Frozen,
        inline_changes: Sequence[PendingChange],
        news: News,
        announced_through: int,
    ) -> None:
        changes = [self._change_log.backlog.changes[seq] for seq in batch.seqs]
        inline = set(inline_changes)
        # The records of uploaded files are metadata like any other.
        priority = min(
            (p.priority if p in inline else min(p.priority, Priority.STORE_ATTR) for p in changes),
            default=Priority.VALIDATE,
        )
        urgency = Urgency(min(priority, Priority.STORE_ATTR) if news.announce else priority)
        ahead = list(self._flights)

        def lend() -> None:
            for flight in ahead:
                flight.urgency.raise_to(urgency.priority)

        lend()
        urgency.watchers.append(lend)
        for change in changes:
            change.urgency = urgency
        task = asyncio.create_task(
            self._commit(batch, changes, inline_changes, news, ahead[-1].batch.number if ahead else 0, urgency)
        )
        task.add_done_callback(lambda _: ahead.clear())  # else each would keep all before it alive
        task.add_done_callback(lambda _: self._change_log.changed.fire())
        inline_bytes = sum(change.entry.data_bytes for change in inline_changes)
        self._flights.append(
            _Flight(
                batch=batch, urgency=urgency, inline_bytes=inline_bytes, announced_through=announced_through, task=task
            )
        )

    def collect(self) -> bool:
        """Confirm, in order, the batches that are through. Raises if one failed."""
        before = len(self._flights)
        while self._flights and self._flights[0].task.done():
            outcome = self._flights[0].task.result()
            flight = self._flights.popleft()
            self._change_log.announced_through = max(self._change_log.announced_through, flight.announced_through)
            self._change_log.confirm(flight.batch, outcome)
        for flight in self._flights:
            if flight.task.done():
                flight.task.result()
        return len(self._flights) < before

    def tasks(self) -> list[asyncio.Task[Any]]:
        return [flight.task for flight in self._flights]

    async def _commit(
        self,
        batch: Frozen,
        changes: Sequence[PendingChange],
        inline_changes: Sequence[PendingChange],
        news: News,
        after: int,
        urgency: Urgency,
    ) -> Outcome:
        journal = self._change_log.journal
        blobs = await self._uploader.inline_blobs([change.entry.record for change in inline_changes])
        await journal.sync()
        records = [self._as_sent(change.entry.record) for change in changes]
        cached_nodes = []
        if batch.number == self._wanted:
            upload = Upload(urgency, self._generation)
            records = [await self._uploader.make_sendable(r, upload) if isinstance(r, Store) else r for r in records]
            cached_nodes = _moved_by(changes)
            for node in cached_nodes:
                await self._uploader.send_content(node.content or (), upload)
        fences = {position: change.entry.fence for position, change in enumerate(changes) if change.entry.fence}
        locks = {
            token: path
            for token, path in self._change_log.fences.items()
            if token in set(fences.values()) - self._change_log.broken_fences
        }
        request = Commit(
            number=batch.number,
            token=batch.token,
            after=after,
            settled=journal.settled,
            records=records,
            blobs=blobs,
            announce=list(news.announce),
            withdraw=news.withdraw,
            previews=previews_in(news.announce),
            fences=fences,
            locks=locks,
            cached_nodes=cached_nodes,
            origins=[change.entry.origin for change in changes],
            superseded=[origin for change in changes for origin in change.entry.superseded],
            seen_versions=[version for change in changes for version in change.entry.seen_versions],
        )
        outcome = await call(self._server, request, urgency, generation=self._generation, timeout_s=STORE_TIMEOUT_S)
        if outcome is None:
            raise DataWanted(batch.number)
        await self._feed.reach(outcome.seq, self._generation)
        await self._feed.learn_directories(new for _, new in outcome.homes)
        return outcome

    def _as_sent(self, record: Record) -> Record:
        """A new directory merges with another only under the name that it ends up with."""
        if isinstance(record, Create | Rename):
            view = self._change_log.view
            directory, name = record.place
            node = view.peek(record.node)
            if node and node.is_dir and (view.resolve(directory), name) not in node.links:
                return (
                    replace(record, has_moved_since=True)
                    if isinstance(record, Create)
                    else replace(record, is_new=False)
                )
        return record


def _moved_by(changes: Sequence[PendingChange]) -> list[Node]:
    entries = (change.entry for change in changes if isinstance(change.entry.record, Link | Rename))
    return [node for entry in entries for node in entry.delta.nodes if node.id == entry.record.node]
