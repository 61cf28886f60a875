"""One line of guesses, followed a window ahead of the program that it is about.

A stream that has yet to prove itself, from a source that is not trusted, fetches only while nobody is waiting on the
link, and only into spare room. So being wrong costs little.
"""

import asyncio
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from roamfs.actors.client.prefetch.fetcher import QUIET_S, SURE, Fetcher
from roamfs.actors.client.prefetch.window import PROVEN_HITS, Gap, Hint, Key, Met, Window, WindowStep
from roamfs.actors.client.read.chunk_reader import Download
from roamfs.actors.client.read.prefetch_accuracy import Accuracy
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import EXPLORED
from roamfs.storage.content import manifest
from roamfs.storage.limits import KIB, MIB

_BYTES_PER_HIT = 512 * KIB
_MOST_BYTES = 8 * MIB
_GATHER_CHUNKS = 256
_PAGES_AT_ONCE = 32
_GAP_ENTRIES = 512
_YOUNG_MEETINGS = 4
_FAST_READER_BYTES = 8 * MIB  # read in about `QUIET_S`


@dataclass(frozen=True)
class StreamPolicy:
    slack: int | None = 8  # as in `Window`
    needs_proof: bool = False
    is_thorough: bool = False  # goes past the window while the link is quiet
    is_asked_for: bool = False
    is_sure: bool = False
    timeout_s: float = 30


