"""Cutting, naming and compressing chunks.

A chunk's id is its level (0 for file data, more for manifest pages) and the BLAKE3 hash of its bytes.
A blob is a chunk as stored and sent: one codec byte, then the bytes, compressed where that pays.
"""

import contextlib
import threading
from collections.abc import Mapping

import zstandard
from blake3 import blake3
from pyfastcdc import FastCDC

from roamfs.storage import limits
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Buffer

SMALLEST_BYTES = 16 * limits.KIB
ID_BYTES = 33
BLOB_BYTES = limits.CHUNK_BYTES + 1
PLAIN = b"\0"
_ZSTD = b"\1"
_SAMPLE_BYTES = 4 * limits.KIB
_TRY_EVERY = 4


class _Codecs(threading.local):
    """None of these may be shared between threads."""

    def __init__(self) -> None:
        self.cutter = FastCDC(32 * limits.KIB, min_size=SMALLEST_BYTES, max_size=limits.CHUNK_BYTES)
        self.compressor = zstandard.ZstdCompressor(level=3)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def cut(data: bytes) -> list[Buffer]:
    if len(data) <= limits.CHUNK_BYTES // 2:
        return [data]
    return [chunk.data for chunk in _codecs.cutter.cut_buf(data)]


def identify(data: Buffer, level: int = 0) -> bytes:
    return bytes((level,)) + blake3(data).digest()


def level_of(chunk_id: bytes) -> int:
    return chunk_id[0] if chunk_id else 0


def compress(data: Buffer, *, always_try: bool = False) -> bytes:
    """A blob of `data`."""
    return _compressed(data, always_try=always_try) or PLAIN + data


def compress_plain(blobs: Mapping[bytes, Buffer]) -> dict[bytes, Buffer]:
    """Plain blobs from one file. Where several in a row do not shrink, only every few are tried."""
    result = dict(blobs)
    failures = 0
    for chunk_id, blob in blobs.items():
        packed = None if failures > _TRY_EVERY and failures % _TRY_EVERY else _compressed(memoryview(blob)[1:])
        result[chunk_id] = packed or blob
        failures = 0 if packed else failures + 1
    return result


def _compressed(data: Buffer, *, always_try: bool = False) -> bytes | None:
    """A sample decides whether compressing the whole is worth the time."""
    squeeze = _codecs.compressor.compress
    middle = len(data) // 2
    sample = data[middle : middle + _SAMPLE_BYTES]
    if always_try or middle < 2 * _SAMPLE_BYTES or len(squeeze(sample)) < 0.97 * _SAMPLE_BYTES:
        packed = squeeze(data)
        if len(packed) < 0.95 * len(data):
            return _ZSTD + packed
    return None


def expanded_bytes(blob: Buffer) -> int:
    """As the blob claims, unchecked."""
    if blob[:1] == _ZSTD:
        with contextlib.suppress(zstandard.ZstdError):
            return max(zstandard.frame_content_size(memoryview(blob)[1:]), len(blob))
    return len(blob)


def expand(blob: Buffer, limit_bytes: int) -> Buffer:
    codec = blob[:1]
    body = memoryview(blob)[1:]
    try:
        if codec == PLAIN and len(body) <= limit_bytes:
            return body
        if codec == _ZSTD and 0 <= zstandard.frame_content_size(body) <= limit_bytes:
            return _codecs.decompressor.decompress(body)
    except zstandard.ZstdError as error:
        raise Damaged(f"compressed data is damaged ({error})") from None
    raise Damaged("data is too large or in an unknown encoding")


def verified(chunk_id: bytes, blob: Buffer) -> Buffer:
    """The chunk in a blob, checked against its id."""
    data = expand(blob, limits.CHUNK_BYTES)
    if identify(data, level_of(chunk_id)) != chunk_id:
        raise Damaged(f"chunk {chunk_id.hex()[:16]} does not match its hash")
    return data


def sound(blobs: Mapping[bytes, Buffer]) -> dict[bytes, Buffer]:
    """The chunks in those blobs that match their ids."""
    found = {}
    for chunk_id, blob in blobs.items():
        with contextlib.suppress(Damaged):
            found[chunk_id] = verified(chunk_id, blob)
    return found
