"""Items in a file that is only appended to: a length and a CRC before each."""

import struct
import zlib
from collections.abc import Iterator

HEADER = struct.Struct("<II")
_LONGEST_STUMP_BYTES = 1 << 16  # more would take long to search, so it counts as damage


def framed(body: bytes) -> bytes:
    return HEADER.pack(len(body), zlib.crc32(body)) + body


def bodies(data: bytes | memoryview) -> Iterator[tuple[memoryview, int]]:
    """Each with the offset of its end, up to the first that is torn or damaged."""
    view = memoryview(data)
    offset = 0
    while offset + HEADER.size <= len(view):
        length, checksum = HEADER.unpack_from(view, offset)
        start = offset + HEADER.size
        body = view[start : start + length]
        offset = start + length
        if not length or len(body) < length or zlib.crc32(body) != checksum:
            return
        yield body, offset


def is_stump(rest: bytes) -> bool:
    """Whether this is no more than a crash leaves: the start of one item, or blocks never written."""
    view = memoryview(rest)
    written_bytes = len(rest.rstrip(b"\0"))
    if written_bytes < HEADER.size:
        return True
    length, _ = HEADER.unpack_from(rest)
    if written_bytes >= min(HEADER.size + length, _LONGEST_STUMP_BYTES):
        return False
    # A damaged length looks the same, but then whole items follow. They may end in zeros.
    return not any(next(bodies(view[at:]), None) for at in range(written_bytes))
