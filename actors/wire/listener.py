"""Accepts TLS connections, and bounds how many have yet to show who they are, and for how long."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from roamfs.actors.runtime.waiting import SideTasks, Signal

MOST_PENDING_HANDSHAKES = 256
PENDING_HANDSHAKE_S = 20
CROWDED_HANDSHAKE_S = 3  # before it makes way for a newcomer; enough for a handshake on a long path
_BACKLOG = 1024
_LOOK_AGAIN_S = 0.1


@dataclass(eq=False)
class _PendingHandshake:
    came_at_s: float
    task: asyncio.Task[None] = field(init=False)
    transport: asyncio.Transport | None = None
    is_known: asyncio.Event = field(default_factory=asyncio.Event)


class TlsListener:
    def __init__(self, bound: socket.socket, context: ssl.SSLContext, protocol: Callable[[], asyncio.Protocol]) -> None:
        self._bound = bound
        self._context = context
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._tasks = SideTasks()
        self._left = Signal()
        self._pending_handshakes: dict[asyncio.Protocol, _PendingHandshake] = {}
        bound.setblocking(False)
        bound.listen(_BACKLOG)
        self._tasks.start(self._accept())

    def let_stay(self, protocol: asyncio.Protocol) -> None:
        if pending := self._pending_handshakes.get(protocol):
            pending.is_known.set()

    async def close(self) -> None:
        await self._tasks.end()
        self._bound.close()

    async def _accept(self) -> NoReturn:
        while True:
            while not await self._left.until(
                lambda: len(self._pending_handshakes) < MOST_PENDING_HANDSHAKES, _LOOK_AGAIN_S
            ):
                self._make_way()
            try:
                accepted, _ = await self._loop.sock_accept(self._bound)
            except OSError:  # out of descriptors, or the caller has gone already
                await asyncio.sleep(_LOOK_AGAIN_S)
                continue
            protocol = self._protocol()
            pending = _PendingHandshake(self._loop.time())
            self._pending_handshakes[protocol] = pending
            pending.task = self._tasks.start(self._watch(accepted, protocol, pending))
            await asyncio.sleep(0)  # it starts, and so owns its socket, before anything can cancel it

    def _make_way(self) -> None:
        overdue_s = self._loop.time() - CROWDED_HANDSHAKE_S
        for pending in self._pending_handshakes.values():
            if pending.came_at_s <= overdue_s or (pending.transport and pending.transport.is_closing()):
                pending.task.cancel()

    async def _watch(self, accepted: socket.socket, protocol: asyncio.Protocol, pending: _PendingHandshake) -> None:
        try:
            async with asyncio.timeout(PENDING_HANDSHAKE_S):
                opening = self._loop.connect_accepted_socket(lambda: protocol, accepted, ssl=self._context)
                pending.transport, _ = await opening
                await pending.is_known.wait()
        finally:
            del self._pending_handshakes[protocol]
            self._left.fire()
            if pending.transport and not pending.is_known.is_set():
                abort(pending.transport)


def abort(transport: asyncio.Transport) -> None:
    with contextlib.suppress(AttributeError):  # from Python 3.11.2, if it has been closed twice
        transport.abort()
