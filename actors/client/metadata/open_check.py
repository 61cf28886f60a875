"""The reader's side of invalidation: when an open must ask the server first.

It asks about a file that another laptop has announced, one that has no content yet, and one that it has
never read. The server then pulls from whoever may hold a newer version. With no server, the open goes ahead.

A file that was fetched ahead, or is on a device, is as good as cached. The server hears of it only once it is opened,
and nobody waits for that, so a guess alone never makes a file count as shared.
"""

import asyncio
import contextlib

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
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node

_FILES_REMEMBERED = 20_000
_GATHER_USES_S = 1
_FIRST_READ_BYTES = 16 * limits.KIB


class OpenCheck:
    def __init__(
        self,
        view: View,
        feed: ChangeFeed,
        reader: ChunkReader,
        router: Router,
        prefetch_stats: PrefetchStats,
        server: ActorRef,
    ) -> None:
        self._view = view
        self._feed = feed
        self._reader = reader
        self._router = router
        self._prefetch_stats = prefetch_stats
        self._server = server
        self._accessed: Lru[int, int] = Lru(_FILES_REMEMBERED)  # each with the version that it had
        self._asking: dict[int, asyncio.Task[None]] = {}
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
            await asyncio.shield(self._asking[node.id])
        doubtful = node.id in self._feed.announced or node.content is None
        if not doubtful and self._accessed.get(node.id) == node.version:
            return asked
        if not doubtful:
            first = _first_chunks(node)
            absent = await self._reader.absent(first)
            self._remember(node)
            is_foreseen = all(chunk in self._prefetch_stats and self._reader.has_or_awaits(chunk) for chunk in absent)
            is_carried = bool(absent and self._router.routes) and not await self._router.lacking(absent)
            if to_read:  # beside the question, so that the two cost one round trip
                self._reader.start_fetching(absent, is_bulk=node.size > SMALL_FILE_BYTES)
            if is_foreseen or is_carried:
                if is_carried or any(chunk in self._prefetch_stats for chunk in first):
                    self._note_use(node.id)
                return asked
        await asyncio.shield(self._ask(node.id))
        return True

    async def close(self) -> None:
        await cancel_all([*self._asking.values(), *filter(None, [self._reporting])])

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

    def _ask(self, node: int) -> asyncio.Task[None]:
        async def ask() -> None:
            try:
                with contextlib.suppress(OSError):
                    generation = await self._server.ask(Reach())
                    timeout_s = PULL_S + CALL_TIMEOUT_S
                    # Each holds a place in a mailbox while it waits, and must not keep lookups out.
                    priority = Priority.STORE_ATTR if node in self._feed.announced else Priority.FETCH
                    found = await call(
                        self._server, Access([node], True), priority, generation=generation, timeout_s=timeout_s
                    )
                    await self._feed.reach(found.seq, generation)
                    if node not in found.announced:
                        self._feed.announced.discard(node)
            finally:
                if self._asking.get(node) is task:
                    del self._asking[node]

        task = asyncio.create_task(ask())
        self._asking[node] = task
        return task


def _first_chunks(node: Node) -> list[bytes]:
    wanted = []
    size_bytes = 0
    for extent in node.content or ():
        if size_bytes < _FIRST_READ_BYTES and extent.chunk:
            wanted.append(extent.chunk)
            size_bytes += extent.length
    return wanted
