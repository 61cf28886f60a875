"""WebSocket messages, however the stream is cut."""

import itertools
import random

import pytest

from roamfs.actors.wire.transport import PACKET_BYTES
from roamfs.actors.wire.websocket import framing
from roamfs.storage.errors import Invalid

LENGTHS = 0, 1, 125, 126, 5000, 65_535, 65_536


def read(stream, piece_bytes):
    reader, messages = framing.Reader(), []
    while stream:
        room = reader.room(piece_bytes())
        size = min(len(room), len(stream), piece_bytes())
        room[:size], stream = stream[:size], stream[size:]
        messages += reader.take(size)
    return [(kind, bytes(payload)) for kind, payload in messages]


def as_sent(payload, mask):
    header = framing.header(framing.BINARY, len(payload), is_client=mask is not None)
    if mask is None:
        return header + payload
    return header[:-4] + mask + bytes(byte ^ key for byte, key in zip(payload, itertools.cycle(mask)))


@pytest.mark.parametrize("mask", [None, bytes(4), b"\1\0\x80\xff"], ids=["from a server", "from a laptop", "masked"])
def test_messages_come_out_as_they_went_in(seed, mask):
    rng = random.Random(seed)
    payloads = [rng.randbytes(rng.choice(LENGTHS)) for _ in range(20)]
    stream = b"".join(as_sent(payload, mask) for payload in payloads)
    assert read(stream, lambda: rng.choice((1, 1, 3, 200, 100_000))) == [(framing.BINARY, one) for one in payloads]


def test_the_examples_of_rfc_6455():
    assert read(bytes.fromhex("8285 37fa213d 7f9f4d5158"), lambda: 1) == [(framing.BINARY, b"Hello")]
    assert framing.header(framing.BINARY, 256, is_client=False) == bytes.fromhex("827e 0100")
    assert framing.header(framing.BINARY, 65_536, is_client=False) == bytes.fromhex("827f 0000000000010000")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        (b"\x81\5", "text"),
        (b"\2\5", "malformed"),
        (framing.header(framing.BINARY, PACKET_BYTES + 1, is_client=True), "oversized"),
        (b"\x82\x7f" + 8 * b"\xff", "oversized"),
    ],
)
def test_a_message_that_cannot_be_taken_is_refused_by_its_header(header, words):
    with pytest.raises(Invalid, match=words):
        read(header, lambda: 1)
