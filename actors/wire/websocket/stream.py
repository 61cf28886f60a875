"""One end of an open WebSocket, as a `Connection`."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable

from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.listener import abort
from roamfs.actors.wire.transport import PACKET_BYTES
from roamfs.actors.wire.websocket import framing
from roamfs.storage import limits
from roamfs.storage.errors import Invalid, RoamfsError, Unreachable
from roamfs.storage.io.disk import Buffer

_GOODBYE_TIMEOUT_S = 0.5
_GOING_AWAY = (1001).to_bytes(2, "big")
_POLICY_VIOLATION = (1008).to_bytes(2, "big")
_MOST_REASON_BYTES = 120
_MOST_UNREAD_BYTES = 2 * PACKET_BYTES
_PACKET_OVERHEAD_BYTES = 256
_COPIED_BYTES = 64 * limits.KIB


class WebSocket(asyncio.BufferedProtocol):
    """It takes over a transport on which the upgrade has been agreed. One task at a time may receive."""

    def __init__(
        self, transport: asyncio.Transport, *, is_client: bool, on_first_send: Callable[[], None] | None = None
    ) -> None:
        self._on_first_send = on_first_send
        self._transport = transport
        self._is_client = is_client
        self._loop = asyncio.get_running_loop()
        self._reader = framing.Reader()
        self._unread: deque[memoryview] = deque()
        self._unread_bytes = 0
        self._receiving: asyncio.Future[None] | None = None
        self._changed = Signal()
        self._end: RoamfsError | None = None  # what `receive` raises after the last packet
        self._is_reading = True
        self._is_full = False
        self._has_said_goodbye = False
        self._has_peer_gone = False
        self._usual_control = b""
        transport.set_protocol(self)

    async def send(self, *parts: Buffer) -> None:
        if self._has_said_goodbye or self._has_peer_gone or self._transport.is_closing():
            raise Unreachable("the connection was lost")
        if self._on_first_send:
            self._on_first_send()
            self._on_first_send = None
        self._write(framing.BINARY, *parts)
        if self._is_full:
            await self._changed.until(lambda: not self._is_full or self._has_peer_gone)

    async def receive(self) -> Buffer:
        while not self._unread:
            if self._end:
                raise self._end
            self._receiving = self._loop.create_future()
            await self._receiving
        packet = self._unread.popleft()
        self._unread_bytes -= len(packet) + _PACKET_OVERHEAD_BYTES
        if not self._unread:
            self._resume_reading()
        return packet

    def compete(self, is_competing: bool) -> None:
        """Reno, having given way, takes minutes to win a share back. CUBIC, which most systems use, takes seconds."""
        option = (socket.IPPROTO_TCP, socket.TCP_CONGESTION)
        with contextlib.suppress(OSError, AttributeError):  # not allowed here, or the connection has gone
            tcp = self._transport.get_extra_info("socket")
            self._usual_control = self._usual_control or tcp.getsockopt(*option, 16).rstrip(b"\0")
            tcp.setsockopt(*option, b"cubic" if is_competing else self._usual_control)

    async def close(self, reason: str = "") -> None:
        """It gives the peer a moment to answer the goodbye, since hanging up drops whatever has not left yet."""
        self._finish(Unreachable("the connection was closed"))
        self._say_goodbye(reason)
        self._resume_reading()
        try:
            await self._changed.until(lambda: self._has_peer_gone, _GOODBYE_TIMEOUT_S)
        finally:
            abort(self._transport)

    def take_early(self, data: bytes) -> None:
        """Bytes that came with the end of the upgrade."""
        while data and not self._end:
            room = self.get_buffer(len(data))[: len(data)]
            room[:] = data[: len(room)]
            data = data[len(room) :]
            self.buffer_updated(len(room))

    # What the transport calls.

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._reader.room(sizehint)

    def buffer_updated(self, nbytes: int) -> None:
        if isinstance(self._end, Invalid):  # there is no telling where the next message starts
            return
        try:
            messages = self._reader.take(nbytes)
        except Invalid as error:
            self._finish(error)
            return
        for kind, payload in messages:
            if kind == framing.GOODBYE:
                self._say_goodbye("")
                self._lose_peer(bytes(payload[2 : 2 + _MOST_REASON_BYTES]).decode(errors="replace"))
            elif not self._end:
                self._unread.append(payload)
                self._unread_bytes += len(payload) + _PACKET_OVERHEAD_BYTES
                self._wake_receiver()
        if self._unread_bytes > _MOST_UNREAD_BYTES and self._is_reading and not self._end:
            self._is_reading = False
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose_peer("")

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        self._changed.fire()

    def _write(self, kind: int, *parts: Buffer) -> None:
        """Each write makes a TLS record. That costs more than copying a small part, and less than copying bulk."""
        header = framing.header(kind, sum(map(len, parts)), is_client=self._is_client)
        if len(parts[-1]) < _COPIED_BYTES:
            self._transport.write(b"".join((header, *parts)))
        else:
            self._transport.writelines((b"".join((header, *parts[:-1])), parts[-1]))

    def _say_goodbye(self, reason: str) -> None:
        if not (self._has_said_goodbye or self._has_peer_gone or self._transport.is_closing()):
            self._has_said_goodbye = True
            code = _POLICY_VIOLATION if reason else _GOING_AWAY
            self._write(framing.GOODBYE, code + reason.encode("ascii", "replace")[:_MOST_REASON_BYTES])

    def _resume_reading(self) -> None:
        if not (self._is_reading or self._transport.is_closing()):
            self._is_reading = True
            self._transport.resume_reading()

    def _lose_peer(self, reason: str) -> None:
        self._has_peer_gone = True
        self._finish(Unreachable(reason or "the connection was closed"))
        self._changed.fire()

    def _finish(self, error: RoamfsError) -> None:
        self._end = self._end or error
        self._wake_receiver()

    def _wake_receiver(self) -> None:
        if self._receiving and not self._receiving.done():
            self._receiving.set_result(None)
