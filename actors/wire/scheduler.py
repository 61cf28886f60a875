"""The RPC scheduler: the actor at each end of a connection.

It makes calls and serves them over a `Channel`, with timeouts, cancellation and raised priorities, and it
ends when the connection does: nothing in it is worth restarting.
"""

import asyncio
import errno
import itertools
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from roamfs.actors.runtime.actor import Actor, Message, Supervision
from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import Alarm, Bell
from roamfs.actors.wire import frames
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.frames import Failure, Frame, Kind
from roamfs.actors.wire.outbox import Outgoing
from roamfs.actors.wire.transport import Connection
from roamfs.storage.errors import Invalid, RoamfsError, TimedOut, Unreachable, describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.logs import get_logger

SUPERVISION = Supervision(mailbox_capacity=64, restarts=0)
_MOST_SERVED = 2 * SUPERVISION.mailbox_capacity * len(Priority)
_ACKNOWLEDGE_WITHIN_S = 0.014
_BUSY_LATENESS_S = 0.004  # of a timer
_BUSY_FOR_S = 1
_ACKNOWLEDGE_IF_BUSY_S = 0.1
_WATCH_S = 0.25
_PROBE_AFTER_S = 3 * _WATCH_S  # a probe tells a slow answer from a dead link
Handler = Callable[[memoryview, Priority], Awaitable[Buffer]]
log = get_logger()


class Silence(Unreachable):
    """The peer stopped answering without closing the connection."""


@dataclass(slots=True)
class Call(Message[memoryview]):
    body: Buffer
    urgency: Urgency
    timeout_s: float  # of no progress in either direction
    held_s: float = 0  # how long the peer may rightly keep it; nothing stays awake for it until then


@dataclass(slots=True)
class _Calling:
    request: Outgoing
    answer: asyncio.Future[memoryview]
    call: Call
    is_due: bool
    received_bytes: int = 0
    answered: bool = False
    moved_bytes: int = 0
    stalled_s: float = 0


@dataclass(slots=True)
class _Serving:
    priority: Priority
    work: asyncio.Task[None] | None = None
    answer: Outgoing | None = None


