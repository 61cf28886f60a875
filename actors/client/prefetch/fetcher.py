"""Carries guesses out: names in batches, and chunks in several transfers, within the room that there is.

It keeps about 0.15 s more in flight than the link's round trip needs. So the link stays busy, while a guess that turns
out wrong, or that a read has to wait for, is never far from its end.
"""

import asyncio
import bisect
import functools
import itertools
import math
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from typing import Any

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.prefetch.window import Window
from roamfs.actors.client.read.chunk_reader import ChunkReader, Download
from roamfs.actors.client.read.prefetch_stats import LATELY_S
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import EXPLORED, FETCH_CHUNKS, PAGE_ENTRIES, Explore
from roamfs.storage.cache.view import View
from roamfs.storage.content import manifest
from roamfs.storage.errors import Damaged, Unreachable
from roamfs.storage.io.disk import Buffer
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Extent, Manifest, Place

QUIET_S = 0.25
SURE = math.inf
_MOST_TRANSFERS = 32  # fewer than a mailbox holds, so that each is on the link, where it can be raised
_MOST_OWN_TRANSFERS = 16
_MOST_EXPLORING = 4
_LEAST_FLIGHT_BYTES = 32 * KIB
_FIRST_FLIGHT_BYTES = 256 * KIB
_MOST_FLIGHT_BYTES = 8 * MIB
_SLACK_S = 0.01
_QUEUE_S = 0.15
_SURE_QUEUE_S = 2
_PAGES_KEPT = 8
_LEAD_S = 30
_MOST_FOLLOWED = 64
_IndexedExtents = tuple[Sequence[Extent], list[int]]  # with where each ends
Spawn = Callable[[Coroutine[Any, Any, None]], object]


