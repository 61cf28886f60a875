"""The reader's side of invalidation: when an open must ask the server first.

It asks about a file that another laptop has announced, one that has no content yet, and one that it has
never read. The server then pulls from whoever may hold a newer version. With no server, or once the wait for a slow
writer is over, the open goes ahead with the last whole version.

A file that was fetched ahead, or is on a device, is as good as cached. The server hears of it only once it is opened,
and nobody waits for that, so a guess alone never makes a file count as shared.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

from roamfs.actors.client.connection.server_device import CALL_TIMEOUT_S, Reach, call
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.read.chunk_reader import SMALL_FILE_BYTES, ChunkReader
from roamfs.actors.client.read.prefetch_stats import PrefetchStats
from roamfs.actors.client.read.router import Router
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.actors.wire.messages import MOST_NODES, PULL_S, Access
from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.content import chunks
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node

_FILES_REMEMBERED = 20_000
_GATHER_USES_S = 1
_SAME_OPEN_S = 1  # the kernel repeats an open that got another version than `stat` had shown
_FIRST_READ_BYTES = 16 * limits.KIB


class _Question(NamedTuple):
    task: asyncio.Task[None]
    give_up_s: float  # the pull goes on after that, but no open waits for it


class OpenCheck:
    def __init__(
        self,
        view: View,
        feed: ChangeFeed,
        reader: ChunkReader,
        router: Router,
        prefetch_stats: PrefetchStats,
        server: ActorRef,
        wait_s: float,
        now: Callable[[], float],
    ) -> None:
        self._view = view
        self._feed = feed
        self._reader = reader
        self._router = router
        self._prefetch_stats = prefetch_stats
        self._server = server
        self._accessed: Lru[int, int] = Lru(_FILES_REMEMBERED)  # each with the version that it had
        self._wait_s = wait_s
        self._now = now
        self._asking: dict[int, _Question] = {}
        self._gave_up_at_s: Lru[int, float] = Lru(MOST_NODES)
        self._used: list[int] = []
        self._reporting: asyncio.Task[None] | None = None

    def is_checked(self, node: Node) -> bool:
        """Whether this version is the server's, has been opened before, and has not been put in doubt since."""
        if self._view.has_unsent(node.id) or node.id in self._asking or node.id in self._feed.announced:
            return False
        return self._accessed.get(node.id) == node.version

    def is_fetched_ahead(self, node: Node) -> bool:
        return node.content is not None and all(extent.chunk in self._prefetch_stats for extent in node.content)

    async def before_open(self, node: Node, *, to_read: bool) -> bool:
        """Whether it had to ask."""
        if self._view.has_unsent(node.id) or not node.is_file or not node.links:
            return False
        asked = node.id in self._asking
        if asked:
            await self._await_answer(node.id)
        doubtful = node.id in self._feed.announced or node.content is None
        if not doubtful and self._accessed.get(node.id) == node.version:
            return asked
        if not doubtful:
            first = _first_chunks(node)
            absent = await self._reader.absent(first)
            self._remember(node)
            is_foreseen = all(chunk in self._prefetch_stats and self._reader.has_or_awaits(chunk) for chunk in absent)
            if node.id in self._view.kept:  # if the link has gone, the open must find out now, and take that version
                top = [extent.chunk for extent in node.content or () if extent.chunk]
                changed = await self._reader.absent(top)
                is_foreseen &= not changed and not any(map(chunks.level_of, top))
                absent = absent or changed[:1]
            is_carried = bool(absent and self._router.routes) and not await self._router.lacking(absent)
            if to_read:  # beside the question, so that the two cost one round trip
                self._reader.start_fetching(absent, is_bulk=node.size > SMALL_FILE_BYTES)
            if is_foreseen or is_carried:
                if is_carried or any(chunk in self._prefetch_stats for chunk in first):
                    self._note_use(node.id)
                return asked
        if self._gave_up_at_s.get(node.id, -math.inf) + _SAME_OPEN_S < self._now():
            self._ask(node.id)
            await self._await_answer(node.id)
        return True

    async def has_writer(self, node: int) -> bool:
        """Whether another laptop that is connected has this new file open, or has yet to send it."""
        try:
            generation = await self._server.ask(Reach())
            found = await call(self._server, Access([node], False), Priority.FETCH, generation=generation)
            await self._feed.reach(found.seq, generation)
        except OSError:
            return False
        return found.is_busy or node in found.announced

    async def close(self) -> None:
        await cancel_all([*(question.task for question in self._asking.values()), *filter(None, [self._reporting])])

    def _note_use(self, node: int) -> None:
        async def report() -> None:
            while self._used:
                await asyncio.sleep(_GATHER_USES_S)
                nodes = self._used
                self._used = []
                with contextlib.suppress(OSError):
                    await call(self._server, Access(nodes, False), Priority.STORE_DATA, generation=None)

        if len(self._used) < MOST_NODES:
            self._used.append(node)
        if not self._reporting or self._reporting.done():
            self._reporting = asyncio.create_task(report())

    def _remember(self, node: Node) -> None:
        self._accessed.put(node.id, node.version)

    async def _await_answer(self, node: int) -> None:
        task, give_up_s = self._asking[node]
        await asyncio.wait([task], timeout=max(give_up_s - self._now(), 0))
        if not task.done() or self._now() >= give_up_s:
            self._gave_up_at_s.put(node, self._now())
            self._feed.announced.give_up(node)

    def _ask(self, node: int) -> None:
        async def ask() -> None:
            try:
                with contextlib.suppress(OSError):
                    while await self._pull(node) and self._now() < question.give_up_s:
                        pass
            finally:
                if self._asking.get(node) is question:
                    del self._asking[node]

        earlier = self._asking.get(node)
        if earlier is None or earlier.give_up_s > self._now():
            question = _Question(asyncio.create_task(ask()), self._now() + self._wait_s)
            self._asking[node] = question

    async def _pull(self, node: int) -> bool:
        """Whether the writer is still sending."""
        announced = self._feed.announced
        generation = await self._server.ask(Reach())
        began_s = self._now()
        preview = announced.previews.get(node)
        # Each holds a place in a mailbox while it waits, and must not keep lookups out.
        priority = Priority.STORE_ATTR if node in announced else Priority.FETCH
        timeout_s = PULL_S + CALL_TIMEOUT_S
        found = await call(self._server, Access([node], True), priority, generation=generation, timeout_s=timeout_s)
        await self._feed.reach(found.seq, generation)
        if node not in found.announced:
            announced.remove([node])
            return False
        if self._now() - began_s >= PULL_S - 1:
            return True
        if announced.previews.get(node) == preview:  # else that version has come, and there is a newer one
            announced.give_up(node)
        return False


def _first_chunks(node: Node) -> list[bytes]:
    wanted = []
    size_bytes = 0
    for extent in node.content or ():
        if size_bytes < _FIRST_READ_BYTES and extent.chunk:
            wanted.append(extent.chunk)
            size_bytes += extent.length
    return wanted
