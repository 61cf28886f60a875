"""The real transport: a WebSocket over TLS, to a server known by its certificate's fingerprint."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

from roamfs.actors.wire.address import Address
from roamfs.actors.wire.name_lookup import NameLookup
from roamfs.actors.wire.transport import Connection, Listener
from roamfs.actors.wire.websocket import dialling

if TYPE_CHECKING:
    from aiohttp import web


class WebSocketTransport:
    def __init__(self, add_routes: "Callable[[web.Application], None] | None" = None) -> None:
        """`add_routes` puts more on the port that it listens on."""
        self._add_routes = add_routes
        self._names = NameLookup()

    async def connect(self, address: Address, fingerprint: bytes) -> Connection:
        return await dialling.dial(address, fingerprint, self._names)

    async def listen(
        self, address: Address, certificate: Path, serve: Callable[[Connection], Awaitable[None]]
    ) -> Listener:
        from roamfs.actors.wire.websocket import accepting  # it imports aiohttp, which a laptop never needs

        return await accepting.listen(address, certificate, serve, self._add_routes)
