"""A laptop with no cache and no journal. It speaks the real protocol, and is light enough to run by the thousand."""

import asyncio
import contextlib
import functools
import itertools
import stat
from collections.abc import AsyncIterator, Awaitable, Mapping
from typing import NoReturn

import msgspec
from msgspec import Raw, Struct

from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import Signal, cancel_all
from roamfs.actors.wire import handshake, messages, scheduler
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.messages import Answer, Callback, Commit, List, Poll, Reply, Request
from roamfs.actors.wire.transport import Transport
from roamfs.storage.content import chunks
from roamfs.storage.errors import RoamfsError
from roamfs.storage.ids import ROOT, IdAllocator
from roamfs.storage.tree.model import Cursor, Extent
from roamfs.storage.tree.records import Create, Record, Store

_TIMEOUT_S = 120
Blobs = Mapping[bytes, memoryview]


class _Changes(Struct, array_like=True):
    """The start of `Changes`. With no cache to put them in, the nodes are not decoded."""

    cursor: Cursor
    delta: Raw
    own_directories: Raw
    space: Raw
    announced: Raw
    shared: Raw
    callbacks: list[Callback]


_decode_changes = msgspec.msgpack.Decoder(_Changes).decode


class BareLaptop:
    def __init__(self, rpc: ActorRef, seq: int, env: Environment) -> None:
        self.polls = 0
        self._rpc = rpc
        self._seq = seq
        self._env = env
        self._new_id = IdAllocator(env.rng)
        self._numbers = itertools.count(1)
        self._heard = Signal()
        self._run = self._new_id()
        self._seqs = itertools.count(1)

    @classmethod
    @contextlib.asynccontextmanager
    async def connected(cls, transport: Transport, invite: Invite, env: Environment) -> AsyncIterator["BareLaptop"]:
        """Like a mount, it has listed the root, and follows the change feed."""
        ticket = invite.ticket
        credential = env.rng.randbytes(32)
        hello = handshake.Hello(
            wire=handshake.WIRE_VERSION,
            volume=ticket.volume,
            laptop=ticket.laptop,
            name="bare",
            credential=credential,
            ticket=ticket,
        )
        connection, welcome, _ = await handshake.dial(transport, invite.address, invite.fingerprint, hello)
        make = functools.partial(scheduler.RpcScheduler, connection, Channel(), env.clock, least_silence_s=_TIMEOUT_S)
        rpc = await LocalHost().start("scheduler", make, scheduler.SUPERVISION)
        laptop = cls(rpc, welcome.head.seq, env)
        following = asyncio.create_task(laptop._follow())
        try:
            await laptop.call(List(ROOT, b"", 1))
            yield laptop
        finally:
            await cancel_all([following])
            await rpc.stop()

    async def call(self, request: Request[Answer], priority: Priority = Priority.FETCH) -> Answer:
        return messages.decode_answer(request, await self._send(request, priority))

    async def commit(self, records: list[Record], blobs: Blobs | None = None) -> None:
        """Returns when a mount would count it as sent: it is durable, and the feed has brought its result."""
        number = next(self._numbers)
        origins = [(self._run, next(self._seqs)) for _ in records]
        request = Commit(
            number=number,
            token=number,
            after=0,
            settled=number - 1,
            records=records,
            blobs=dict(blobs or {}),
            origins=origins,
        )
        outcome = await self.call(request, Priority.STORE_ATTR)
        if outcome is None or not await self._heard.until(lambda: self._seq >= outcome.seq, _TIMEOUT_S):
            raise RoamfsError("the server did not take a batch")

    def new_directories(self, parent: int, count: int) -> list[Record]:
        return [self._create(parent, stat.S_IFDIR | 0o755) for _ in range(count)]

    def new_files(self, parent: int, count: int, size_bytes: int) -> tuple[list[Record], Blobs]:
        """Two records for each, with content of its own."""
        records: list[Record] = []
        blobs = {}
        for _ in range(count):
            made = self._create(parent, stat.S_IFREG | 0o644)
            data = self._env.rng.randbytes(size_bytes)
            chunk = chunks.identify(data)
            blobs[chunk] = memoryview(chunks.PLAIN + data)
            now_ns = made.time_ns
            content = (Extent(chunk, size_bytes),)
            records += (
                made,
                Store(
                    time_ns=now_ns,
                    node=made.node,
                    base=0,
                    version=self._new_id(),
                    content=content,
                    mtime_ns=now_ns,
                    place=made.place,
                    mode=made.mode,
                    uid=0,
                    gid=0,
                ),
            )
        return records, blobs

    def _send(self, request: Request[Answer], priority: Priority, held_s: float = 0) -> Awaitable[memoryview]:
        return self._rpc.ask(scheduler.Call(messages.encode(request), Urgency(priority), _TIMEOUT_S, held_s), priority)

    def _create(self, parent: int, mode: int) -> Create:
        node = self._new_id()
        return Create(
            time_ns=self._env.clock.now_ns(), node=node, place=(parent, b"%x" % node), mode=mode, uid=0, gid=0
        )

    async def _follow(self) -> NoReturn:
        while True:
            body = await self._send(Poll(self._seq), Priority.VALIDATE, messages.POLL_HOLD_S + 1)
            changes = _decode_changes(chunks.expand(body, messages.MESSAGE_BYTES))
            self._seq = changes.cursor.seq
            self.polls += 1
            self._heard.fire()
            for callback in changes.callbacks:
                await self.call(Reply(callback.number), Priority.VALIDATE)
