"""A shard's connections: each is redirected, refused, or run as a session."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from roamfs.actors.runtime.actor import ActorRef, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.shard import volume_transfer
from roamfs.actors.server.shard.rate_limiter import RateLimiter
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.actors.server.volume.session import Session
from roamfs.actors.wire import handshake, messages, scheduler
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.meter import Tally
from roamfs.actors.wire.transport import Connection
from roamfs.storage import limits
from roamfs.storage.errors import Damaged, Denied, Invalid, RoamfsError, describe
from roamfs.storage.logs import get_logger

_VIEWS_A_LAPTOP = 2 * limits.VIEWS  # a view's last connection may linger
_HOLD_S = 6  # for a volume to finish moving; less than a laptop waits
log = get_logger()


@dataclass(slots=True)
class Serve(Message[object]):
    lends_task = True  # each call has a task of its own, which has nothing else to do

    volume: ServedVolume
    session: Session
    request: messages.AnyRequest


@dataclass(slots=True)
class ConnectionInfo:
    volume: ServedVolume | None = None
    laptop: int = volume_transfer.OPERATOR
    is_view: bool = False  # of the past


class ConnectionManager:
    """Admits laptops, and passes each of their requests to the shard's mailbox at the priority that it came with.

    It shares `volumes` with the shard, on the same event loop. A laptop's earlier connection has ended before its
    new one is welcomed.
    """

    def __init__(self, shard: ActorRef, env: Environment) -> None:
        self.volumes: dict[str, ServedVolume] = {}
        self.routes: dict[str, Address | None] = {}  # None for one that nobody is serving just now
        self.changed = Signal()
        self.traffic = Tally()
        self._shard = shard
        self._env = env
        self._infos: dict[asyncio.Task[None], ConnectionInfo] = {}

    async def accept(self, connection: Connection) -> None:
        info = ConnectionInfo()
        task = asyncio.create_task(self._attend(connection, info))
        self._infos[task] = info
        task.add_done_callback(self._infos.pop)
        await asyncio.wait([task])

    async def hang_up(self, chosen: Callable[[ConnectionInfo], bool]) -> None:
        tasks = [task for task, info in self._infos.items() if chosen(info)]
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def _attend(self, connection: Connection, info: ConnectionInfo) -> None:
        caller: dict[str, str] = {}
        try:
            hello = await handshake.await_hello(connection)
            caller = {"laptop": hello.name, "volume": hello.volume}
            await self.changed.until(lambda: not self._is_paused(hello), _HOLD_S)
            volume = self.volumes.get(hello.volume)
            if volume is None or self._is_paused(hello):
                await handshake.answer_hello(connection, self._directions(hello.volume))
                return
            info.volume = volume
            if volume_transfer.is_operator(hello, volume.identity):
                await handshake.answer_hello(connection, volume.welcome(hello))
                if hello.reports_damage:
                    await volume_transfer.take_report(connection, volume)
                else:
                    await volume_transfer.send(connection, volume.volume, self._env.disk)
            elif hello.at is not None:
                await self._run_view(connection, info, volume, hello)
            else:
                await self._run_session(connection, info, volume, hello)
        except (Denied, Invalid, Damaged) as error:
            log.warning("refused a connection", cause=describe(error), **caller)
            with contextlib.suppress(OSError):
                await handshake.answer_hello(
                    connection, handshake.Refusal(describe(error)[:500], isinstance(error, Damaged))
                )
        except OSError as error:
            log.info("a connection ended before it was admitted", cause=describe(error))
        finally:
            await connection.close()

    def _is_paused(self, hello: handshake.Hello) -> bool:
        volume = self.volumes.get(hello.volume)
        return bool(volume and volume.is_paused) and hello.laptop != volume_transfer.OPERATOR

    def _directions(self, name: str) -> handshake.Answer:
        if name not in self.routes:
            raise Denied(f"the server has no volume {name!r}; get a new invite")
        if route := self.routes[name]:
            return handshake.Redirect(*route)
        cause = "is being moved" if name in self.volumes else "is not being served; `roamfs cluster status` says why"
        return handshake.Refusal(f"the volume {name} {cause}", is_passing=True)

    async def _run_session(
        self, connection: Connection, info: ConnectionInfo, volume: ServedVolume, hello: handshake.Hello
    ) -> None:
        laptop = await volume.admit(hello)
        if volume.is_paused:
            return
        if laptop.id != hello.laptop:
            log.info("a copy of a laptop's state folder goes on as a new laptop", laptop=laptop.name)
        session = volume.new_session(laptop, hello)
        earlier = volume.sessions.get(laptop.id)
        info.laptop = laptop.id
        volume.sessions[laptop.id] = session
        try:
            if earlier:  # a batch from the old connection must not surface after ones from the new
                await self.hang_up(lambda other: other is not info and other == info)
            volume.join(session)
            await handshake.answer_hello(connection, volume.welcome(hello, session))
            log.info("laptop connected", laptop=laptop.name, volume=volume.name)
            cause = await self._serve(connection, volume, session, hello)
            report = log.warning if isinstance(cause, Invalid) else log.info
            report("laptop disconnected", laptop=laptop.name, cause=str(cause or "its lease ran out"))
        finally:
            volume.leave(session)

    async def _run_view(
        self, connection: Connection, info: ConnectionInfo, volume: ServedVolume, hello: handshake.Hello
    ) -> None:
        """Nothing changes in the past, so a view is told of nothing, and nobody waits for it."""
        laptop = await volume.admit(hello)
        info.laptop = laptop.id
        info.is_view = True
        if sum(other == info for other in self._infos.values()) > _VIEWS_A_LAPTOP:
            raise Denied("this laptop has too many mounts of the past; unmount one")
        try:
            moment = hello.at if isinstance(hello.at, messages.Moment) else volume.past.find(hello.at)
        except RoamfsError as error:  # a time that is not kept is nothing for the operator to see to
            await handshake.answer_hello(connection, handshake.Refusal(error.message))
            return
        session = volume.new_session(laptop, hello)
        session.moment = moment
        try:
            await handshake.answer_hello(connection, volume.welcome_view(hello, moment))
            await self._serve(connection, volume, session, hello)
        finally:
            session.end()

    async def _serve(
        self, connection: Connection, volume: ServedVolume, session: Session, hello: handshake.Hello
    ) -> BaseException | None:
        """Returns why it ended."""

        def ask(request: messages.AnyRequest, priority: Priority) -> Awaitable[object]:
            return self._shard.ask(Serve(volume, session, request), priority)

        channel = Channel(hello.most_bytes_per_s, session.renew, self.traffic)
        make = functools.partial(
            scheduler.RpcScheduler,
            connection,
            channel,
            self._env.clock,
            least_silence_s=messages.LEASE_S,
            serve=RateLimiter(channel.outbox, ask).serve,
        )
        return await _until_lease_ends(await LocalHost().start("scheduler", make, scheduler.SUPERVISION), session)


async def _until_lease_ends(rpc: ActorRef, session: Session) -> BaseException | None:
    ended = asyncio.ensure_future(rpc.ended())
    expired = asyncio.ensure_future(session.lease_expiry())
    try:
        await asyncio.wait([ended, expired], return_when=asyncio.FIRST_COMPLETED)
    finally:
        expired.cancel()
        await rpc.stop()
    return await ended
