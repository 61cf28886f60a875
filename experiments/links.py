"""A network in memory, with a rate, a delay and a queue without end on each link. It keeps the event loop's time."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path

from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.transport import PACKET_BYTES, Connection, Listener
from roamfs.storage.errors import InUse, Invalid, Unreachable
from roamfs.storage.io.disk import Buffer

_OVERHEAD_BYTES = 80
_MTU_BYTES = 1448
_HANDSHAKE_ROUND_TRIPS = 3
_Serve = Callable[[Connection], Awaitable[None]]


class Network:
    def __init__(self) -> None:
        self.servers: dict[Address, _Serve] = {}
        self.attending: set[asyncio.Future[None]] = set()
        self.accepted: list[_End] = []

    def kill(self) -> None:
        """The server's process has gone: connections end, and what was on its way is lost."""
        self.servers.clear()
        for end in self.accepted:
            end.abort()
            end.peer.abort()


@dataclass
class Link:
    """One host's way onto the network, and its `Transport`. Any field may be changed while it is in use."""

    network: Network
    rate_bytes_per_s: float = 100e6
    round_trip_s: float = 0.001
    half_duplex: bool = False
    carried_bytes: list[int] = field(default_factory=lambda: [0, 0])  # up, down
    is_cut: bool = False
    _free_at_s: list[float] = field(default_factory=lambda: [0.0, 0.0])
    _ends: list["_End"] = field(default_factory=list)
    _mended: Signal = field(default_factory=Signal)

    def cut(self) -> None:
        """Hold everything back in silence, as a dead access point does to TCP."""
        self.is_cut = True

    def mend(self) -> None:
        self.is_cut = False
        self._mended.fire()
        for end in self._ends:
            end.deliver()

    def reset(self) -> None:
        """End every connection at once, losing what is on its way."""
        for end in self._ends:
            end.abort()
        self._ends.clear()

    def lose_connections(self) -> None:
        """Those that exist carry nothing more, and neither end is told, as after a change of address."""
        for end in self._ends:
            end.is_lost = True

    def abandon(self) -> None:
        """This host has died without a word. What it had sent still arrives."""
        for end in self._ends:
            if end.is_near:
                end.abort()

    def arrival_s(self, way: int, size_bytes: int) -> float:
        size_bytes += _OVERHEAD_BYTES * (size_bytes // _MTU_BYTES + 1)
        self.carried_bytes[way] += size_bytes
        medium = 0 if self.half_duplex else way
        now_s = asyncio.get_running_loop().time()
        self._free_at_s[medium] = max(now_s, self._free_at_s[medium]) + size_bytes / self.rate_bytes_per_s
        return self._free_at_s[medium] + self.round_trip_s / 2

    async def connect(self, address: Address, fingerprint: bytes) -> Connection:
        await self._mended.until(lambda: not self.is_cut)
        await asyncio.sleep(_HANDSHAKE_ROUND_TRIPS * self.round_trip_s)
        if address not in self.network.servers:
            raise Unreachable(f"cannot reach a roamfs server at {address} (connection refused)")
        near = _End(self, 0)
        far = _End(self, 1)
        near.peer = far
        far.peer = near
        self._ends = [*(end for end in self._ends if not end.closed), near, far]
        self.network.accepted = [*(end for end in self.network.accepted if not end.closed), far]
        attending = asyncio.ensure_future(self.network.servers[address](far))
        self.network.attending.add(attending)
        attending.add_done_callback(self.network.attending.discard)
        return near

    async def listen(self, address: Address, certificate: Path, serve: _Serve) -> Listener:
        if address in self.network.servers:
            raise InUse(f"{address} is already in use")
        self.network.servers[address] = serve
        return _Listening(self.network, address)


@dataclass
class _Listening:
    network: Network
    address: Address

    async def close(self) -> None:
        self.network.servers.pop(self.address, None)


class _End:
    peer: "_End"

    def __init__(self, link: Link, way: int) -> None:
        self.closed = False
        self.is_lost = False
        self.is_near = not way
        self._link = link
        self._way = way
        self._coming: deque[bytes | None] = deque()  # None is the peer's goodbye
        self._arrived = 0
        self._last_arrival_s = 0.0
        self._woken = Signal()

    async def send(self, *parts: Buffer) -> None:
        if self.closed:
            raise Unreachable("the connection was lost")
        self._post(b"".join(parts))

    async def receive(self) -> bytes:
        await self._woken.until(lambda: self.closed or (self._arrived and not (self._link.is_cut or self.is_lost)))
        if self.closed or (packet := self._coming.popleft()) is None:
            self.closed = True
            raise Unreachable("the connection was closed")
        self._arrived -= 1
        if len(packet) > PACKET_BYTES:
            raise Invalid("a frame is oversized")
        return packet

    async def close(self, reason: str = "") -> None:
        if not self.closed:
            self._post(None)
            self.abort()

    def compete(self, is_competing: bool) -> None:
        """There is no TCP here to tell."""

    def abort(self) -> None:
        self.closed = True
        self._woken.fire()

    def deliver(self, count: int = 0) -> None:
        self._arrived += count
        self._woken.fire()

    def _post(self, packet: bytes | None) -> None:
        self.peer._coming.append(packet)
        self._last_arrival_s = max(self._last_arrival_s, self._link.arrival_s(self._way, len(packet or b"")))
        asyncio.get_running_loop().call_at(self._last_arrival_s, self.peer.deliver, 1)