class Stream:
    """Fetches the hints of its `window`, in order.

    Nothing that it does can fail a read: an error ends the stream, and is kept for `finished`. Once `is_over` is set,
    it asks for nothing more.
    """

    def __init__(
        self, fetcher: Fetcher, score: Accuracy, hints: Iterable[Hint | Gap], policy: StreamPolicy, hits: int = 0
    ) -> None:
        self.window = Window(hints, policy.slack, hits)
        self.is_over = False
        self.is_complete = False
        self._fetcher = fetcher
        self._score = score
        self._policy = policy
        self._moved = Signal()
        self._gathered: dict[bytes, WindowStep] = {}
        self._sizes: dict[bytes, int] = {}
        self._sent: list[Download] = []
        self._problem: OSError | None = None
        self._gathered_bytes = 0
        self._lately_bytes = 0.0
        self._met_at_s = fetcher.now()
        self.has_sent = False
        self._is_abandoned = False
        self.absent_chunks = 0  # of a stream that was asked for: how many were not in the cache,
        self.last_absent: bytes | None = None  # and the last of them

    def start(self) -> "Stream":
        if self.window.todo or self.window.gap:
            self._fetcher.spawn(self.run())
        return self

    def meet(self, key: Key, *, is_proof: bool = True) -> Met:
        """The program has come to this."""
        ahead_bytes = self.window.size_bytes
        met = self.window.meet(key, is_proof=is_proof)
        if met is Met.AHEAD:
            self._note_pace(ahead_bytes - self.window.size_bytes)
            self._fetcher.note_followed(self.window, is_followed=not self.is_over)
            self._moved.fire()
        return met

    def slow_down(self) -> None:
        """Its program has gone, so it goes on only while the link is quiet."""
        self._is_abandoned = True

    def end(self, *, withdraw: bool = False, keep_in_flight: bool = False) -> None:
        """What a good stream has in flight is left to arrive: its successor is likely to want it."""
        if self.is_over:
            return
        self.is_over = True
        self._fetcher.note_followed(self.window, is_followed=False)
        self._moved.fire()
        if self.has_sent and 4 * self.window.meetings < self.window.ahead and not keep_in_flight:
            self._score.judge(is_right=False)
        if withdraw or not (keep_in_flight or self.window.meetings >= PROVEN_HITS):
            for transfer in self._sent:
                transfer.cancel_if_unwanted()

    async def run(self) -> None:
        self._fetcher.note_followed(self.window, is_followed=not self.is_over)
        try:
            while await self._has_work():
                if self.window.todo:
                    step = self.window.todo.popleft()
                    if step.is_live and not await self._gather(step):
                        return
                    if not self.window.todo:
                        await self._send()
                elif not await self._await_turn(is_beyond=not self.window.gap):
                    return
                elif self.window.gap:
                    await self._list_gap(self.window.gap.directory)
                else:
                    self.window.take(EXPLORED)
            await self._send()
            self.is_complete = not self.is_over
        except OSError as error:  # a read will report it, if one comes
            self._problem = error
            self.is_over = True

    async def finished(self) -> None:
        if self._sent:
            await asyncio.wait([transfer.task for transfer in self._sent])
        self._check_sent()
        if self._problem:
            raise self._problem

    @property
    def _window_bytes(self) -> int:
        return min(_BYTES_PER_HIT * (1 + self.window.hits), _MOST_BYTES, self._fetcher.lead_bytes)

    @property
    def _is_eager(self) -> bool:
        is_trusted = self._score.is_trusted and not self._policy.needs_proof
        return (self.window.is_proven or is_trusted or self._policy.is_asked_for) and not self._is_abandoned

    @property
    def _lead_factor(self) -> float:
        if self._policy.is_sure and self._is_eager:
            return SURE
        # In no set order, a read may need any of what is in flight, and has to wait for its whole batch.
        return 1 + self.window.hits_in_order / 2

    def _note_pace(self, read_bytes: int) -> None:
        now_s = self._fetcher.now()
        self._lately_bytes = self._lately_bytes * math.exp((self._met_at_s - now_s) / QUIET_S) + read_bytes
        self._met_at_s = now_s

    def _is_reader_fast(self) -> bool:
        """For a program this fast, going past the window would only send its data through the disk."""
        self._note_pace(0)
        return self._lately_bytes >= _FAST_READER_BYTES

    async def _has_work(self) -> bool:
        window = self.window

        def is_settled() -> bool:
            return bool(window.todo or window.gap) or window.is_exhausted or self.is_over or self._policy.is_thorough

        if not await self._moved.until(is_settled, self._policy.timeout_s):
            self.end()
        return not self.is_over and bool(self.window.todo or not self.window.is_exhausted)

    def _may_go(self, share: float) -> bool | None:
        """With that share of the window. None if what stands in the way may pass without the program's moving."""
        policy = self._policy
        fetcher = self._fetcher
        is_near = self.window.size_bytes < share * self._window_bytes
        is_near &= self.window.ahead - len(self.window.todo) <= self.window.width
        if is_near and self._is_eager:
            is_young = policy.is_sure and self.window.meetings < _YOUNG_MEETINGS
            if fetcher.has_lead_room(0.25 if is_young else 1) or fetcher.has_spare_room():
                return True
            return False if policy.is_asked_for else None
        if policy.is_asked_for:
            return fetcher.has_spare_room()
        is_barred = (policy.needs_proof and not self._is_eager) or self._score.has_backed_off
        if is_barred or not (is_near or policy.is_thorough):
            return False
        return fetcher.has_spare_room() if fetcher.is_quiet and not self._is_reader_fast() else None

    async def _await_turn(self, *, is_beyond: bool = False) -> bool:
        """Whether to go on. Once stopped, it waits until it can go on with a batch, not a file."""
        if self.is_over or self._may_go(0 if is_beyond else 1):
            return not self.is_over
        await self._send()
        give_up_s = self._fetcher.now() + self._policy.timeout_s
        while not self.is_over and not (verdict := self._may_go(0 if is_beyond else 0.75)):
            if self._policy.is_asked_for:
                return False
            meetings = self.window.meetings
            wait_s = QUIET_S if verdict is None else give_up_s - self._fetcher.now()
            if await self._moved.until(lambda: self.is_over or self.window.meetings != meetings, wait_s):  # noqa: B023
                give_up_s = self._fetcher.now() + self._policy.timeout_s
                if is_beyond and self.window.todo:
                    break
            elif self._fetcher.now() >= give_up_s - 0.001:
                self.end()
        return not self.is_over

    async def _list_gap(self, directory: int) -> None:
        await self._fetcher.explore([directory], _GAP_ENTRIES)
        if self._policy.is_asked_for:
            await self._fetcher.list_whole(directory)
        self.window.gap = None
        self.window.fill()

    async def _gather(self, step: WindowStep) -> bool:
        """Whether to go on."""
        fetcher = self._fetcher
        key, spans, content = step.hint
        if isinstance(key, tuple):
            if not fetcher.knows(key):
                await self._send()
                if not await self._await_turn():
                    return False
                coming = (step, *itertools.islice(self.window.todo, EXPLORED))
                await fetcher.find([s.hint.key for s in coming if s.is_live and isinstance(s.hint.key, tuple)])
            content = fetcher.content_at(key) if spans else None
            if content and not step.has_pages_asked and any(map(manifest.is_page, content)):
                if not await self._await_turn():
                    return False
                await self._ask_for_pages(step)
        batch_bytes = self._window_bytes / 4
        for start, end in spans if content else ():
            async for extent in fetcher.extents_in(content or (), start, end, with_pages=self._policy.is_asked_for):
                if self._policy.is_asked_for:
                    if not await fetcher.is_absent(extent.chunk):
                        continue
                    self.absent_chunks += 1
                    self.last_absent = extent.chunk
                if not self._gathered and not await self._await_turn():
                    return False
                if not step.is_live:
                    break
                size_bytes = extent.length // KIB if manifest.is_page(extent) else extent.length
                self._gathered[extent.chunk] = step
                self._sizes[extent.chunk] = size_bytes
                self.window.count(step, size_bytes)
                self._gathered_bytes += size_bytes
                if self._gathered_bytes >= batch_bytes or len(self._gathered) >= _GATHER_CHUNKS:
                    await self._send()
        return not self.is_over

    async def _ask_for_pages(self, first: WindowStep) -> None:
        """For several large files at once, since each has to wait for its manifest."""
        await self._send()
        for step in (first, *itertools.islice(self.window.todo, _PAGES_AT_ONCE)):
            key, spans, _ = step.hint
            if step.is_live and spans and isinstance(key, tuple) and (content := self._fetcher.content_at(key)):
                step.has_pages_asked = True
                if manifest.is_page(content[0]):
                    self._gathered[content[0].chunk] = step
                    self._sizes[content[0].chunk] = content[0].length // KIB
        await self._send()

    async def _send(self) -> None:
        def is_wanted(chunk: bytes) -> bool:
            return steps[chunk].is_live and not self.is_over

        steps = self._gathered
        sizes = self._sizes
        self._gathered = {}
        self._sizes = {}
        self._gathered_bytes = 0
        self._check_sent()
        if sizes:
            await self._fetcher.fetch(sizes, self._score.name, is_wanted, self._sent, self._lead_factor)
            self.has_sent |= bool(self._sent)

    def _check_sent(self) -> None:
        """A stalled transfer is dropped, and its stream with it."""
        ended = [transfer.task for transfer in self._sent if transfer.task.done()]
        self._sent = [transfer for transfer in self._sent if not transfer.task.done()]
        for task in ended:
            if not task.cancelled():
                task.result()
