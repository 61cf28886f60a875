"""How hard a message is compressed. The result is a blob, as `storage/content/chunks.py` reads them."""

import threading

import zstandard

from roamfs.storage.content import chunks

_WORTH_COMPRESSING_BYTES = 400
_ZSTD = b"\1"


class _Quick(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=-1)


_quick = _Quick()


def well(data: bytes) -> bytes:
    return chunks.compress(data, always_try=True) if len(data) >= _WORTH_COMPRESSING_BYTES else chunks.PLAIN + data


def quickly(data: bytes) -> bytes:
    """In half the time, and up to a sixth larger."""
    packed = _quick.compressor.compress(data) if len(data) >= _WORTH_COMPRESSING_BYTES else data
    return _ZSTD + packed if len(packed) < len(data) else chunks.PLAIN + data