class Fetcher:
    """All that it fetches goes at the lowest priority, and a read that needs the same chunk joins that transfer."""

    def __init__(
        self,
        view: View,
        feed: ChangeFeed,
        reader: ChunkReader,
        disk_budget: DiskBudget,
        link: LinkState,
        now: Callable[[], float],
        spawn: Spawn,
    ) -> None:
        self.view = view
        self.link = link
        self.now = now
        self.prefetch_stats = reader.prefetch_stats
        self.spawn = spawn
        self._feed = feed
        self._reader = reader
        self._disk_budget = disk_budget
        self._in_flight: dict[Download, tuple[str, int]] = {}  # each with its source and its size
        self._flight_bytes = _FIRST_FLIGHT_BYTES
        self._lead_bytes = 0
        self._lead_due_s = 0.0
        self._crowded_at_s = -1.0
        self._followed: dict[Window, int] = {}  # each with how much had been consumed when its program last moved on
        self._finished = Signal()
        self._exploring = asyncio.Semaphore(_MOST_EXPLORING)
        self._pages: Lru[bytes, _IndexedExtents] = Lru(_PAGES_KEPT)

    @property
    def is_quiet(self) -> bool:
        return self.link.foreground_waits.idle_s >= QUIET_S

    @property
    def is_latency_bound(self) -> bool:
        """Whether reads have lately waited more for round trips than for bytes."""
        return self._reader.demand_s <= 1.5 * self.link.pacer.round_trip_s + 0.01

    @property
    def lead_bytes(self) -> int:
        """The most that may be fetched ahead of a program which is about to want it anyway."""
        if self.now() >= self._lead_due_s:
            self._lead_bytes = max(self._disk_budget.for_cache_bytes() // 4, self._reader.memory_limit_bytes // 2)
            self._lead_due_s = self.now() + 1
        return self._lead_bytes

    def has_lead_room(self, share: float) -> bool:
        """All streams share one lead.

        Guesses that are old, or whose programs have gone another way, do not count: they would hold the rest back.
        """
        prefetch_stats = self.prefetch_stats
        most_bytes = share * self.lead_bytes
        if prefetch_stats.waiting_bytes < most_bytes:
            return True
        since_bytes = prefetch_stats.consumed_bytes - self.lead_bytes
        followed_bytes = sum(window.size_bytes for window, at in self._followed.items() if at >= since_bytes)
        return followed_bytes < most_bytes or prefetch_stats.recent_bytes(_LEAD_S) < most_bytes

    def note_followed(self, window: Window, *, is_followed: bool = True) -> None:
        self._followed.pop(window, None)
        if is_followed:
            self._followed[window] = self.prefetch_stats.consumed_bytes
        if len(self._followed) > _MOST_FOLLOWED:
            del self._followed[next(iter(self._followed))]

    async def is_absent(self, chunk: bytes) -> bool:
        return bool(await self._reader.absent([chunk], on_disk=True))

    async def can_fetch(self, chunk: bytes) -> bool:
        """Whether a sound copy is to be had. It joins a transfer that is on its way, without raising it."""
        return not await self.is_absent(chunk) or chunk in await self._reader.guess_page(chunk)

    def forget_memory(self) -> None:
        """What is in memory is not fetched, so it would never get back into the cache."""
        self._reader.forget()

    def has_spare_room(self) -> bool:
        """For more, without evicting anything used lately, and without taking over the cache."""
        room_bytes = self._disk_budget.for_cache_bytes()
        waiting_bytes = self.prefetch_stats.waiting_bytes
        cached_bytes, warm_bytes = self._disk_budget.cached_bytes(LATELY_S)
        coming_bytes = sum(size_bytes for _, size_bytes in self._in_flight.values()) + self._disk_budget.unwritten_bytes
        free_bytes = room_bytes - room_bytes // 8 - cached_bytes - coming_bytes  # reads need some too
        return free_bytes > 0 or (free_bytes + cached_bytes > warm_bytes and waiting_bytes < room_bytes // 2)

    def content_at(self, place: Place) -> Manifest | None:
        """Not of a file that is announced: that version is about to be replaced."""
        node = self.view.peek(self.view.entry(place)) if place[1] and self.view.knows(place) else None
        return node.content if node and node.id not in self._feed.announced else None

    def knows(self, place: Place) -> bool:
        """An empty name stands for all the directory's names."""
        return self.view.knows(place) if place[1] else self.view.is_listed(place[0])

    async def find(self, places: Sequence[Place]) -> None:
        if unknown := [place for place in places if not self.knows(place)]:
            await self._feed.await_guesses(directory for directory, _ in unknown)
            if unknown := [place for place in unknown if not self.knows(place)]:
                await self._explore(Explore(unknown[:EXPLORED], [], PAGE_ENTRIES))

    async def explore(self, directories: Sequence[int], most: int) -> Sequence[int]:
        """These and what is under them, depth first, for about `most` names. Returns those that were listed."""
        await self._feed.await_guesses(directories)
        unlisted = [directory for directory in directories if not self.view.is_listed(directory)]
        return await self._explore(Explore([], unlisted[:EXPLORED], most)) if unlisted else ()

    async def list_whole(self, directory: int) -> None:
        await self._feed.list_ahead(directory)

    async def extents_in(
        self, content: Manifest, start: int, end: int, *, with_pages: bool = False
    ) -> AsyncIterator[Extent]:
        waiting = [(_indexed(content), 0, start)]
        while waiting:
            level = waiting.pop()
            (extents, ends), base, position = level
            for at in range(bisect.bisect_right(ends, position - base), len(extents)):
                extent = extents[at]
                extent_end = base + ends[at]
                if extent_end - extent.length >= end:
                    return
                if manifest.is_page(extent):
                    below = await self._read_page(extent), extent_end - extent.length, position
                    waiting += (level[0], base, extent_end), below
                    if with_pages:
                        yield extent
                    break
                if extent.chunk:
                    yield extent

    async def fetch(
        self,
        sizes: Mapping[bytes, int],
        source: str,
        is_wanted: Callable[[bytes], bool],
        sent: list[Download],
        lead_factor: float,
    ) -> None:
        """Returns once all is on its way. Asking what is absent also rescues the rest from eviction."""
        absent = await self._reader.absent(list(sizes), on_disk=True)
        while absent:
            flight_bytes = self._flight_for(lead_factor)
            await self._finished.until(lambda: self._has_slot(source, flight_bytes))  # noqa: B023 - used at once
            if not self.link.connected:
                raise Unreachable("the server is away")
            batch = dict[bytes, int]()
            size_bytes = 0
            taken = 0
            for chunk in absent:
                if 8 * size_bytes >= flight_bytes or len(batch) == FETCH_CHUNKS:
                    break
                taken += 1
                if is_wanted(chunk) and not self._reader.has_or_awaits(chunk):
                    batch[chunk] = sizes[chunk]
                    size_bytes += sizes[chunk]
            del absent[:taken]
            if batch:
                transfer = self._reader.guess(batch, source)
                sent.append(transfer)
                self._in_flight[transfer] = source, size_bytes
                transfer.task.add_done_callback(functools.partial(self._finish, transfer, self.now()))

    def _flight_for(self, lead_factor: float) -> int:
        """While reads come, no more than that many times what the link holds, as they have measured it."""
        reader = self._reader
        round_trip_s = self.link.pacer.round_trip_s
        if lead_factor == SURE:  # the kernel reads ahead too, and has to be outrun
            rate = self.link.channel.download.bytes_per_s or _FIRST_FLIGHT_BYTES
            return max(self._flight_bytes, min(round(_SURE_QUEUE_S * rate), _MOST_FLIGHT_BYTES))
        if not reader.demand_bytes or self.link.foreground_waits.idle_s > _SURE_QUEUE_S:
            return self._flight_bytes
        held_bytes = reader.demand_bytes * (round_trip_s + _SLACK_S) / max(reader.demand_s - round_trip_s, 0.001)
        return min(self._flight_bytes, math.ceil(lead_factor * held_bytes))

    def _has_slot(self, source: str, flight_bytes: int) -> bool:
        """By source, so that a guess about later files cannot keep out the rest of the one being read."""
        own = [size_bytes for other, size_bytes in self._in_flight.values() if other == source]
        has_share = len(own) < _MOST_OWN_TRANSFERS and sum(own) < flight_bytes
        return has_share and len(self._in_flight) < _MOST_TRANSFERS

    def _finish(self, transfer: Download, sent_at_s: float, _: object) -> None:
        source, size_bytes = self._in_flight[transfer]
        was_full = not self._has_slot(source, self._flight_bytes)
        del self._in_flight[transfer]
        if self._reader.transfers_running > sum(other == source for other, _ in self._in_flight.values()):
            self._crowded_at_s = self.now()
        if self.now() - sent_at_s > self.link.pacer.round_trip_s + _QUEUE_S:
            if self._crowded_at_s < sent_at_s:  # else the queue was not its own
                self._flight_bytes = max(self._flight_bytes - size_bytes // 2, _LEAST_FLIGHT_BYTES)
        elif was_full and not transfer.task.cancelled():
            self._flight_bytes = min(self._flight_bytes + size_bytes, _MOST_FLIGHT_BYTES)
        self._finished.fire()

    async def _explore(self, request: Explore) -> Sequence[int]:
        async with self._exploring:
            return await self._feed.explore(request)

    async def _fetch_page(self, page: bytes) -> dict[bytes, Buffer]:
        return await self._reader.guess_page(page)

    async def _read_page(self, page: Extent) -> _IndexedExtents:
        if page.chunk not in self._pages:
            found = await self._reader.read_local([page.chunk], with_devices=False)
            if not found:
                found = await self._fetch_page(page.chunk)
            if page.chunk not in found:
                raise Damaged("the server lacks a manifest page")
            self._pages.put(page.chunk, _indexed(manifest.read_page(page.chunk, found[page.chunk])))
        return self._pages[page.chunk]


class EvictionGuard(Fetcher):
    """Fetches nothing. A guess then only keeps what is cached from eviction."""

    async def fetch(self, sizes: Mapping[bytes, int], *_: object, **__: object) -> None:
        await self._reader.absent(list(sizes), on_disk=True)

    async def _explore(self, request: Explore) -> Sequence[int]:
        return ()

    async def _fetch_page(self, page: bytes) -> dict[bytes, Buffer]:
        raise Unreachable("it is not cached")


def _indexed(extents: Sequence[Extent]) -> _IndexedExtents:
    return extents, list(itertools.accumulate(extent.length for extent in extents))
