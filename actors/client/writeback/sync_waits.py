"""Makes a caller wait until the server has a change, or has been told of it."""

import contextlib
from collections.abc import Callable

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import INVALIDATION, WRITEBACK
from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.writeback.backlog import PendingChange, Stage
from roamfs.actors.client.writeback.queue_messages import QueueSender
from roamfs.actors.client.writeback.server_queue import QueueParts
from roamfs.actors.runtime import interruption
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import PULL_S, Barrier, Callback, Head

_SIGN_OF_LIFE_S = 1
_CALLER_WAITS_S = 600
_OWN_S = 4


class SyncWaits:
    """Each wait is bounded, and ends early if the connection is lost or sending fails."""

    def __init__(self, parts: QueueParts, queue: QueueSender, options: Options) -> None:
        self.at_barrier = 0  # callers that are waiting for other laptops
        self._parts = parts
        self._queue = queue
        self._change_log = parts.change_log
        self._link = parts.link
        self._writeback = WRITEBACK[options.writeback]
        self._invalidation = INVALIDATION[options.invalidation]
        self.callers_wait = self._writeback.caller_waits or self._invalidation.caller_waits

    async def after_change(self, *, to_content: bool) -> None:
        """With no server there is nothing to wait for: the change is in the journal, as under any policy."""
        if not self.callers_wait:
            return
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
                self._queue.flush_now()
            with interruption.may_be_cut_short():
                await change_log.changed.until(lambda: is_through() or self._is_stuck(generation), _CALLER_WAITS_S)
                await self._await_other_laptops(generation)

    async def send_changes_to(self, node: int) -> None:
        """Until confirmed, our changes to a file's names or mode hide newer content from elsewhere."""
        if self._link.connected:
            generation = self._link.generation
            view = self._change_log.view
            self._queue.flush_now()
            await self._change_log.changed.until(
                lambda: not view.has_unsent(node) or self._is_stuck(generation), _OWN_S
            )

    async def send_changes(self) -> None:
        """Give what is waiting a moment to reach the server."""
        generation = self._link.generation
        change_log = self._change_log
        seq = self._change_log.journal.last_seq
        self._queue.flush_now()
        await change_log.changed.until(
            lambda: change_log.is_confirmed_through(seq) or self._is_stuck(generation), _OWN_S
        )

    async def send_file(self, node: int) -> None:
        if self._link.connected:
            await self.deliver(Callback(0, [node], True, 0), self._link.generation)
        if self._change_log.view.has_unsent(node):
            await self.send_changes_to(node)

    async def send_name_of(self, node: int) -> None:
        """If it is a new file, give its name a moment to reach the server. Its content may take much longer."""
        generation = self._link.generation
        view = self._change_log.view

        def is_over() -> bool:
            return not view.has_unsent(node) or view.base.node(node) is not None or self._is_stuck(generation)

        if not is_over():
            self._queue.flush_now()
            await self._change_log.changed.until(is_over, _OWN_S)

    async def send_urgently(self, waiting: Callable[[], list[PendingChange]], generation: int) -> None:
        """Until none is waiting, and all else is announced. Someone is waiting on the server, which must hear of us."""
        change_log = self._change_log
        seq = change_log.journal.last_seq
        changes = waiting()

        def is_over() -> bool:
            has_arrived = all(change.stage is Stage.OVER for change in changes)
            return self._is_stuck(generation) or (has_arrived and change_log.announced_through >= seq)

        while not self._is_stuck(generation) and (changes or change_log.announced_through < seq):
            self._queue.raise_priority((node for change in changes for node in change.subjects), Priority.FETCH)
            self._queue.flush_now()
            if not await change_log.changed.until(is_over, _SIGN_OF_LIFE_S):
                await call(self._parts.server, Head(), Priority.VALIDATE, generation=generation)
            changes = waiting()  # a later change may have cancelled one, and stand for it now

    async def deliver(self, callback: Callback, generation: int) -> None:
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
            self._queue.raise_priority(nodes, Priority.FETCH)
            self._queue.flush_now()
            if await self._change_log.changed.until(is_over, _SIGN_OF_LIFE_S):
                return
            await call(self._parts.server, Head(), Priority.VALIDATE, generation=generation)

    async def _await_other_laptops(self, generation: int) -> None:
        self.at_barrier += 1
        try:
            with contextlib.suppress(OSError):
                await call(self._parts.server, Barrier(), Priority.STORE_ATTR, generation=generation)
        finally:
            self.at_barrier -= 1

    def _is_stuck(self, generation: int) -> bool:
        return self._link.generation != generation or self._parts.send_error.error is not None
