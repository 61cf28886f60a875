"""A server's port. A laptop's request becomes a WebSocket, and any other goes to aiohttp."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from roamfs.actors.runtime.waiting import SideTasks
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.listener import TlsListener, abort, bind
from roamfs.actors.wire.transport import Connection, Listener
from roamfs.actors.wire.websocket import upgrade
from roamfs.actors.wire.websocket.stream import WebSocket

MOST_CONNECTIONS = 4096
_REQUEST_TIMEOUT_S = 10
_Serve = Callable[[Connection], Awaitable[None]]


async def listen(
    address: Address, certificate: Path, serve: _Serve, add_routes: Callable[[web.Application], None] | None
) -> Listener:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0
    context.load_cert_chain(certificate)
    application = web.Application(middlewares=[_answer_once])
    if add_routes:
        add_routes(application)
    runner = web.AppRunner(application, access_log=None, keepalive_timeout=_REQUEST_TIMEOUT_S, shutdown_timeout=1)
    await runner.setup()
    return _Port(address, context, runner, serve)


@web.middleware
async def _answer_once(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Else a client could be using the connection again just as the listener closes it."""
    response = await handler(request)
    response.force_close()
    return response


class _Port:
    def __init__(self, address: Address, context: ssl.SSLContext, runner: web.AppRunner, serve: _Serve) -> None:
        bound = bind(address)
        self.address = Address(address.host, bound.getsockname()[1])
        self._runner = runner
        self._serve = serve
        self._tasks = SideTasks()
        self._open: set[asyncio.Transport] = set()
        self._listener = TlsListener(bound, context, lambda: _Newcomer(self))

    async def close(self) -> None:
        await self._listener.close()
        for transport in self._open:
            abort(transport)
        await self._tasks.end()
        await self._runner.cleanup()

    def serve_page(self, transport: asyncio.Transport, received: bytes) -> None:
        assert self._runner.server
        handler = self._runner.server()
        transport.set_protocol(handler)
        handler.connection_made(transport)
        handler.data_received(received)

    def serve_laptop(self, newcomer: "_Newcomer", transport: asyncio.Transport, head: bytes) -> None:
        key = upgrade.key_in(head)
        if key is None or len(self._open) >= MOST_CONNECTIONS:
            transport.write(upgrade.refusal(HTTPStatus.BAD_REQUEST if key is None else HTTPStatus.SERVICE_UNAVAILABLE))
            transport.close()
            return
        transport.write(upgrade.acceptance(key))
        # The first packet answers the greeting. After any answer but a welcome, the connection is closed.
        socket = WebSocket(transport, is_client=False, on_first_send=lambda: self._listener.let_stay(newcomer))
        self._open.add(transport)
        self._tasks.start(self._attend(socket, transport))

    async def _attend(self, socket: WebSocket, transport: asyncio.Transport) -> None:
        try:
            await self._serve(socket)
        finally:
            self._open.remove(transport)
            abort(transport)


class _Newcomer(asyncio.Protocol):
    """Reads enough of a connection's first request to hand it on."""

    def __init__(self, port: _Port) -> None:
        self._port = port
        self._received = b""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        received = self._received + data
        self._received = received
        if not upgrade.REQUEST_START.startswith(received[: len(upgrade.REQUEST_START)]):
            self._port.serve_page(self._transport, received)
        elif len(received) > upgrade.MOST_HEAD_BYTES:
            abort(self._transport)
        elif upgrade.END_OF_HEAD in received and not self._transport.is_closing():
            self._port.serve_laptop(self, self._transport, received)
