"""One connected laptop: its callback promises, its lease, and its place in the change feed.

Callbacks are the answers to a long poll on the log. The server therefore queues nothing for a laptop, and one
that stalls or vanishes costs nothing but its session, until the lease runs out.
"""

import asyncio

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import LEASE_S, POLL_HOLD_S, Changes, Space
from roamfs.storage import limits
from roamfs.storage.errors import TimedOut
from roamfs.storage.interest import Interest
from roamfs.storage.model import Cursor, Delta, Node, Place
from roamfs.storage.records import Create
from roamfs.storage.volume import Committed, Volume
from roamfs.storage.volume_tables import Laptop

_PAGE_LOG_BYTES = 512 * limits.KIB
_PREDECESSOR_TIMEOUT_S = 600


class Session:
    def __init__(self, volume: Volume, laptop: Laptop, interest: Interest, head: Cursor, clock: Clock) -> None:
        self.laptop, self.interest = laptop, interest
        self._volume, self._clock = volume, clock
        self._heard_at_s = clock.monotonic()
        self._news = Signal()
        self._owed_seq = head.seq  # a poll from before this point is answered at once
        self._last_batch = 0

    def renew(self) -> None:
        self._heard_at_s = self._clock.monotonic()

    async def lease_expiry(self) -> None:
        while (left_s := self._heard_at_s + LEASE_S - self._clock.monotonic()) > 0:
            await asyncio.sleep(left_s + 0.01)

    def owe(self, seq: int) -> None:
        """The laptop cannot use something from `seq` until its feed has got that far."""
        if seq > self._owed_seq:
            self._owed_seq = seq
            self._news.fire()

    def notice(self, committed: Committed) -> None:
        if any(directory in self.interest for directory in committed.directories):
            self.owe(committed.head.seq)

    def applied(self, batch: int, seq: int) -> None:
        self._last_batch = max(self._last_batch, batch)
        self.owe(seq)
        self._news.fire()

    async def wait_for_batch(self, batch: int) -> None:
        if not await self._news.until(lambda: self._last_batch >= batch, _PREDECESSOR_TIMEOUT_S):
            raise TimedOut(f"batch {batch}, which comes first, never arrived")

    async def poll(self, after: int) -> Changes:
        await self._news.until(lambda: self._owed_seq > after, POLL_HOLD_S)
        deadline_s = self._clock.monotonic() + 1
        while True:
            changes, more = self._read_page(after)
            if not more or changes.delta.nodes or self._clock.monotonic() > deadline_s:
                if more:
                    self.owe(changes.cursor.seq + 1)
                return changes
            after = changes.cursor.seq
            await asyncio.sleep(0)

    def _read_page(self, after: int) -> tuple[Changes, bool]:
        nodes: dict[int, Node] = {}
        entries: dict[Place, int] = {}
        own_directories, read_bytes = [], 0
        with self._volume.reading() as tables:
            head = cursor = tables.head()
            for seq, entry, size_bytes in tables.log_after(after):
                own = entry.laptop == self.laptop.id
                delta = entry.delta if own else self.interest.select(entry.delta)
                self.interest.cover(delta)
                for node in delta.nodes:
                    nodes[node.id] = node
                    if own and node.is_dir and isinstance(entry.record, Create) and node.id == entry.record.node:
                        own_directories.append(node.id)
                        self.interest.add(node.id)
                for directory, name, child in delta.entries:
                    entries[directory, name] = child
                read_bytes += size_bytes
                if read_bytes >= _PAGE_LOG_BYTES:
                    cursor = Cursor(seq, entry.stamp)
                    break
        delta = Delta(tuple(nodes.values()), tuple((*place, child) for place, child in entries.items()))
        return Changes(cursor, delta, tuple(own_directories), Space(*self._volume.space())), cursor != head
