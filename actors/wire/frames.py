"""Packets and frames. A message is cut into frames, so that an urgent one can slip in between."""

import enum
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import Invalid
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import MALFORMED, Count

PACKET_FRAMES = 256
_NO_DATA = memoryview(b"")


class Kind(enum.IntEnum):
    REQUEST = 0
    ANSWER = 1
    FAILURE = 2
    CANCEL = 3  # from the caller, as is RAISE
    RAISE = 4
    PROBE = 5  # only there to be acknowledged


class Frame(Struct, array_like=True, gc=False):
    kind: Kind
    call: Count
    priority: Priority
    last: bool = True
    data: memoryview = _NO_DATA


class Packet(Struct, array_like=True, gc=False):
    """Only packets that hold frames are counted and acknowledged."""

    received: Count  # how many the sender of this one has had
    arrival_us: Count  # when the last of them came, by its clock
    frames: Annotated[list[Frame], Meta(max_length=PACKET_FRAMES)]


class Failure(Struct, frozen=True, array_like=True):
    code: Annotated[int, Meta(ge=1, le=200)]
    message: str


encode = msgspec.msgpack.Encoder().encode
_decode_packet = msgspec.msgpack.Decoder(Packet).decode


def decode_packet(data: Buffer) -> Packet:
    try:
        return _decode_packet(data)
    except MALFORMED as error:
        raise Invalid(f"a frame is malformed ({error})") from None


def decode_failure(data: Buffer) -> Failure:
    try:
        return msgspec.msgpack.decode(data, type=Failure)
    except MALFORMED as error:
        raise Invalid(f"a frame is malformed ({error})") from None
