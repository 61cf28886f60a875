"""The writer's side of invalidation: answers the server's questions, and makes callers wait where a policy says."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import INVALIDATION, WRITEBACK
from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.writeback.server_queue import FlushNow, QueueParts
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.actors.wire.messages import PULL_S, Barrier, Callback, Head, Reply

_SIGN_OF_LIFE_S = 1
_CALLER_WAITS_S = 600
_OWN_S = 4
_KERNEL_LOOK_S = 0.02


class CallbackHandler:
    queue: ActorRef

    def __init__(self, parts: QueueParts, options: Options) -> None:
        self.kernel_caught_up: Callable[[], Awaitable[object]] | None = None
        self._parts = parts
        self._change_log = parts.change_log
        self._link = parts.link
        self._writeback = WRITEBACK[options.writeback]
        self._invalidation = INVALIDATION[options.invalidation]
        self._at_barrier = 0
        self._answering = SideTasks()

    @property
    def callers_wait(self) -> bool:
        return self._writeback.caller_waits or self._invalidation.caller_waits

    async def after_change(self, *, to_content: bool) -> None:
        """With no server there is nothing to wait for: the change is in the journal, as under any policy."""
        change_log = self._change_log
        generation = self._link.generation
        seq = self._change_log.journal.last_seq

        def is_through() -> bool:
            return (
                change_log.is_confirmed_through(seq)
                if self._writeback.caller_waits
                else change_log.announced_through >= seq
            )

        if self._link.connected and (self._writeback.caller_waits or (to_content and self._invalidation.caller_waits)):
            if self._writeback.caller_waits:
                self.queue.tell(FlushNow())
            await change_log.changed.until(lambda: is_through() or self._is_stuck(generation), _CALLER_WAITS_S)
            self._at_barrier += 1
            try:
                with contextlib.suppress(OSError):
                    await call(self._parts.server, Barrier(), Priority.STORE_ATTR, generation=generation)
            finally:
                self._at_barrier -= 1

    async def send_changes_to(self, node: int) -> None:
        """Until confirmed, our changes to a file's names or mode hide newer content from elsewhere."""
        if self._link.connected:
            generation = self._link.generation
            view = self._change_log.view
            self.queue.tell(FlushNow())
            await self._change_log.changed.until(
                lambda: not view.has_unsent(node) or self._is_stuck(generation), _OWN_S
            )

    async def send_changes(self) -> None:
        """Give what is waiting a moment to reach the server."""
        generation = self._link.generation
        change_log = self._change_log
        seq = self._change_log.journal.last_seq
        self.queue.tell(FlushNow())
        await change_log.changed.until(
            lambda: change_log.is_confirmed_through(seq) or self._is_stuck(generation), _OWN_S
        )

    async def send_file(self, node: int) -> None:
        if self._link.connected:
            await self._deliver(Callback(0, [node], True, 0), self._link.generation)
        if self._change_log.view.has_unsent(node):
            await self.send_changes_to(node)

    def take(self, callback: Callback) -> None:
        self._answering.start(self._answer(callback, self._link.generation))

    async def close(self) -> None:
        await self._answering.end()

    async def _answer(self, callback: Callback, generation: int) -> None:
        with contextlib.suppress(OSError):
            if callback.nodes:
                await self._deliver(callback, generation)
            else:
                await self._parts.feed.reach(callback.seq, generation)
                await self._await_kernel()
            await call(self._parts.server, Reply(callback.number), Priority.VALIDATE, generation=generation)

    async def _await_kernel(self) -> None:
        """A call of ours at a barrier holds its directory locked, so two laptops could wait for each other."""
        if self.kernel_caught_up:
            waiting = asyncio.ensure_future(self.kernel_caught_up())
            try:
                while not (await asyncio.wait([waiting], timeout=_KERNEL_LOOK_S))[0] and not self._at_barrier:
                    pass
            finally:
                waiting.cancel()

    async def _deliver(self, callback: Callback, generation: int) -> None:
        backlog = self._change_log.backlog
        seq = self._change_log.journal.last_seq
        nodes = [node for node in callback.nodes if backlog.about(node)]

        def is_over() -> bool:
            return self._is_stuck(generation) or not any(p.age <= seq for node in nodes for p in backlog.about(node))

        if not callback.pull or not nodes:
            await self._change_log.changed.until(
                lambda: not nodes or self._change_log.announced_through >= seq or self._is_stuck(generation),
                _SIGN_OF_LIFE_S,
            )
            return
        self._link.pulls_served += bool(callback.number)  # this laptop's own have none
        for _ in range(PULL_S // _SIGN_OF_LIFE_S):
            for node in nodes:
                backlog.raise_for(node, Priority.FETCH)
            self.queue.tell(FlushNow())
            if await self._change_log.changed.until(is_over, _SIGN_OF_LIFE_S):
                return
            await call(self._parts.server, Head(), Priority.VALIDATE, generation=generation)

    def _is_stuck(self, generation: int) -> bool:
        return self._link.generation != generation or self._parts.send_error.error is not None
