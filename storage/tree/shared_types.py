"""What a server keeps about batches, laptops, devices and history, and a laptop sends or is sent."""

from typing import Annotated

from msgspec import Meta, Struct

from roamfs.storage import limits
from roamfs.storage.tree.model import Count, Cursor, Id, Node


class Outcome(Struct, frozen=True, array_like=True):
    """The result of a batch, kept until its laptop has made it durable."""

    token: Count
    seq: Count
    homes: tuple[tuple[Id, Id], ...] = ()  # directories that came back or were merged, each with its id now
    lost_lock: bool = False
    diverted: tuple[Id, ...] | None = None  # versions that their own file did not take. The first release does not say.


class Turn(Struct, frozen=True, array_like=True):
    """One run of a mount, by which the server tells a state folder from a copy of it."""

    number: Count  # one more than that of the last turn that the server is known to have accepted
    token: Count
    earlier: Annotated[tuple[Count, ...], Meta(max_length=limits.TURN_TOKENS)] = ()  # tried with the same number

    def follows(self, last: "Turn | None") -> bool:
        """Whether it comes from the folder that had the last turn."""
        if last is None or self.number > last.number:
            return True
        return self.number == last.number and last.token in (self.token, *self.earlier)


class DeviceRecord(Struct, frozen=True, array_like=True):
    """A portable device, as of its last clean detach."""

    id: Id
    cursor: Cursor
    digest: Annotated[bytes, Meta(max_length=32)]  # of its names
    directories: Annotated[list[Id], Meta(max_length=limits.DEVICE_DIRECTORIES)]


class Past(Struct, frozen=True, array_like=True):
    """One thing that a name has stood for."""

    number: int  # from 1, the oldest that is kept
    name: bytes
    node: Node
    state: str  # current, overwritten, deleted or moved
    laptop: str  # that deleted or moved it, or else that wrote it
    time_ns: int  # when the server learnt of that
    left_ns: int = 0  # when it left the name, by the clock of the laptop that did it
    deletion: int = 0  # as in `Remove`
