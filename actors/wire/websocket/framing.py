"""WebSocket messages (RFC 6455, section 5), as far as roamfs sends them: each whole, and binary or a goodbye. No I/O.

A library's reader copies a packet up to four times between TLS and its caller. Here TLS decrypts into the buffer that
the caller gets.
"""

import functools
import struct

from roamfs.actors.wire.transport import PACKET_BYTES
from roamfs.storage import limits
from roamfs.storage.errors import Invalid

BINARY = 0x82  # the first byte of a message: its kind, with the bit that says that it is whole
GOODBYE = 0x88
_TEXT = 0x81
_MASKED = 0x80
_TWO_BYTE_LENGTH = 126
_EIGHT_BYTE_LENGTH = 127
_LENGTH_BYTES = {_TWO_BYTE_LENGTH: 2, _EIGHT_BYTE_LENGTH: 8}
_MASK_BYTES = 4
_NO_MASK = bytes(_MASK_BYTES)
_NOTHING = memoryview(b"")
_LEAST_READ_BYTES = limits.KIB
_MOST_READ_BYTES = 32 * limits.KIB  # before it is known how long a message is


def header(kind: int, length: int, *, is_client: bool) -> bytes:
    """A client has to give a mask, and gives one that changes nothing.

    Masks keep a web page from choosing the bytes that a proxy sees. Inside TLS, no proxy sees any.
    """
    flag = _MASKED if is_client else 0
    if length < _TWO_BYTE_LENGTH:
        start = struct.pack("!BB", kind, flag | length)
    elif length < 1 << 16:
        start = struct.pack("!BBH", kind, flag | _TWO_BYTE_LENGTH, length)
    else:
        start = struct.pack("!BBQ", kind, flag | _EIGHT_BYTE_LENGTH, length)
    return start + _NO_MASK if is_client else start


class Reader:
    """Cuts a stream into messages. They are views of its buffers, so it never uses a buffer twice."""

    def __init__(self) -> None:
        self._buffer = _NOTHING  # it starts where a message does
        self._filled_bytes = 0

    def room(self, hint_bytes: int) -> memoryview:
        """Where the next bytes go."""
        if self._filled_bytes == len(self._buffer):
            self._move(self._buffer, self._filled_bytes + min(max(hint_bytes, _LEAST_READ_BYTES), _MOST_READ_BYTES))
        return self._buffer[self._filled_bytes :]

    def take(self, size_bytes: int) -> list[tuple[int, memoryview]]:
        """So many bytes have been put in the room. Returns the messages that they end, each with its kind."""
        messages = []
        rest = self._buffer[: self._filled_bytes + size_bytes]
        while rest:
            start, end = _payload_span(rest)
            if end > len(rest):
                break
            payload = rest[start:end]
            if rest[1] & _MASKED and (mask := rest[start - _MASK_BYTES : start]) != _NO_MASK:
                _unmask(payload, mask)
            messages.append((rest[0], payload))
            rest = rest[end:]
        if not rest:
            self._buffer = _NOTHING
            self._filled_bytes = 0
        elif messages or end > len(self._buffer):
            self._move(rest, end)
        else:
            self._filled_bytes = len(rest)
        return messages

    def _move(self, unfinished: memoryview, size_bytes: int) -> None:
        self._buffer = memoryview(bytearray(size_bytes))
        self._filled_bytes = len(unfinished)
        if unfinished:
            self._buffer[: len(unfinished)] = unfinished


def _payload_span(data: memoryview) -> tuple[int, int]:
    """Of the message that `data` begins. While its header is incomplete, both are the least that it can take."""
    if len(data) < 2:
        return 2, 2
    if data[0] == _TEXT:
        raise Invalid("a frame is text, where bytes are expected")
    if data[0] not in (BINARY, GOODBYE):
        raise Invalid("a frame is malformed (it is of a kind that roamfs never sends)")
    length = data[1] & ~_MASKED
    length_end = 2 + _LENGTH_BYTES.get(length, 0)
    start = length_end + (_MASK_BYTES if data[1] & _MASKED else 0)
    if len(data) < start:
        return start, start
    if length_end > 2:
        length = int.from_bytes(data[2:length_end], "big")
    if length > PACKET_BYTES:
        raise Invalid(f"a frame is oversized: the most is {PACKET_BYTES} bytes")
    return start, start + length


def _unmask(payload: memoryview, mask: memoryview) -> None:
    """For laptops of the first release, whose masks are random. `translate` is the quickest XOR that Python has."""
    data = bytearray(payload)
    for at, key in enumerate(mask):
        data[at::_MASK_BYTES] = data[at::_MASK_BYTES].translate(_xor_table(key))
    payload[:] = data


@functools.cache
def _xor_table(key: int) -> bytes:
    return bytes(byte ^ key for byte in range(256))
