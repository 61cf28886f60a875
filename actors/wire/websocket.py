"""The real transport: a WebSocket over TLS, to a server known by its certificate's fingerprint."""

import asyncio
import contextlib
import errno
import os
import socket
import ssl
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING

import aiohttp

from roamfs.actors.wire.address import Address
from roamfs.actors.wire.listener import TlsListener, abort
from roamfs.actors.wire.name_lookup import NameLookup
from roamfs.actors.wire.transport import PACKET_BYTES, Connection, Listener
from roamfs.storage.errors import Denied, InUse, Invalid, Unreachable
from roamfs.storage.io.disk import Buffer

if TYPE_CHECKING:
    from aiohttp import web
    from aiohttp.typedefs import Handler

ROUTE = "/roamfs"
_GOODBYE_TIMEOUT_S = 0.5
_REQUEST_TIMEOUT_S = 10
MOST_CONNECTIONS = 4096


class _Socket:
    def __init__(
        self,
        opened: "aiohttp.ClientWebSocketResponse | web.WebSocketResponse",
        hang_up: Callable[[], Awaitable[None]],
        on_first_send: Callable[[], None] | None = None,
    ) -> None:
        self._socket = opened
        self._hang_up = hang_up
        self._on_first_send = on_first_send
        self._usual_control = b""

    def compete(self, is_competing: bool) -> None:
        """Reno, having given way, takes minutes to win a share back. CUBIC, which most systems use, takes seconds."""
        tcp = self._socket.get_extra_info("socket")
        option = (socket.IPPROTO_TCP, socket.TCP_CONGESTION)
        with contextlib.suppress(OSError, AttributeError):  # not allowed here, or the connection has gone
            self._usual_control = self._usual_control or tcp.getsockopt(*option, 16).rstrip(b"\0")
            tcp.setsockopt(*option, b"cubic" if is_competing else self._usual_control)

    async def send(self, *parts: Buffer) -> None:
        if self._on_first_send:
            self._on_first_send()
            self._on_first_send = None
        try:
            await self._socket.send_bytes(b"".join(parts))
        except (OSError, aiohttp.ClientError, RuntimeError):
            raise Unreachable("the connection was lost") from None

    async def receive(self) -> bytes:
        message = await self._socket.receive()
        if message.type is aiohttp.WSMsgType.BINARY:
            packet: bytes = message.data
            return packet
        if message.type is aiohttp.WSMsgType.TEXT:
            raise Invalid("a frame is text, where bytes are expected")
        if isinstance(message.data, aiohttp.WebSocketError):
            raise Invalid(f"a frame is malformed or oversized ({message.data})")
        raise Unreachable(message.extra or "the connection was closed")

    async def close(self, reason: str = "") -> None:
        code = aiohttp.WSCloseCode.POLICY_VIOLATION if reason else aiohttp.WSCloseCode.GOING_AWAY
        try:
            with contextlib.suppress(OSError, aiohttp.ClientError, RuntimeError):
                async with asyncio.timeout(_GOODBYE_TIMEOUT_S):
                    await self._socket.close(code=code, message=reason.encode("ascii", "replace")[:120])
        finally:
            await self._hang_up()


class _Listening:
    def __init__(self, listener: TlsListener, runner: "web.AppRunner", address: Address) -> None:
        self._listener = listener
        self._runner = runner
        self.address = address

    async def close(self) -> None:
        await self._listener.close()
        await self._runner.cleanup()


class WebSocketTransport:
    def __init__(self, add_routes: "Callable[[web.Application], None] | None" = None) -> None:
        """`add_routes` puts more on the port that it listens on."""
        self._add_routes = add_routes
        self._names = NameLookup()

    async def connect(self, address: Address, fingerprint: bytes) -> Connection:
        connector = aiohttp.TCPConnector(ssl=aiohttp.Fingerprint(fingerprint), resolver=self._names)
        session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout())
        try:
            opened = await session.ws_connect(f"https://{address}{ROUTE}", compress=0, max_msg_size=PACKET_BYTES)
        except BaseException as error:
            await session.close()
            if isinstance(error, aiohttp.ServerFingerprintMismatch):
                raise Denied(
                    f"the certificate of the server at {address} is not the one in the invite; "
                    "check the address, or get a new invite"
                ) from None
            if isinstance(error, OSError | aiohttp.ClientError | UnicodeError):
                raise Unreachable(f"cannot reach a roamfs server at {address} ({_cause(error)})") from None
            raise
        return _Socket(opened, session.close)

    async def listen(
        self, address: Address, certificate: Path, serve: Callable[[Connection], Awaitable[None]]
    ) -> Listener:
        from aiohttp import web  # a laptop never needs it

        async def upgrade(request: web.Request) -> web.StreamResponse:
            async def hang_up() -> None:
                if request.transport:
                    abort(request.transport)

            if runner.server and len(runner.server.connections) > MOST_CONNECTIONS:
                raise web.HTTPServiceUnavailable(text="too many connections")
            opened = web.WebSocketResponse(compress=False, max_msg_size=PACKET_BYTES)
            await opened.prepare(request)
            # The first packet answers the greeting. After any answer but a welcome, the connection is closed.
            await serve(_Socket(opened, hang_up, lambda: listener.let_stay(request.protocol)))
            return opened

        async def answer_once(request: web.Request, handler: "Handler") -> web.StreamResponse:
            """Else a client could be using the connection again just as the listener closes it."""
            response = await handler(request)
            response.force_close()
            return response

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.num_tickets = 0
        context.load_cert_chain(certificate)
        application = web.Application(middlewares=[web.middleware(answer_once)])
        application.router.add_get(ROUTE, upgrade)
        if self._add_routes:
            self._add_routes(application)
        runner = web.AppRunner(application, access_log=None, keepalive_timeout=_REQUEST_TIMEOUT_S, shutdown_timeout=1)
        bound = bind(address)
        await runner.setup()
        assert runner.server
        listener = TlsListener(bound, context, runner.server)
        return _Listening(listener, runner, Address(address.host, bound.getsockname()[1]))


def bind(address: Address) -> socket.socket:
    """A socket that holds the port and does not listen yet."""
    try:
        family, kind, protocol, _, where = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        with contextlib.ExitStack() as on_failure:
            bound = on_failure.enter_context(socket.socket(family, kind, protocol))
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            bound.bind(where)
            on_failure.pop_all()
    except (OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise InUse(f"{address} is already in use; stop what listens there, or pass another --listen") from None
        raise Invalid(f"cannot listen on {address} ({_cause(error)}); pass another --listen") from None
    return bound


def _cause(error: BaseException) -> str:
    if isinstance(error, aiohttp.ClientConnectorError):
        error = error.os_error
    if isinstance(error, aiohttp.WSServerHandshakeError):
        is_busy = error.status == HTTPStatus.SERVICE_UNAVAILABLE
        return "it has too many connections" if is_busy else f"it answers with HTTP status {error.status}"
    if isinstance(error, ssl.SSLError):
        return "it does not speak TLS"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return str(error) or type(error).__name__
