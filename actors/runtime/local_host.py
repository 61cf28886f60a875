"""Runs and supervises actors on this process's event loop."""

import asyncio
import contextlib
import functools
import socket
from collections import deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from roamfs.actors.runtime.actor import Actor, ActorGone, Machine, Message, Reply, Supervision
from roamfs.actors.runtime.mailbox import Mailbox
from roamfs.actors.runtime.priority import BULK, Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.logs import get_logger

_FULL_TIMEOUT_S = 60
_RESTART_PAUSE_S = 0.1
_CANCEL_AGAIN_S = 2
_MESSAGES_PER_TURN = 64
log = get_logger()


@dataclass(slots=True)
class _Envelope:
    message: Message[Any]
    priority: Priority
    reply: asyncio.Future[Any] | None = None
    work: asyncio.Future[Any] | None = None


class LocalHost:
    has_processes = False

    async def machines(self) -> list[Machine]:
        return [Machine("", "127.0.0.1", socket.gethostname(), is_home=True)]

    async def start(
        self,
        name: str,
        make: Callable[[], Actor],
        supervision: Supervision = Supervision(),
        machine: Machine | None = None,
    ) -> "LocalActor":
        cell = LocalActor(name, make, supervision)
        await cell.launch()
        return cell


class LocalActor:
    """The mailbox and the supervisor of one actor. Both outlive its crashes.

    Messages are delivered one at a time, the most urgent first. Every `ask` ends in a reply or an error.
    """

    def __init__(self, name: str, make: Callable[[], Actor], supervision: Supervision) -> None:
        self._name = name
        self._make = make
        self._supervision = supervision
        self._loop = asyncio.get_running_loop()
        self._mailbox: Mailbox[_Envelope] = Mailbox(supervision.mailbox_capacity)
        self._freed = Signal()
        self._actor: Actor | None = None
        self._work: dict[asyncio.Future[Any], None] = {}  # ordered, so that a seeded run repeats
        self._serving = False
        self._turn_scheduled = False
        self._interruption: asyncio.Future[BaseException | None] = self._loop.create_future()
        self._stopping = False
        self._supervisor: asyncio.Task[BaseException | None] | None = None

    async def launch(self) -> None:
        await self._start_actor()
        self._supervisor = self._loop.create_task(self._supervise(), name=self._name)

    async def ask(self, message: Message[Reply], priority: Priority = Priority.VALIDATE) -> Reply:
        if not self._mailbox.has_capacity(priority):
            await self._freed.until(lambda: self._mailbox.has_capacity(priority), _FULL_TIMEOUT_S)
        is_paced = priority >= BULK and self._supervision.bulk_per_turn is not None
        # An asker is waiting, so an idle actor takes its message without a turn of the loop.
        is_at_once = self._serving and not self._turn_scheduled and not is_paced
        if is_at_once and message.lends_task:
            return await self._work_in_this_task(message, priority)
        reply: asyncio.Future[Reply] = self._loop.create_future()
        envelope = _Envelope(message, priority, reply)
        if is_at_once:
            self._mailbox.take_place(priority)
            self._deliver(envelope)
        else:
            self._post(envelope)
        try:
            return await reply
        except asyncio.CancelledError:
            if envelope.work:
                envelope.work.cancel()
            raise

    def tell(self, message: Message[Any], priority: Priority = Priority.VALIDATE) -> None:
        self._post(_Envelope(message, priority))

    async def ended(self) -> BaseException | None:
        assert self._supervisor
        return await asyncio.shield(self._supervisor)

    async def stop(self) -> None:
        self._stopping = True
        self._interrupt(None)
        await self.ended()

    async def _work_in_this_task(self, message: Message[Reply], priority: Priority) -> Reply:
        task = asyncio.current_task(self._loop)
        assert task and self._actor
        self._mailbox.take_place(priority)
        self._work[task] = None
        try:
            result: Any = self._actor.receive(message)
            reply: Reply = await result if isinstance(result, (Coroutine, asyncio.Future)) else result
        except OSError:
            raise
        except Exception as error:
            self._interrupt(error)
            raise self._gone() from None
        finally:
            del self._work[task]
            self._mailbox.done(priority)
            self._freed.fire()
        return reply

    def _post(self, envelope: _Envelope) -> None:
        if self._stopping:
            raise self._gone()
        self._mailbox.put(envelope, envelope.priority)
        self._schedule_turn()

    def _schedule_turn(self) -> None:
        if not self._turn_scheduled:
            self._turn_scheduled = True
            self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self._turn_scheduled = False
        bulk_count = 0
        for _ in range(_MESSAGES_PER_TURN):
            envelope = self._mailbox.take() if self._serving else None
            if envelope is None:
                return
            self._deliver(envelope)
            if envelope.priority >= BULK:
                bulk_count += 1
            if bulk_count == self._supervision.bulk_per_turn:
                break
        self._schedule_turn()

    def _deliver(self, envelope: _Envelope) -> None:
        assert self._actor
        reply = envelope.reply
        try:
            result = None if reply and reply.cancelled() else self._actor.receive(envelope.message)
        except Exception as error:
            self._finish(envelope, None, error)
            return
        if isinstance(result, Coroutine):
            result = self._loop.create_task(result)
        if isinstance(result, asyncio.Future):
            envelope.work = result
            self._work[result] = None
            result.add_done_callback(functools.partial(self._finish_work, envelope))
        else:
            self._finish(envelope, result, None)

    def _finish_work(self, envelope: _Envelope, work: asyncio.Future[Any]) -> None:
        del self._work[work]
        error = self._gone() if work.cancelled() else work.exception()
        self._finish(envelope, None if error else work.result(), error)

    def _finish(self, envelope: _Envelope, result: object, error: BaseException | None) -> None:
        reply = envelope.reply
        self._mailbox.done(envelope.priority)
        self._freed.fire()
        if error and not isinstance(error, OSError):
            self._interrupt(error)
            error = self._gone()
        if reply is None:
            if error and not isinstance(error, ActorGone):
                log.warning("work failed", actor=self._name, message=type(envelope.message).__name__, cause=str(error))
        elif not reply.done():
            if error:
                reply.set_exception(error)
            else:
                reply.set_result(result)

    def _spawn(self, background: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            del self._work[task]
            if not task.cancelled() and task.exception():
                self._interrupt(task.exception())

        task = self._loop.create_task(background)
        self._work[task] = None
        task.add_done_callback(finished)

    def _interrupt(self, cause: BaseException | None) -> None:
        self._serving = False
        if not self._interruption.done():
            self._interruption.set_result(cause)

    async def _start_actor(self) -> None:
        self._actor = self._make()
        self._actor.ref = self
        self._actor.spawn = self._spawn
        try:
            await self._actor.start()
        except BaseException:
            await self._stop_actor()
            raise
        self._serving = not self._interruption.done()
        self._schedule_turn()

    async def _stop_actor(self) -> None:
        while self._work:
            for work in self._work:
                work.cancel()
            await asyncio.wait(list(self._work), timeout=_CANCEL_AGAIN_S)
        actor = self._actor
        self._actor = None
        if actor:
            try:
                await actor.stop()
            except Exception:
                log.exception("an actor failed to stop cleanly", actor=self._name)

    async def _supervise(self) -> BaseException | None:
        crashes: deque[float] = deque(maxlen=self._supervision.restarts + 1)
        while True:
            cause = await self._interruption
            await self._stop_actor()
            if cause and not isinstance(cause, OSError):
                log.error("an actor crashed", actor=self._name, exc_info=cause)
            crashes.append(self._loop.time())
            too_often = len(crashes) == crashes.maxlen and crashes[-1] - crashes[0] < self._supervision.window_s
            if self._stopping or too_often:
                break
            self._interruption = self._loop.create_future()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(self._interruption), _RESTART_PAUSE_S * len(crashes))
            try:
                if not self._stopping:
                    await self._start_actor()
            except Exception as error:
                self._interrupt(error)
        self._stopping = True
        while envelope := self._mailbox.take():
            self._finish(envelope, None, self._gone())
        return cause

    def _gone(self) -> ActorGone:
        return ActorGone(f"the {self._name} stopped before it answered")
