"""What every storage device understands. A laptop reads from any device and writes to many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from roamfs.actors.runtime.actor import Message
from roamfs.actors.runtime.priority import Urgency
from roamfs.storage.io.disk import Buffer


@dataclass(slots=True)
class ReadBlobs(Message[Mapping[bytes, Buffer]]):
    """Answered with those that the device has, unverified."""

    chunks: Sequence[bytes]
    urgency: Urgency
    stall_s: float | None = None  # give up after this long with no progress, if sooner than usual
    is_following: bool = False  # it goes on from an earlier read of the same file
    is_doubted: bool = False  # the device has just given damaged copies of these
    is_bulk: bool = False  # a program is reading a big file


@dataclass(slots=True)
class FindAbsent(Message[list[bytes]]):
    chunks: Sequence[bytes]
    is_for_pins: bool = False  # then one that could be evicted is as good as absent


@dataclass(slots=True)
class SizesOf(Message[dict[bytes, int]]):
    """Answered with those that the device has, each with the bytes that it would have to read."""

    chunks: Sequence[bytes]


@dataclass(slots=True)
class WriteBlobs(Message[None]):
    blobs: Mapping[bytes, Buffer]
    waits: bool = True  # if the queue is full
