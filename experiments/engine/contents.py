"""Gives every version of every file its own incompressible content, and knows it again."""

import itertools
from typing import NamedTuple

from blake3 import blake3

from roamfs.storage.errors import Damaged

_LEAST_TELLING_BYTES = 8  # shorter contents are not all distinct


class Seen(NamedTuple):
    version: int  # counts the writes to its path; 0 is what was there at the start
    behind: int = 0  # how many later ones had been closed when it was opened
    stale_s: float = 0  # since the first of those


class Contents:
    def __init__(self, seed: object) -> None:
        self._seed = str(seed).encode()
        self._serials = itertools.count()
        self._versions: dict[bytes, int] = {}  # by digest
        self._closed_s: dict[bytes, list[float]] = {}  # by path

    def make(self, size_bytes: int) -> bytes:
        data = blake3(b"%s %d" % (self._seed, next(self._serials))).digest(size_bytes)
        self._versions[digest(data)] = -1
        return data

    def initial(self, size_bytes: int) -> bytes:
        data = self.make(size_bytes)
        self._versions[digest(data)] = 0
        return data

    def closed(self, path: bytes, data: bytes, now_s: float) -> Seen:
        times_s = self._closed_s.setdefault(path, [])
        times_s.append(now_s)
        self._versions[digest(data)] = len(times_s)
        return Seen(len(times_s))

    def renamed(self, path: bytes, to: bytes) -> None:
        self._closed_s[to] = self._closed_s.pop(path, [])

    def identify(self, path: bytes, data: bytes, opened_s: float) -> Seen:
        times_s = self._closed_s.get(path, [])
        version = self._versions.get(digest(data))
        if len(data) < _LEAST_TELLING_BYTES or version == -1:  # its writer is still in `close`
            return Seen(len(times_s) + (version == -1))
        if version is None:
            raise Damaged(f"a read of {path!r} gave bytes that nobody had written")
        missed_s = [closed_s for closed_s in times_s[version:] if closed_s <= opened_s]
        return Seen(version, len(missed_s), opened_s - missed_s[0] if missed_s else 0)


def digest(data: bytes) -> bytes:
    return blake3(data).digest(16)
