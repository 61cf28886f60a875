"""One connected laptop: its callback promises, its lease, and its place in the change feed.

Callbacks are the answers to a long poll on the log. The server therefore keeps at most a page for a laptop, and
one that stalls or vanishes costs nothing but its session, until the lease runs out.
"""

import asyncio
import itertools
import math
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.waiting import Alarm, Signal
from roamfs.actors.server.volume.feed_cursor import FeedCursor
from roamfs.actors.server.volume.subscribers import Subscribers
from roamfs.actors.wire.messages import (
    LEASE_S,
    MOST_NODES,
    POLL_HOLD_S,
    PULL_S,
    Callback,
    Changes,
    Moment,
    Progress,
    Recall,
    Reply,
    Space,
)
from roamfs.storage.errors import TimedOut
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Preview
from roamfs.storage.volume.tables import LaptopRecord, Logged
from roamfs.storage.volume.volume import Volume

_PREDECESSOR_TIMEOUT_S = 600
SILENT_S = 3.5


class Session:
    """A laptop has at most one session, and nothing in a session is durable.

    `interest` is the directories whose changes it is promised. No answer is usable before the laptop's feed has
    reached the seq that it names, so whoever gives one calls `owe`. `announced` is what this laptop holds unsent,
    and `invalidated` what it has been told that others hold.
    """

    def __init__(
        self,
        volume: Volume,
        laptop: LaptopRecord,
        interest: Interest,
        subscribers: Subscribers["Session"],
        space: Callable[[], Space],
        clock: Clock,
        features: tuple[str, ...],
    ) -> None:
        with volume.reading() as tables:
            head = tables.head()
        self.laptop = laptop
        self.interest = interest
        self.progress = Progress()
        self._feed_cursor = FeedCursor(laptop.id, interest, subscribers, head)
        self._volume = volume
        self._subscribers = subscribers
        self._space = space
        self._clock = clock
        self._heard_at_s = clock.monotonic()
        self._news = Signal()
        self._owed_seq = head.seq  # a poll from before this point is answered at once
        self._last_batch = 0
        self._is_woken = False
        self._holding = Alarm(self._end_hold)
        self._holds_ended = 0
        self.asked_for_data: dict[int, int] = {}  # a batch, and how many sweeps there had been by then
        self.moment: Moment | None = None  # that it shows, if it is a view of the past. That is beside the one session.
        self.is_over = False
        self.features = features
        self.damage = 0  # as it goes in `Changes`
        self.putting_since_ns = math.inf  # when it first sent data since its last batch
        self.announced: dict[int, Preview | None] = {}  # by this laptop
        self.invalidated: dict[int, Preview | None] = {}  # by others, and told to this one
        self._invalidation_news: dict[int, bool] = {}
        self._shared_news: dict[int, None] = {}
        self._callbacks: list[Callback] = []
        self._replies: dict[int, Reply | None] = {}  # of the callbacks that someone is waiting for
        self._numbers = itertools.count(1)
        self._ignored_at_s = -1.0
        self._told = 0
        self._caught_up = 0

    @property
    def was_told_since_barrier(self) -> bool:
        return self._told > self._caught_up

    @property
    def laptops_connected(self) -> int:
        return self._subscribers.count

    @property
    def silent_s(self) -> float:
        return self._clock.monotonic() - self._heard_at_s

    @property
    def is_ignoring(self) -> bool:
        """Whether a callback went unanswered, and nothing has been heard since."""
        return self._ignored_at_s >= self._heard_at_s

    def end(self) -> None:
        self.is_over = True
        self._holding.close()
        self._news.fire()

    def invalidate(self, node: int, preview: Preview | None) -> None:
        if node not in self.invalidated or self.invalidated[node] != preview:
            self.invalidated[node] = preview
            self._tell_of(node, is_announced=True)

    def revalidate(self, node: int) -> None:
        if node in self.invalidated:
            del self.invalidated[node]
            self._tell_of(node, is_announced=False)

    def previews_of(self, nodes: Iterable[int]) -> dict[int, Preview]:
        return {node: preview for node in nodes if (preview := self.invalidated.get(node))}

    def tell_shared(self, node: int) -> None:
        """Not worth waking the laptop for: it goes with the next answer."""
        if len(self._shared_news) < MOST_NODES:
            self._shared_news[node] = None

    async def catch_up(self, most_s: float) -> None:
        told = self._told
        await self.ask([], pull=False, most_s=most_s)
        self._caught_up = max(self._caught_up, told)

    async def ask(
        self, nodes: list[int], *, pull: bool, most_s: float = PULL_S, recall: Recall | None = None
    ) -> Reply | None:
        """Wait for the reply for as long as the laptop shows signs of life. One that showed none is not asked again."""
        if self.is_ignoring:
            return None
        now = self._clock.monotonic
        callback = Callback(next(self._numbers), nodes, pull, self._owed_seq, recall)
        asked_at_s = now()
        self._callbacks.append(callback)
        self._replies[callback.number] = None
        self._news.fire()
        try:
            while True:
                silent_at_s = max(asked_at_s, self._heard_at_s) + SILENT_S
                left_s = min(silent_at_s, asked_at_s + most_s) - now()
                if left_s <= 0.001:
                    break
                if await self._news.until(lambda: self._replies[callback.number] or self.is_over, left_s):
                    return self._replies[callback.number]
            if max(asked_at_s, self._heard_at_s) + SILENT_S <= now() + 0.001:
                self._ignored_at_s = now()
            return None
        finally:
            del self._replies[callback.number]
            if callback in self._callbacks:
                self._callbacks.remove(callback)

    def replied(self, reply: Reply) -> None:
        if reply.callback in self._replies:
            self._replies[reply.callback] = reply
            self._news.fire()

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

    def gather(self, logged: Logged) -> None:
        self._feed_cursor.gather(logged)

    def notice(self, seq: int) -> None:
        self._told += 1
        self.owe(seq)

    def wake(self) -> None:
        """Answer its poll, though the log has not moved."""
        self._is_woken = True
        self._news.fire()

    def applied(self, batch: int, seq: int) -> None:
        self._last_batch = max(self._last_batch, batch)
        self.owe(seq)
        self._news.fire()

    async def wait_for_batch(self, batch: int) -> None:
        if not await self._news.until(lambda: self._last_batch >= batch, _PREDECESSOR_TIMEOUT_S):
            raise TimedOut(f"batch {batch}, which comes first, never arrived")

    async def poll(self, after: int) -> Changes:
        self._feed_cursor.wait_at(after)
        holds_ended = self._holds_ended
        self._holding.set(POLL_HOLD_S)
        await self._news.until(lambda: self._has_news(after) or self._holds_ended > holds_ended)
        if self._subscribers.head.seq < self._owed_seq:  # a query has seen a commit that is about to be published
            await self._subscribers.advanced.until(lambda: self._subscribers.head.seq >= self._owed_seq, 1)
        deadline_s = self._clock.monotonic() + 1
        self._is_woken = False
        while True:
            changes, more = self._read_page(after)
            if not more or changes.delta.nodes or changes.skipped or self._clock.monotonic() > deadline_s:
                if more:
                    self.owe(changes.cursor.seq + 1)
                return self._with_news(changes, more=more)
            after = changes.cursor.seq
            await asyncio.sleep(0)

    def _tell_of(self, node: int, *, is_announced: bool) -> None:
        self._invalidation_news[node] = is_announced
        self._told += 1
        self._news.fire()

    def _has_news(self, after: int) -> bool:
        return bool(self._owed_seq > after or self._invalidation_news or self._callbacks or self._is_woken)

    def _end_hold(self) -> None:
        self._holds_ended += 1
        self._news.fire()

    def _with_news(self, changes: Changes, *, more: bool) -> Changes:
        """An announcement goes no later than what overtook it, and its withdrawal no sooner than its update."""
        if not (self._invalidation_news or self._shared_news or self._callbacks or self.damage):
            return changes
        announced = {node: is_on for node, is_on in self._invalidation_news.items() if is_on or not more}
        for node in announced:
            del self._invalidation_news[node]
        shared = list(self._shared_news)
        callbacks = self._callbacks
        self._shared_news = {}
        self._callbacks = []
        return replace(
            changes,
            announced=announced,
            shared=shared,
            callbacks=callbacks,
            damage=self.damage,
            previews=self.previews_of(announced),
        )

    def _read_page(self, after: int) -> tuple[Changes, bool]:
        if gathered := self._feed_cursor.from_memory(after):
            page, cursor = gathered
            conflicts = self._subscribers.conflict_mark
            more = False
        else:
            with self._volume.reading() as tables:
                page, cursor, more = self._feed_cursor.from_log(tables, after)
                conflicts = tables.history.conflict_mark()
        own = tuple(page.own_directories)
        space = self._space()
        return Changes(cursor, page.delta(), own, space, conflicts=conflicts, skipped=page.is_skipped), more
