"""A real connection behind a simulated link, in real time."""

import contextlib
import functools
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

from roamfs.actors.runtime.waiting import run_all
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.transport import Connection, Listener
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.experiments.links import Link


class ShapedTransport:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._real = WebSocketTransport()

    async def connect(self, address: Address, fingerprint: bytes) -> Connection:
        self._link.network.servers[address] = functools.partial(self._relay, address, fingerprint)
        return await self._link.connect(address, fingerprint)

    async def listen(
        self, address: Address, certificate: Path, serve: Callable[[Connection], Awaitable[None]]
    ) -> Listener:
        return await self._real.listen(address, certificate, serve)

    async def _relay(self, address: Address, fingerprint: bytes, laptop: Connection) -> None:
        async with contextlib.AsyncExitStack() as closing:
            closing.enter_context(contextlib.suppress(OSError))
            closing.push_async_callback(laptop.close)
            server = await self._real.connect(address, fingerprint)
            closing.push_async_callback(server.close)
            await run_all(_pump(laptop, server), _pump(server, laptop))


async def _pump(source: Connection, target: Connection) -> NoReturn:
    while True:
        await target.send(await source.receive())
