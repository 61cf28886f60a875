"""Opens a WebSocket to a server, and sends nothing on it before the server's certificate has been recognised."""

import asyncio
import functools
import hashlib
import ssl

import aiohappyeyeballs

from roamfs.actors.wire.address import Address
from roamfs.actors.wire.listener import abort, cause_of
from roamfs.actors.wire.name_lookup import NameLookup
from roamfs.actors.wire.websocket import upgrade
from roamfs.actors.wire.websocket.stream import WebSocket
from roamfs.storage.errors import Denied, Unreachable

_NEXT_ADDRESS_AFTER_S = 0.25


class _Upgrading(asyncio.Protocol):
    """`outcome` becomes the WebSocket, or the reason why there is none."""

    def __init__(self) -> None:
        self.key = upgrade.new_key()
        self.outcome: asyncio.Future[WebSocket | str] = asyncio.get_running_loop().create_future()
        self._received = b""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        if self.outcome.done():
            return
        self._received += data
        head, end, early = self._received.partition(upgrade.END_OF_HEAD)
        if not end and len(head) <= upgrade.MOST_HEAD_BYTES:
            return
        if objection := upgrade.objection_in(head, self.key):
            self.outcome.set_result(objection)
        else:
            socket = WebSocket(self._transport, is_client=True)
            socket.take_early(early)
            self.outcome.set_result(socket)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.outcome.done():
            self.outcome.set_result("it hung up")


async def dial(address: Address, fingerprint: bytes, names: NameLookup) -> WebSocket:
    try:
        transport, upgrading = await _connect(address, names)
    except (OSError, UnicodeError) as error:
        raise _unreachable(
            address, "it does not speak TLS" if isinstance(error, ssl.SSLError) else cause_of(error)
        ) from None
    try:
        if transport.is_closing():
            raise _unreachable(address, "it hung up")
        certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        if hashlib.sha256(certificate or b"").digest() != fingerprint:
            raise Denied(
                f"the certificate of the server at {address} is not the one in the invite; "
                "check the address, or get a new invite"
            )
        transport.write(upgrade.request(address, upgrading.key))
        outcome = await upgrading.outcome
        if isinstance(outcome, str):
            raise _unreachable(address, outcome)
    except BaseException:
        abort(transport)
        raise
    return outcome


async def _connect(address: Address, names: NameLookup) -> tuple[asyncio.Transport, _Upgrading]:
    candidates = await names.resolve(address)
    tcp = await aiohappyeyeballs.start_connection(candidates, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S)
    name = "" if ":" in address.host else address.host.rstrip(".")
    return await asyncio.get_running_loop().create_connection(
        _Upgrading, sock=tcp, ssl=_context(), server_hostname=name
    )


@functools.cache
def _context() -> ssl.SSLContext:
    """It asks no authority: `dial` compares the certificate with the invite's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def _unreachable(address: Address, cause: str) -> Unreachable:
    return Unreachable(f"cannot reach a roamfs server at {address} ({cause})")
