"""Group commit: whatever arrives while the disk is busy goes to it together, next time. Laptops take turns.

A batch is applied whole, so whoever comes just after a large one has to wait for it. A laptop that floods the volume
with batches therefore rests after each turn, and leaves the committer free for most of the time.
"""

import asyncio
import contextlib
from collections import OrderedDict, deque
from collections.abc import Callable

from roamfs.actors.runtime.actor import ActorGone, Reply
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits
from roamfs.storage.maintenance.gc import Collected, GarbageCollection
from roamfs.storage.volume.batches import Committed, Result
from roamfs.storage.volume.tables import STAMP_BITS
from roamfs.storage.volume.volume import Volume, Work

OWN_WORK = 0  # in place of a laptop
_GROUP_BYTES = 16 * limits.MIB
_GROUP_RECORDS = limits.BATCH_RECORDS
_FLOOD_BATCHES = 16  # a mount keeps fewer in flight
_REST_PER_TURN = 2  # times as long as the turn took
_Job = tuple[Work, "asyncio.Future[Result]"]


class Committer:
    """The only writer of a served volume. One group, or one step of maintenance, runs at a time.

    A laptop's jobs are committed in the order in which they came. The shard's mailbox bounds the queue, since each
    job belongs to a message still in progress.
    """

    def __init__(self, volume: Volume, env: Environment, publish: Callable[[Committed], None]) -> None:
        self._volume = volume
        self._env = env
        self._publish = publish
        self._waiting: OrderedDict[int, deque[_Job]] = OrderedDict()
        self._resting: dict[int, tuple[deque[_Job], asyncio.TimerHandle]] = {}
        self._woken = Signal()
        self._turn = asyncio.Lock()
        self._last_served: set[int] = set()
        self._is_paused = False
        self._is_over = False
        self._series = env.rng.getrandbits(62 - STAMP_BITS) << STAMP_BITS

    def commit(self, laptop: int, work: Work) -> asyncio.Future[Result]:
        if self._is_paused:
            raise _closed()
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        jobs = self._resting[laptop][0] if laptop in self._resting else self._waiting.setdefault(laptop, deque())
        jobs.append((work, done))
        self._woken.fire()
        return done

    async def collect(self, retention_ns: int) -> Collected:
        """Its steps and the commits take turns."""
        collection = GarbageCollection(self._volume, retention_ns, self._env.clock.now_ns())
        with contextlib.closing(collection.steps()) as steps:
            while not await self.between_commits(lambda: next(steps, True)):
                pass
        return collection.collected

    async def between_commits(self, step: Callable[[], Reply]) -> Reply:
        async with self._turn:
            if self._is_paused:
                raise _closed()
            return await self._env.disk.run(step)

    async def pause(self) -> None:
        """Once this returns, the volume does not change."""
        self._is_paused = True
        async with self._turn:
            for laptop in list(self._resting):
                self._end_rest(laptop)
            while self._waiting:
                _fail(self._next_group(), _closed())

    def resume(self) -> None:
        self._is_paused = False

    async def end(self) -> None:
        await self.pause()
        self._is_over = True
        self._woken.fire()

    async def run(self) -> None:
        while await self._woken.until(lambda: self._waiting or self._is_over) and not self._is_over:
            async with self._turn:
                if group := self._next_group():
                    began_s = self._env.clock.monotonic()
                    await self._commit_group(group)
                    self._rest_flooders(_REST_PER_TURN * (self._env.clock.monotonic() - began_s))

    def _rest_flooders(self, rest_s: float) -> None:
        for laptop in sorted(self._last_served & self._waiting.keys()):
            if sum(bool(work.records) for work, _ in self._waiting[laptop]) > _FLOOD_BATCHES:
                timer = asyncio.get_running_loop().call_later(rest_s, self._end_rest, laptop)
                self._resting[laptop] = self._waiting.pop(laptop), timer

    def _end_rest(self, laptop: int) -> None:
        jobs, timer = self._resting.pop(laptop)
        timer.cancel()
        self._waiting[laptop] = jobs
        self._woken.fire()

    def _next_group(self) -> list[_Job]:
        group: list[_Job] = []
        for laptop in sorted(self._last_served & self._waiting.keys()):
            self._waiting.move_to_end(laptop)
        self._last_served = set()
        size_bytes = 0
        records = 0
        while self._waiting and size_bytes < _GROUP_BYTES:
            laptop, jobs = next(iter(self._waiting.items()))
            work, done = jobs[0]
            if group and records + work.records > _GROUP_RECORDS:
                break
            jobs.popleft()
            self._waiting.move_to_end(laptop)
            if not jobs:
                del self._waiting[laptop]
            if not done.cancelled():
                group.append((work, done))
                self._last_served.add(laptop)
                size_bytes += sum(len(chunk.blob) for chunk in work.chunks)
                records += work.records
        return group

    async def _commit_group(self, group: list[_Job]) -> None:
        env = self._env
        works = [work for work, _ in group]
        stamp = self._series | env.rng.getrandbits(STAMP_BITS)
        try:
            committed = await env.disk.run(self._volume.commit, works, stamp, env.clock.now_ns())
        except OSError as error:
            _fail(group, error)
            return
        for (_, done), outcome in zip(group, committed.outcomes, strict=True):
            if not done.cancelled():
                done.set_result(outcome)
        self._publish(committed)


def _fail(group: list[_Job], error: OSError) -> None:
    for _, done in group:
        if not done.cancelled():
            done.set_exception(error)


def _closed() -> ActorGone:
    return ActorGone("the volume was closed, to move it or to stop; try again")
