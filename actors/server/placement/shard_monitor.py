"""Watches one shard for the placement actor: starts it where its data is, and keeps sending its assignment."""

import asyncio
from collections.abc import Callable
from typing import NoReturn, Protocol

from roamfs.actors.runtime.actor import Actor, ActorGone, ActorRef, Host, Machine, Message, Reply
from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.shard.messages import Assign, ShardReport
from roamfs.actors.server.shard.shard import SUPERVISION
from roamfs.storage.errors import TimedOut, Unreachable, describe
from roamfs.storage.logs import get_logger

LEASE_S = 60
_ANSWER_S = 20
_RESTART_S = 15  # how long the host is left to restart it by itself
_SILENT_S = 5
_TRIES = 3
log = get_logger()


class Controller(Protocol):
    async def machine_for(self, number: int, avoiding: str | None) -> Machine:
        """Raises if it is not in the cluster."""

    def assignment_for(self, monitor: "ShardMonitor") -> Assign: ...

    def hear(self, monitor: "ShardMonitor", earlier: ShardReport | None, report: ShardReport) -> None: ...


class ShardMonitor:
    def __init__(self, number: int, host: Host, make: Callable[[], Actor], authority: Controller, clock: Clock) -> None:
        self.number = number
        self.machine: Machine | None = None
        self.report: ShardReport | None = None  # the last, however old
        self.port = 0  # the last that it listened on
        self._host = host
        self._make = make
        self._authority = authority
        self._now = clock.monotonic
        self._shard: ActorRef | None = None
        self._turn = asyncio.Lock()
        self._woken = Signal()
        self._failure: str | None = "it is starting"
        self._failing_since_s: float | None = None
        self._asking_since_s: float | None = None
        self._is_due = False
        self._logged: set[str] = set()
        self.heard_at_s = self._now()

    @property
    def is_stuck(self) -> bool:
        return self._asking_since_s is not None and self._now() - self._asking_since_s > _SILENT_S

    @property
    def problem(self) -> str | None:
        if self._failure:
            return self._failure
        if self.is_stuck:
            return "it does not answer"
        return self.report.problem if self.report else None

    def problem_of(self, name: str) -> str | None:
        state = self.report.volumes.get(name, "it is starting") if self.report else None
        return self.problem or (state if isinstance(state, str) else None)

    async def run(self, every_s: float) -> NoReturn:
        while True:
            await self._woken.until(lambda: self._is_due, every_s)
            await self.try_refresh()

    def wake(self) -> None:
        self._is_due = True
        self._woken.fire()

    async def try_refresh(self) -> bool:
        try:
            await self.refresh()
        except OSError:
            return False
        return True

    async def refresh(self) -> None:
        """Once this returns, the shard has carried out the orders as they stood when it was called."""
        async with self._turn:
            try:
                self._asking_since_s = self._now()
                self._is_due = False
                await self._assign(await self._find())
                self._failure = None
                self._failing_since_s = None
            except OSError as error:
                self._failure = describe(error)
                self._failing_since_s = self._failing_since_s or self._now()
                self._woken.fire()
                self._log_changes()
                raise Unreachable(f"shard {self.number} is down: {self._failure}") from None
            finally:
                self._asking_since_s = None
            self._log_changes()

    async def ask(self, message: Message[Reply]) -> Reply:
        """It may take as long as it likes, while the shard answers its rounds."""
        if self._shard is None or self._failure:
            await self.refresh()
        assert self._shard
        asking = asyncio.ensure_future(self._shard.ask(message, Priority.STORE_ATTR))
        asking.add_done_callback(lambda _: self._woken.fire())
        try:
            await self._woken.until(lambda: asking.done() or self._failure)
            if not asking.done():
                raise Unreachable(f"shard {self.number} is down: {self._failure}")
            return asking.result()
        finally:
            asking.cancel()

    async def stop(self) -> None:
        shard = self._shard
        self._shard = None
        if shard:
            await shard.stop()

    async def _find(self) -> ActorRef:
        if self._shard and self._failing_since_s is None:
            return self._shard
        before = self.machine
        try:
            self.machine = await self._authority.machine_for(self.number, before.id if before else None)
        except Unreachable:
            await self.stop()
            raise
        if self._shard and (self.machine != before or self._now() - (self._failing_since_s or 0) > _RESTART_S):
            await self.stop()
        if self._shard is None:
            self._shard = await self._host.start(f"shard-{self.number}", self._make, SUPERVISION, self.machine)
            self._failing_since_s = None
        return self._shard

    async def _assign(self, shard: ActorRef) -> None:
        for _ in range(_TRIES):
            try:
                async with asyncio.timeout(_ANSWER_S):
                    report = await shard.ask(self._authority.assignment_for(self))
            except TimeoutError:
                self._failing_since_s = self._failing_since_s or self._asking_since_s
                raise TimedOut(f"it has not answered for {_ANSWER_S} s") from None
            earlier = self.report
            self.report = report
            self.heard_at_s = self._now()
            self.port = report.address.port if report.address else self.port
            self._authority.hear(self, earlier, report)
            if report.is_accepted:
                return
        raise ActorGone("it takes no orders; see whether two servers share it")

    def _log_changes(self) -> None:
        volumes = self.report.volumes.values() if self.report else ()
        causes = {self.problem} if self.problem else {state for state in volumes if isinstance(state, str)}
        for cause in sorted(causes - self._logged):
            log.warning("a shard is not serving", shard=self.number, cause=cause)
        if self._logged and not causes:
            log.info("a shard is serving again", shard=self.number)
        self._logged = causes
