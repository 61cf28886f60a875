"""Ids for objects, versions and batches, unique without asking anyone.

Each run counts up from a random start. Nothing has to be made durable first, a state folder restored
from a backup repeats no id, and things made together sit together in LMDB.
"""

import itertools
import random

NOTHING = 0
ROOT = 1
FIRST_MINTED = 1 << 32
ID_END = 1 << 62


class IdAllocator:
    def __init__(self, rng: random.Random) -> None:
        self._ids = itertools.count(rng.randrange(FIRST_MINTED, ID_END - FIRST_MINTED))

    def __call__(self) -> int:
        return next(self._ids)


def to_key(number: int) -> bytes:
    """Big-endian, so that LMDB's byte order is numeric order."""
    return number.to_bytes(8, "big")


def from_key(key: bytes) -> int:
    return int.from_bytes(key, "big")
