"""Where each staged chunk lies, in 49 bytes of memory for each.

A dictionary would take six times that, and a file of 100 GB that is open or unsent has 2.5 million chunks.
"""

from roamfs.storage.content.chunks import ID_BYTES
from roamfs.storage.content.packs import LOCATION_BYTES, Location

_ROW_BYTES = ID_BYTES + LOCATION_BYTES
_BUCKET = slice(1, 3)  # two bytes of the hash


class ChunkIndex:
    """One thread at a time may change it. Any may look things up, since a bucket is replaced and never changed."""

    def __init__(self) -> None:
        self._buckets: dict[bytes, bytes] = {}  # rows of an id and its location, end to end

    def get(self, chunk_id: bytes) -> Location | None:
        bucket = self._buckets.get(chunk_id[_BUCKET], b"")
        at = _find(bucket, chunk_id)
        return None if at < 0 else Location.decode(bucket[at + ID_BYTES : at + _ROW_BYTES])

    def put(self, chunk_id: bytes, location: Location) -> None:
        key = chunk_id[_BUCKET]
        self._buckets[key] = _without(self._buckets.get(key, b""), chunk_id) + chunk_id + location.encode()

    def remove(self, chunk_id: bytes) -> None:
        key = chunk_id[_BUCKET]
        if rest := _without(self._buckets.get(key, b""), chunk_id):
            self._buckets[key] = rest
        else:
            self._buckets.pop(key, None)


def _find(bucket: bytes, chunk_id: bytes) -> int:
    """Where its row starts, or -1."""
    at = bucket.find(chunk_id) if len(chunk_id) == ID_BYTES else -1
    while at > 0 and at % _ROW_BYTES:
        at = bucket.find(chunk_id, at + 1)
    return at


def _without(bucket: bytes, chunk_id: bytes) -> bytes:
    at = _find(bucket, chunk_id)
    return bucket if at < 0 else bucket[:at] + bucket[at + _ROW_BYTES :]
