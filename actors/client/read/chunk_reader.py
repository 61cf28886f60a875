"""Reads a chunk from the nearest place that has it sound: memory, staging, the laptop's own caches, then the router.

What comes from one place is written to the others.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.messages import FindAbsent, ReadBlobs, WriteBlobs
from roamfs.actors.client.read.prefetch_stats import PrefetchStats
from roamfs.actors.client.read.router import Router
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.actors.wire.messages import FETCH_CHUNKS
from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.errors import Damaged, TimedOut
from roamfs.storage.io.disk import Buffer
from roamfs.storage.journal.staging import Staging
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Manifest

_MEMORY_BYTES = 32 * limits.MIB  # what is fetched ahead must still be here when it is read
_MEMORY_ITEM_BYTES = 400
_UNCOPIED_BYTES = 512 * limits.KIB
_ABANDONED_S = 1  # a read that a signal has interrupted is often made again at once
SMALL_FILE_BYTES = 32 * limits.KIB  # reads of bigger files are bulk
STALL_S = 10  # for a guess


@dataclass(slots=True, eq=False)
class Download:
    urgency: Urgency
    task: asyncio.Task[dict[bytes, Buffer]]
    is_guess: bool
    readers: int = 0  # that are waiting for it

    def cancel_if_unwanted(self) -> None:
        if self.urgency.priority is Priority.PREFETCH:
            self.task.cancel()

    def cancel_if_abandoned(self) -> None:
        if not self.readers:
            self.task.cancel()


class ChunkReader:
    """Every chunk that it returns has been checked against its id. Readers of one chunk share one download."""

    def __init__(
        self,
        stagings: Sequence[Staging],
        caches: Sequence[ActorRef],
        router: Router,
        link: LinkState,
        cache_bytes: int,
        now: Callable[[], float],
    ) -> None:
        self.memory_limit_bytes = min(_MEMORY_BYTES, cache_bytes // 4)
        self.prefetch_stats = PrefetchStats(now)
        self.own_reads = 0
        self.own_read_bytes = 0
        self.demand_s = 0.0
        self.demand_bytes = 0.0  # the recent average of the fetches that reads have started
        self._stagings = stagings
        self._link = link
        self._now = now
        self._caches = caches
        self._router = router
        self._memory: Lru[bytes, Buffer] = Lru(
            self.memory_limit_bytes, weigh=lambda data: len(data) + _MEMORY_ITEM_BYTES
        )
        self._transfers: dict[bytes, Download] = {}
        self._running: dict[Download, None] = {}

    @property
    def transfers_running(self) -> int:
        return len(self._running)

    async def read(
        self, wanted: Sequence[bytes], *, is_following: bool = False, is_bulk: bool = False
    ) -> dict[bytes, Buffer]:
        found = self._recall(wanted)
        if len(found) < len(wanted):
            found = await self._read_own(wanted, is_for_a_program=True)
        missing = [chunk for chunk in dict.fromkeys(wanted) if chunk not in found]
        if missing:
            found |= self._recall(missing)  # a transfer may have ended meanwhile
            self.start_fetching(
                [chunk for chunk in missing if chunk not in found], is_following=is_following, is_bulk=is_bulk
            )
        wait_s = min(self._link.pacer.round_trip_s, self.demand_s or math.inf)  # less, if devices serve the misses
        self.prefetch_stats.use(wanted, wait_s, is_late=bool(missing))
        if missing:
            with self._link.foreground_waits:
                for _ in range(2):  # a guess may be dropped for stalling, and a read has a longer timeout
                    found |= await self._await([chunk for chunk in missing if chunk not in found], is_bulk)
            if any(chunk not in found for chunk in missing):
                raise Damaged("part of the file is missing or damaged on the server; run `roamfs fsck` there")
        return found

    async def read_local(
        self, wanted: Sequence[bytes], *, with_devices: bool = True, strictly: bool = False
    ) -> dict[bytes, Buffer]:
        """Without the server. With `strictly`, for what may be the only copy, a cache's failure is raised."""
        found = await self._read_own(wanted, is_for_a_program=False, strictly=strictly)
        if with_devices and self._router.routes and (rest := [chunk for chunk in wanted if chunk not in found]):
            found |= await self._router.read_devices(rest, self._keep)
        return found

    async def pass_on(self, wanted: Sequence[bytes]) -> None:
        """Give the extra devices those that are on this laptop, waiting for space in their queues."""
        if needed := await self._router.lacking(wanted, on_any=True):
            await self._router.spread(await self._own_blobs(needed), waits=True)

    async def absent(self, wanted: Sequence[bytes], *, on_disk: bool = False) -> list[bytes]:
        staged = {chunk for staging in self._stagings for chunk in staging.locate(wanted)}
        memory = () if on_disk else self._memory
        missing = [chunk for chunk in dict.fromkeys(wanted) if chunk not in staged and chunk not in memory]
        for cache in self._caches:
            with contextlib.suppress(OSError):
                missing = missing and await cache.ask(FindAbsent(missing), Priority.FETCH)
        return [chunk for chunk in missing if chunk not in memory]

    async def children_of(self, ids: Sequence[bytes]) -> tuple[list[bytes], bool]:
        """What the pages among these name, and whether all of those pages are on this laptop."""
        pages = [chunk for chunk in dict.fromkeys(ids) if chunks.level_of(chunk)]
        children = []
        read = 0
        for start in range(0, len(pages), FETCH_CHUNKS):
            for page, data in (await self.read_local(pages[start : start + FETCH_CHUNKS])).items():
                children += [child.chunk for child in manifest.read_page(page, data) if child.chunk]
                read += 1
        return children, read == len(pages)

    async def chunks_under(self, content: Manifest) -> tuple[list[bytes], bool]:
        """A file's chunks and pages, and whether that is all of them: under a page that is not here, none can tell."""
        found: list[bytes] = []
        level = [extent.chunk for extent in content if extent.chunk]
        is_all = True
        while level:
            found += level
            level, has_pages = await self.children_of(level)
            is_all &= has_pages
        return found, is_all

    def start_fetching(
        self, absent: list[bytes], *, is_following: bool = False, is_bulk: bool = False
    ) -> list[Download]:
        """What is on its way already is joined, and raised."""
        if new := [chunk for chunk in absent if not self._is_coming(chunk)]:
            self.prefetch_stats.misses += 1
            self.prefetch_stats.lose(new)
            for at in range(0, len(new), FETCH_CHUNKS):
                self._transfer(new[at : at + FETCH_CHUNKS], Priority.FETCH, is_following, is_bulk)
        transfers = list(dict.fromkeys(self._transfers[chunk] for chunk in absent))
        for transfer in transfers:
            transfer.urgency.raise_to(Priority.FETCH)
        return transfers

    def has_or_awaits(self, chunk: bytes) -> bool:
        """Without looking at any disk."""
        return chunk in self._memory or self._is_coming(chunk)

    def guess(self, sizes: Mapping[bytes, int], source: str) -> Download:
        self.prefetch_stats.ask(source, sizes)
        return self._transfer(list(sizes), Priority.PREFETCH)

    async def guess_page(self, page: bytes) -> dict[bytes, Buffer]:
        if found := self._recall([page]):
            return found
        transfer = self._transfers[page] if self._is_coming(page) else self._transfer([page], Priority.PREFETCH)
        await asyncio.wait([transfer.task])
        return await self.guess_page(page) if transfer.task.cancelled() else transfer.task.result()

    def forget(self) -> None:
        self._memory.clear()

    async def close(self) -> None:
        await cancel_all(transfer.task for transfer in self._running)

    async def _await(self, missing: list[bytes], is_bulk: bool) -> dict[bytes, Buffer]:
        found = self._recall(missing)
        transfers = self.start_fetching([chunk for chunk in missing if chunk not in found], is_bulk=is_bulk)
        for transfer in transfers:
            transfer.readers += 1
        try:
            for transfer in transfers:
                with contextlib.suppress(TimedOut) if transfer.is_guess else contextlib.nullcontext():
                    found |= await asyncio.shield(transfer.task)
        except asyncio.CancelledError:
            for transfer in transfers:
                asyncio.get_running_loop().call_later(_ABANDONED_S, transfer.cancel_if_abandoned)
            raise
        finally:
            for transfer in transfers:
                transfer.readers -= 1
        return found

    def _is_coming(self, chunk: bytes) -> bool:
        transfer = self._transfers.get(chunk)
        return transfer is not None and not transfer.task.cancelling() and not transfer.task.done()

    def _transfer(
        self, wanted: list[bytes], priority: Priority, is_following: bool = False, is_bulk: bool = False
    ) -> Download:
        def finished(task: asyncio.Task[dict[bytes, Buffer]]) -> None:
            del self._running[transfer]
            for chunk in wanted:
                if self._transfers.get(chunk) is transfer:
                    del self._transfers[chunk]
            if task.cancelled() or task.exception():  # nobody may be waiting
                self.prefetch_stats.withdraw(chunk for chunk in wanted if chunk not in self._transfers)

        is_guess = priority is Priority.PREFETCH
        request = ReadBlobs(wanted, Urgency(priority), STALL_S if is_guess else None, is_following, is_bulk=is_bulk)
        transfer = Download(request.urgency, asyncio.create_task(self._fetch(request)), is_guess)
        transfer.task.add_done_callback(finished)
        self._transfers |= dict.fromkeys(wanted, transfer)
        self._running[transfer] = None
        return transfer

    async def _fetch(self, request: ReadBlobs) -> dict[bytes, Buffer]:
        is_guess = request.urgency.priority is Priority.PREFETCH
        began_s = self._now()
        with (
            contextlib.nullcontext() if is_guess else self._link.foreground_waits
        ):  # an open starts one before any read waits
            blobs, found = await self._router.fetch(request, self._keep)
        if not is_guess:
            weight = 0.25 if self.demand_s else 1
            self.demand_s += (self._now() - began_s - self.demand_s) * weight
            self.demand_bytes += (_size_of(found) - self.demand_bytes) * weight
            self.prefetch_stats.consumed_bytes += _size_of(found)
        for cache in self._caches:
            await cache.ask(WriteBlobs(blobs), Priority.STORE_DATA)
        await self._router.spread(blobs)
        return found

    async def _read_own(
        self, wanted: Sequence[bytes], *, is_for_a_program: bool, strictly: bool = False
    ) -> dict[bytes, Buffer]:
        found = self._recall(wanted)
        for staging in self._stagings:
            if staged := staging.locate(chunk for chunk in wanted if chunk not in found):
                found |= self._keep(await staging.fetch(staged))
        if is_for_a_program:  # whoever started a transfer has looked in the caches
            wanted = [chunk for chunk in wanted if chunk not in found and not self._is_coming(chunk)]
        for cache in self._caches:
            missing = [chunk for chunk in wanted if chunk not in found]
            if missing and (blobs := await _read_from(cache, missing, strictly=strictly)):
                sound = self._keep(blobs)
                found |= sound
                self.own_reads += 1
                self.own_read_bytes = self.own_read_bytes + _size_of(blobs)
                if is_for_a_program and self._router.routes:
                    await self._router.spread({chunk: blobs[chunk] for chunk in sound})
        return found

    async def _own_blobs(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        """As they are stored, and sound."""
        blobs: dict[bytes, Buffer] = {}
        for staging in self._stagings:
            blobs |= await staging.fetch(staging.locate(wanted))
        for cache in self._caches:
            blobs |= await _read_from(cache, [chunk for chunk in wanted if chunk not in blobs])
        return {chunk: blobs[chunk] for chunk in chunks.sound(blobs)}

    def _recall(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        found = {}
        for chunk in wanted:
            data = self._memory.get(chunk)
            if data is not None:
                if isinstance(data, bytes):  # see `_keep`
                    self._memory.touch(chunk)
                found[chunk] = data
        return found

    def _keep(self, blobs: Mapping[bytes, Buffer]) -> dict[bytes, Buffer]:
        found = chunks.sound(blobs)
        # A view keeps its whole message alive. Those of a big one are kept uncopied, and so must leave together.
        is_big = _size_of(found) >= _UNCOPIED_BYTES
        for chunk, data in found.items():
            if chunk not in self._memory:
                self._memory.put(chunk, data if is_big else bytes(data))
        return found


async def _read_from(cache: ActorRef, wanted: Sequence[bytes], *, strictly: bool = False) -> Mapping[bytes, Buffer]:
    try:
        return await cache.ask(ReadBlobs(wanted, Urgency(Priority.FETCH)), Priority.FETCH)
    except OSError:
        if strictly:
            raise
        return {}  # the server has them too


def _size_of(blobs: Mapping[bytes, Buffer]) -> int:
    return sum(map(len, blobs.values()))
