"""Finds chunks in packs that have no index, and may be damaged. It changes nothing."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.content.packs import HEADER, MAGIC
from roamfs.storage.io import files
from roamfs.storage.io.descriptors import opened
from roamfs.storage.io.disk import Buffer

# A level, a hash, a length that is not zero and fits a blob, and a codec.
_LIKELY_HEADER = re.compile(rb"(?=[\x00-\x10].{32}(?!\x00{3})..[\x00-\x02]\x00[\x00\x01])", re.DOTALL)


class Stored(NamedTuple):
    chunk: bytes
    path: Path
    offset: int
    length: int

    def blob(self) -> bytes:
        with opened(self.path, os.O_RDONLY) as fd:
            return os.pread(fd, self.length, self.offset)


class PackSearch:
    def __init__(self, folder: Path) -> None:
        self.failures: dict[Path, OSError] = {}
        self._folder = folder
        self._copies: dict[bytes, list[Stored]] | None = None

    def contents(self) -> list[Stored]:
        """In the order in which they were written. They are not verified."""
        return sorted((one for copies in self._index().values() for one in copies), key=lambda one: one[1:])

    def holds(self, chunk: bytes) -> bool:
        return chunk in self._index()

    def read(self, wanted: Iterable[bytes]) -> dict[bytes, Buffer]:
        """Verified chunks by id. Those not here, or damaged, are left out."""
        found: dict[bytes, Buffer] = {}
        for chunk in wanted:
            for stored in self._index().get(chunk, ()):
                try:
                    found |= chunks.sound({chunk: stored.blob()})
                except OSError as error:
                    self.failures[stored.path] = error
                if chunk in found:
                    break
        return found

    def _index(self) -> dict[bytes, list[Stored]]:
        """Made at the first need, since a laptop's cache is large and seldom needed."""
        if self._copies is None:
            self._copies = {}
            for path in self._packs():
                try:
                    for stored in _entries(path):
                        self._copies.setdefault(stored.chunk, []).append(stored)
                except OSError as error:
                    self.failures[path] = error
        return self._copies

    def _packs(self) -> list[Path]:
        try:
            return [self._folder / name for name in files.names_in(self._folder) if name.endswith(".pack")]
        except OSError as error:
            self.failures[self._folder] = error
            return []


def _entries(path: Path) -> Iterator[Stored]:
    seen = set()
    with opened(path, os.O_RDONLY) as fd:
        size = os.fstat(fd).st_size
        offset = len(MAGIC)
        while stored := _entry_at(path, os.pread(fd, HEADER.size, offset), offset, size):
            seen.add(stored)
            yield stored
            offset = stored.offset + stored.length
    if offset < size:
        yield from (stored for stored in _by_hash(path) if stored not in seen)


def _by_hash(path: Path) -> Iterator[Stored]:
    """After a damaged length, nothing says where the next chunk starts, so each likely place is tried."""
    data = path.read_bytes()
    offset = 0
    while match := _LIKELY_HEADER.search(data, offset):
        start = match.start()
        stored = _entry_at(path, data[start : start + HEADER.size], start, len(data))
        offset = start + 1
        if stored and chunks.sound({stored.chunk: memoryview(data)[stored.offset : stored.offset + stored.length]}):
            yield stored
            offset = stored.offset + stored.length


def _entry_at(path: Path, header: bytes, offset: int, pack_bytes: int) -> Stored | None:
    if len(header) < HEADER.size:
        return None
    chunk, length = HEADER.unpack(header)
    start = offset + HEADER.size
    if chunks.level_of(chunk) > limits.MANIFEST_LEVELS or not 0 < length <= min(chunks.BLOB_BYTES, pack_bytes - start):
        return None
    return Stored(chunk, path, start, length)
