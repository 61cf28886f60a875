"""Packets and frames. A message is cut into frames, so that an urgent one can slip in between."""

import enum
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import Invalid
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import MALFORMED, Count

PACKET_FRAMES = 256
_NO_DATA = memoryview(b"")
_BULK_BYTES = 1 << 16  # from here on, MessagePack writes a mark and four bytes of length
_BULK_MARK = b"\xc6"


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


def encode_in_parts(packet: Packet) -> tuple[Buffer, ...]:
    """The bytes of `encode`. A packet ends with the data of its last frame, so bulk there need not be copied."""
    data = packet.frames[-1].data if packet.frames else _NO_DATA
    if len(data) < _BULK_BYTES:
        return (encode(packet),)
    hollow = [*packet.frames[:-1], replace(packet.frames[-1], data=_NO_DATA)]
    start = encode(replace(packet, frames=hollow)).removesuffix(encode(_NO_DATA))
    return start + _BULK_MARK + len(data).to_bytes(4, "big"), data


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
