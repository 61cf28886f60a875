"""The server, as a device: it keeps a connection up, and carries calls over it.

A call made while there is none waits only if one may be about to come. Otherwise it fails at once.
"""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import PRIORITIES
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.messages import ReadBlobs
from roamfs.actors.runtime.actor import Actor, ActorGone, ActorRef, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import Backoff, run_all
from roamfs.actors.wire import handshake, messages, scheduler
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.messages import Answer, Commit, Fetch, Put, Request
from roamfs.actors.wire.transport import Connection
from roamfs.storage.errors import Unreachable, describe
from roamfs.storage.logs import get_logger

CALL_TIMEOUT_S = 30
_GRACE_S = 3  # for a server that is restarting
_MISS_WITHIN_S = 4.5
_QUICK_ATTEMPT_S = 0.3
_LONGEST_PAUSE_S = 5
_LONGEST_PAUSE_IF_REFUSED_S = 60
_FAST_BYTES_PER_S = 30e6  # compressing a batch would take longer than sending it
log = get_logger()


@dataclass(slots=True)
class _Call(Message[Any]):
    request: Request[Any]
    urgency: Urgency
    timeout_s: float
    generation: int | None


@dataclass(slots=True)
class Reach(Message[int]):
    """Answered with the connection's generation, or `Unreachable`."""


class _Woken(Exception):
    pass


async def call(
    device: ActorRef,
    request: Request[Answer],
    priority: Priority | Urgency,
    *,
    generation: int | None,
    timeout_s: float = CALL_TIMEOUT_S,
) -> Answer:
    """With a generation, the call is made and answered on that connection or fails."""
    urgency = priority if isinstance(priority, Urgency) else Urgency(priority)
    answer: Answer = await device.ask(_Call(request, urgency, timeout_s, generation), urgency.priority)
    return answer


class ServerDevice(Actor):
    def __init__(
        self,
        link: LinkState,
        dial: Callable[[], Awaitable[tuple[Connection, handshake.Welcome]]],
        options: Options,
        env: Environment,
    ) -> None:
        self._link = link
        self._dial = dial
        self._options = options
        self._env = env
        self._now = env.clock.monotonic
        self._rpc: ActorRef | None = None
        self._grace_deadline_s = self._now() + _MISS_WITHIN_S
        self._failed_at_s = 0.0
        self._fails_quickly = False
        self._wanted = False

    async def start(self) -> None:
        self.spawn(self._stay_awake())

    def receive(self, message: Message[Any]) -> object:
        match message:
            case _Call():
                return self._call(message)
            case ReadBlobs(chunks, urgency, stall_s):
                fetch = Fetch(list(chunks), verify=message.is_doubted)
                return self._call(_Call(fetch, urgency, stall_s or CALL_TIMEOUT_S, None))
            case Reach():
                return self._reach(self._now())
        return super().receive(message)

    async def _call(self, message: _Call) -> object:
        request = message.request
        link = self._link
        began_s = self._now()
        if isinstance(request, Commit) or (isinstance(request, Put) and request.plain):
            body = await self._env.disk.run(messages.encode, request, link.pacer.rate_bytes_per_s < _FAST_BYTES_PER_S)
        else:
            body = messages.encode(request)
        held_s = messages.POLL_HOLD_S + 1 if isinstance(request, messages.Poll) else 0
        for _ in range(3):
            generation = await self._reach(began_s) if message.generation is None else message.generation
            if self._rpc is None or generation != link.generation:
                break
            try:
                sent = scheduler.Call(body, message.urgency, message.timeout_s, held_s)
                with contextlib.nullcontext() if held_s else link.radio.busy(writes=isinstance(request, Put | Commit)):
                    answer = await self._rpc.ask(sent, message.urgency.priority)
                return messages.decode_answer(request, answer)
            except ActorGone:
                await link.changed.until(lambda: link.generation != generation, 1)  # noqa: B023 - used at once
        raise self._unreachable()

    async def _reach(self, began_s: float) -> int:
        link = self._link
        now_s = self._now()
        if not link.connected:
            if now_s < self._grace_deadline_s:
                await link.changed.until(
                    lambda: link.connected, min(self._grace_deadline_s, began_s + _MISS_WITHIN_S) - now_s
                )
            elif now_s - self._failed_at_s > _QUICK_ATTEMPT_S:
                failed_at_s = self._failed_at_s
                self._wanted = True
                link.changed.fire()
                if self._fails_quickly:
                    await link.changed.until(
                        lambda: link.connected or self._failed_at_s > failed_at_s, _QUICK_ATTEMPT_S
                    )
        if not link.connected:
            raise self._unreachable()
        return link.generation

    def _unreachable(self) -> Unreachable:
        return Unreachable(describe(self._link.problem) if self._link.problem else "the server has not answered yet")

    async def _stay_awake(self) -> NoReturn:
        """After a suspend, the connection and any attempt at one belong to a network that may have gone."""
        while True:
            with contextlib.suppress(_Woken):
                await run_all(self._stay_connected(), self._raise_on_waking())
            log.info("woke from a suspend; connecting again")
            self._grace_deadline_s = self._now() + _GRACE_S

    async def _raise_on_waking(self) -> NoReturn:
        await self._env.clock.next_wake()
        raise _Woken

    async def _stay_connected(self) -> NoReturn:
        link = self._link
        backoff = Backoff(self._env.rng, 0.1, _LONGEST_PAUSE_S)
        after_refusal = Backoff(self._env.rng, 1, _LONGEST_PAUSE_IF_REFUSED_S)
        while True:
            began_s = self._now()
            try:
                connection, welcome = await self._dial()
            except OSError as error:
                if str(error) != str(link.problem):
                    (log.info if isinstance(error, Unreachable) else log.warning)(
                        "not connected", cause=describe(error)
                    )
                link.problem = error
                self._failed_at_s = self._now()
                self._fails_quickly = self._failed_at_s - began_s < _QUICK_ATTEMPT_S
                link.changed.fire()
                if isinstance(error, handshake.NotAdmitted):  # only an operator can change that
                    self._grace_deadline_s = 0
                    self._fails_quickly = False
                    await asyncio.sleep(after_refusal.next_s())
                    continue
            else:
                after_refusal.reset()
                await self._attend(connection, welcome)
                if self._now() - began_s > 1:
                    backoff.reset()
            self._wanted = False
            pause_s = backoff.next_s()
            hoping = self._now() < self._grace_deadline_s
            await link.changed.until(lambda: self._wanted, min(pause_s, _QUICK_ATTEMPT_S) if hoping else pause_s)

    async def _attend(self, connection: Connection, welcome: handshake.Welcome) -> None:
        link = self._link
        channel = Channel(self._options.max_upload_bytes_per_s)
        cause = None
        make = functools.partial(
            scheduler.RpcScheduler,
            connection,
            channel,
            self._env.clock,
            ranks=PRIORITIES[self._options.priorities],
        )
        rpc = await LocalHost().start("scheduler", make, scheduler.SUPERVISION)
        self._rpc = rpc
        link.begin(welcome, channel)
        log.info("connected")
        try:
            cause = await rpc.ended()
            log.info("disconnected", cause=str(cause))
        finally:
            self._rpc = None
            self._fails_quickly = False
            self._grace_deadline_s = 0 if isinstance(cause, scheduler.Silence) else self._now() + _GRACE_S
            link.end(Unreachable(f"the connection to the server ended ({cause or 'it was interrupted'})"))
            await rpc.stop()
