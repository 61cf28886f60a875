"""What the actors need from a network: ordered, reliable, private packets to a server they can recognise."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Protocol

from roamfs.actors.wire.address import Address
from roamfs.storage import limits
from roamfs.storage.io.disk import Buffer

PACKET_BYTES = limits.MIB + 64 * limits.KIB


class Connection(Protocol):
    """`send` and `receive` raise `Unreachable` once the connection is over."""

    async def send(self, *parts: Buffer) -> None:
        """One packet, made of these."""

    async def receive(self) -> Buffer: ...

    def compete(self, is_competing: bool) -> None:
        """A hint that someone else's bulk flow is on the path, or has gone."""

    async def close(self, reason: str = "") -> None:
        """End it promptly, even if the peer is silent. A reason reaches the peer if it can."""


class Listener(Protocol):
    @property
    def address(self) -> Address: ...

    async def close(self) -> None: ...


class Transport(Protocol):
    async def connect(self, address: Address, fingerprint: bytes) -> Connection: ...

    async def listen(
        self, address: Address, certificate: Path, serve: Callable[[Connection], Awaitable[None]]
    ) -> Listener: ...
