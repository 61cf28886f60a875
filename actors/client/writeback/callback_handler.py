"""The writer's side of invalidation: answers the server's callbacks."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.writeback.server_queue import QueueParts
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.actors.wire.messages import Callback, Recall, Reply

_KERNEL_LOOK_S = 0.02


class CallbackHandler:
    def __init__(
        self,
        parts: QueueParts,
        waits: SyncWaits,
        watchers: Watchers,
        is_unsent: Callable[[int], bool],
        answer_recall: Callable[[int, Recall], Awaitable[bool]],
    ) -> None:
        self._parts = parts
        self._link = parts.link
        self._waits = waits
        self._watchers = watchers
        self._is_unsent = is_unsent
        self._answer_recall = answer_recall
        self._answering = SideTasks()

    def take(self, callback: Callback) -> None:
        self._answering.start(self._answer(callback, self._link.generation))

    async def close(self) -> None:
        await self._answering.end()

    async def _answer(self, callback: Callback, generation: int) -> None:
        with contextlib.suppress(OSError):
            is_busy = False
            if callback.nodes and callback.recall:
                is_busy = await self._answer_recall(callback.nodes[0], callback.recall)
            elif callback.nodes:
                await self._waits.deliver(callback, generation)
                is_busy = any(map(self._is_unsent, callback.nodes))
            else:
                await self._parts.feed.reach(callback.seq, generation)
                await self._await_kernel()
            await call(self._parts.server, Reply(callback.number, is_busy), Priority.VALIDATE, generation=generation)

    async def _await_kernel(self) -> None:
        """A call of ours at a barrier holds its directory locked, so two laptops could wait for each other."""
        if self._watchers.caught_up:
            waiting = asyncio.ensure_future(self._watchers.caught_up())
            try:
                while not (await asyncio.wait([waiting], timeout=_KERNEL_LOOK_S))[0] and not self._waits.at_barrier:
                    pass
            finally:
                waiting.cancel()
