"""The reader's side of invalidation: when an open must ask the server first.

It asks about a file that another laptop has announced, one that has no content yet, and one that it has
never read. The server then pulls from whoever may hold a newer version. With no server, the open goes ahead.
"""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Sequence

from roamfs.actors.client.chunk_reader import ChunkReader
from roamfs.actors.client.feed import Feed
from roamfs.actors.client.server_device import CALL_TIMEOUT_S, Reach, call
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import end_all
from roamfs.actors.wire.messages import PULL_S, Access
from roamfs.storage import limits
from roamfs.storage.model import Node
from roamfs.storage.view import View

_FILES_REMEMBERED = 20_000
_FIRST_READ_BYTES = 16 * limits.KIB


class Freshness:
    def __init__(self, view: View, feed: Feed, reader: ChunkReader, server: ActorRef) -> None:
        self._view, self._feed, self._reader, self._server = view, feed, reader, server
        self._accessed: OrderedDict[int, int] = OrderedDict()  # each with the version that it had
        self._asking: dict[int, asyncio.Task[None]] = {}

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
            absent = await self._reader.absent(_first_chunks(node))
            self._remember(node)
            if not absent:
                return asked
            if to_read:  # beside the question, so that the two cost one round trip
                self._reader.start_fetching(absent)
        await asyncio.shield(self._ask([node.id], pull=True))
        return True

    def ask_ahead(self, nodes: Sequence[Node]) -> None:
        """For files that are about to be opened. An announced one is left until it is."""
        new = [node for node in nodes if node.id not in self._asking and node.id not in self._feed.announced]
        for node in new:
            self._remember(node)
        if new:
            self._ask([node.id for node in new], pull=False)

    async def close(self) -> None:
        await end_all(self._asking.values())

    def _remember(self, node: Node) -> None:
        self._accessed[node.id] = node.version
        self._accessed.move_to_end(node.id)
        if len(self._accessed) > _FILES_REMEMBERED:
            self._accessed.popitem(last=False)

    def _ask(self, nodes: list[int], *, pull: bool) -> asyncio.Task[None]:
        async def ask() -> None:
            try:
                with contextlib.suppress(OSError):
                    generation, timeout_s = await self._server.ask(Reach()), PULL_S + CALL_TIMEOUT_S
                    # Each holds a place in a mailbox while it waits, and must not keep lookups out.
                    priority = Priority.STORE_ATTR if self._feed.announced.intersection(nodes) else Priority.FETCH
                    found = await call(
                        self._server, Access(nodes, pull), priority, generation=generation, timeout_s=timeout_s
                    )
                    await self._feed.reach(found.seq, generation)
                    if pull:
                        self._feed.announced.difference_update(set(nodes) - set(found.announced))
            finally:
                for node in nodes:
                    if self._asking.get(node) is task:
                        del self._asking[node]

        task = asyncio.create_task(ask())
        self._asking |= dict.fromkeys(nodes, task)
        return task


def _first_chunks(node: Node) -> list[bytes]:
    wanted, size_bytes = [], 0
    for extent in node.content or ():
        if size_bytes < _FIRST_READ_BYTES and extent.chunk:
            wanted.append(extent.chunk)
            size_bytes += extent.length
    return wanted