class RpcScheduler(Actor):
    """Every call ends: with its answer, by its timeout, or with the connection. It never repeats a call."""

    def __init__(
        self,
        connection: Connection,
        channel: Channel,
        clock: Clock,
        *,
        least_silence_s: float = 0,
        serve: Handler | None = None,
        ranks: Sequence[Priority] = tuple(Priority),
    ) -> None:
        self._connection = connection
        self._channel = channel
        self._now = clock.monotonic
        self._least_silence_s = least_silence_s
        self._serve = serve
        self._ranks = ranks
        self._loop = asyncio.get_running_loop()
        self._numbers = itertools.count(1)
        self._calling: dict[int, _Calling] = {}
        self._serving: dict[int, _Serving] = {}
        self._packets_heard = 0
        self._woken = Bell()
        self._awaiting_peer = asyncio.Event()
        self._acknowledging = Alarm(self._acknowledge)
        self._acknowledge_at_s = 0.0
        self._busy_until_s = -math.inf
        self._uncapping: asyncio.TimerHandle | None = None
        self._acknowledge_now = False
        self._competing = False
        self._complaint = ""

    async def start(self) -> None:
        for background in (self._read(), self._write(), self._watch()):
            self.spawn(background)

    def receive(self, message: Message[Any]) -> object:
        assert isinstance(message, Call)
        request = Outgoing(
            Kind.REQUEST, next(self._numbers), self._ranks[message.urgency.priority], memoryview(message.body)
        )
        calling = _Calling(request, self._loop.create_future(), message, not message.held_s)
        self._calling[request.call] = calling

        def raised() -> None:
            self._channel.outbox.move(request, self._ranks[message.urgency.priority], self._now())
            self._signal(Kind.RAISE, request)
            if request.finished and request.priority is Priority.FETCH:  # its answer may have left before that arrives
                self._channel.expect_foreground(self._now())

        def due() -> None:
            calling.is_due = True
            self._awaiting_peer.set()

        timer = self._loop.call_later(message.held_s, due) if message.held_s else None

        def over(_: object) -> None:
            if timer:
                timer.cancel()
            message.urgency.watchers.remove(raised)
            self._end_call(calling)

        message.urgency.watchers.append(raised)
        calling.answer.add_done_callback(over)
        self._send(request)
        return calling.answer

    async def stop(self) -> None:
        self._acknowledging.close()
        if self._uncapping:
            self._uncapping.cancel()
        working = [serving.work for serving in self._serving.values() if serving.work]
        for work in working:
            work.cancel()
        if working:
            await asyncio.wait(working)
        await self._connection.close(self._complaint)

    # Making calls.

    def _check_progress(self, calling: _Calling) -> None:
        moved_bytes = calling.request.sent_bytes + calling.received_bytes
        timeout_s = calling.call.timeout_s
        calling.stalled_s = calling.stalled_s + _WATCH_S if moved_bytes == calling.moved_bytes else 0
        calling.moved_bytes = moved_bytes
        if calling.is_due and calling.stalled_s >= timeout_s and not calling.answer.done():
            calling.answer.set_exception(TimedOut(f"the server did not answer within {timeout_s:g} s"))

    def _end_call(self, calling: _Calling) -> None:
        request = calling.request
        del self._calling[request.call]
        if not calling.answered:
            self._channel.outbox.remove(request)
            self._channel.abandon(False, request.call)
            self._signal(Kind.CANCEL, request)

    def _signal(self, kind: Kind, request: Outgoing) -> None:
        if request.sent_bytes:
            self._channel.signals.append(Frame(kind, request.call, request.priority))
        self._woken.ring()

    def _on_answer(self, frame: Frame) -> None:
        calling = self._calling.get(frame.call)
        if calling is None or calling.answer.done():
            return
        calling.received_bytes += len(frame.data)
        body = self._channel.assemble(frame)
        if body is None:
            return
        calling.answered = calling.request.finished
        if frame.kind is Kind.ANSWER:
            calling.answer.set_result(body)
        else:
            failure = frames.decode_failure(body)
            calling.answer.set_exception(RoamfsError(f"the server says: {failure.message}", failure.code))

    # Serving calls.

    def _on_request(self, frame: Frame) -> None:
        serving = self._serving.setdefault(frame.call, _Serving(frame.priority))
        if self._serve is None or serving.work or len(self._serving) > _MOST_SERVED:
            raise Invalid("a frame makes a call that is not allowed")
        body = self._channel.assemble(frame)
        if body is not None:
            serving.work = self._loop.create_task(self._answer(self._serve, frame.call, serving, body))

    async def _answer(self, serve: Handler, call: int, serving: _Serving, request: memoryview) -> None:
        try:
            kind = Kind.ANSWER
            body = await serve(request, serving.priority)
        except OSError as error:
            kind = Kind.FAILURE
            body = frames.encode(Failure(error.errno or errno.EIO, describe(error)))
        except Exception:
            log.exception("a call failed")
            kind = Kind.FAILURE
            body = frames.encode(Failure(errno.EIO, "an internal error; see its log"))
        serving.answer = Outgoing(kind, call, serving.priority, memoryview(body), when_sent=self._serving.pop)
        self._send(serving.answer)

    def _on_signal(self, frame: Frame) -> None:
        serving = self._serving.get(frame.call)
        if serving is None:
            return
        if frame.kind is Kind.RAISE:
            serving.priority = min(serving.priority, frame.priority)
            if serving.answer:
                self._channel.outbox.move(serving.answer, serving.priority, self._now())
            return
        del self._serving[frame.call]
        self._channel.abandon(True, frame.call)
        if serving.work:
            serving.work.cancel()
        if serving.answer:
            self._channel.outbox.remove(serving.answer)

    # The connection.

    def _send(self, message: Outgoing) -> None:
        self._channel.outbox.add(message, self._now())
        self._woken.ring()

    async def _read(self) -> None:
        try:
            while True:
                data = await self._connection.receive()
                self._packets_heard += 1
                for frame in self._channel.receive(data, self._now()):
                    if frame.kind is Kind.REQUEST:
                        self._on_request(frame)
                    elif frame.kind in (Kind.ANSWER, Kind.FAILURE):
                        self._on_answer(frame)
                    elif frame.kind is not Kind.PROBE:
                        self._on_signal(frame)
                if self._competing != self._channel.pacer.is_competing:
                    self._competing = not self._competing
                    self._connection.compete(self._competing)
                if self._channel.may_have_packet:
                    self._woken.ring()
                else:
                    self._time_acknowledgement()
        except Invalid as error:
            self._complaint = error.message
            raise

    async def _write(self) -> None:
        channel = self._channel
        while True:
            await self._woken.wait()
            while parts := channel.next_packet(self._now(), acknowledge=self._acknowledge_now):
                if channel.pacer.in_flight_bytes:
                    self._awaiting_peer.set()
                await self._connection.send(*parts)
                if len(parts) > 1:  # bulk; a whole window of it would keep the loop for tens of milliseconds
                    await asyncio.sleep(0)
            self._acknowledge_now = False
            is_held_back = not (channel.outbox.is_empty or self._uncapping)
            if is_held_back and (wait_s := channel.pacer.free_at_s - self._now()) > -0.001:
                self._uncapping = self._loop.call_later(wait_s + 0.002, self._uncap)
            self._time_acknowledgement()

    def _uncap(self) -> None:
        self._uncapping = None
        self._woken.ring()

    def _time_acknowledgement(self) -> None:
        """A busy server is slow to answer, and would get busier by acknowledging each call first.

        So while too little is owed to hold the caller up, it waits longer for an answer to carry that.
        """
        if not self._channel.owes_acknowledgement:
            self._acknowledging.call_off()
            return
        now_s = self._now()
        may_wait = now_s < self._busy_until_s and self._serving and self._channel.owes_little
        wait_s = _ACKNOWLEDGE_IF_BUSY_S if may_wait else _ACKNOWLEDGE_WITHIN_S
        if not self._acknowledging.is_set or now_s + wait_s < self._acknowledge_at_s:
            self._acknowledge_at_s = now_s + wait_s
            self._acknowledging.set(wait_s)

    def _acknowledge(self) -> None:
        now_s = self._now()
        if now_s - self._acknowledge_at_s > _BUSY_LATENESS_S:
            self._busy_until_s = now_s + _BUSY_FOR_S
        self._acknowledge_now = True
        self._woken.ring()

    async def _watch(self) -> None:
        """Counts short sleeps, not time, so that a pause of this process is not held against the peer."""
        while True:
            await self._awaiting_peer.wait()
            silent_s = 0.0
            while self._channel.pacer.in_flight_bytes or any(c.is_due for c in self._calling.values()):
                heard = self._packets_heard
                await asyncio.sleep(_WATCH_S)
                silent_s = silent_s + _WATCH_S if heard == self._packets_heard else 0
                if silent_s >= max(self._channel.pacer.silence_s, self._least_silence_s):
                    raise Silence(f"nothing was heard for {silent_s:g} s")
                if silent_s == _PROBE_AFTER_S:
                    self._channel.signals.append(Frame(Kind.PROBE, 0, Priority.VALIDATE))
                    self._woken.ring()
                for calling in self._calling.values():
                    self._check_progress(calling)
            self._awaiting_peer.clear()
