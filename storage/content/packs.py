"""Pack files: chunks laid end to end, each behind its id and length, so a pack can be indexed from itself."""

import contextlib
import errno
import itertools
import operator
import os
import re
import struct
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import AppendFile, Buffer, Disk

MAGIC = b"roamfs pack 1\n"
HEADER = struct.Struct(f"<{chunks.ID_BYTES}sI")
_LOCATION = struct.Struct("<QII")
LOCATION_BYTES = _LOCATION.size
_FILE_NAME = re.compile(r"[0-9a-f]{12}\.pack")
_BAD_BLOCK_ERRORS = (errno.EIO, errno.EBADMSG, errno.EUCLEAN)
_MOST_SUSPECTS = 100_000


class Location(NamedTuple):
    pack: int
    offset: int
    length: int

    @property
    def end(self) -> int:
        return self.offset + self.length

    def encode(self) -> bytes:
        return _LOCATION.pack(*self)

    @staticmethod
    def decode(data: bytes) -> "Location":
        return Location(*_LOCATION.unpack_from(data))


@dataclass(slots=True)
class _Run:
    """Blobs that lie one after another, and so take one read."""

    pack: int
    start: int
    end: int
    spans: dict[bytes, slice]

    def blobs_in(self, data: Buffer) -> dict[bytes, Buffer]:
        view = memoryview(data)
        return {chunk_id: view[span] for chunk_id, span in self.spans.items()}


def _runs(locations: Mapping[bytes, Location]) -> list[_Run]:
    runs: list[_Run] = []
    for chunk_id, (pack, offset, length) in sorted(locations.items(), key=operator.itemgetter(1)):
        if not runs or runs[-1].pack != pack or runs[-1].end + HEADER.size != offset:
            runs.append(_Run(pack, offset, offset, {}))
        run = runs[-1]
        run.end = offset + min(length, chunks.BLOB_BYTES)
        run.spans[chunk_id] = slice(offset - run.start, run.end - run.start)
    return runs


def file_name(pack: int) -> str:
    return f"{pack:012x}.pack"


def number_of(name: str) -> int | None:
    """None unless that is the name of a pack."""
    return int(name[:12], 16) if _FILE_NAME.fullmatch(name) else None


def numbers_in(disk: Disk, folder: Path) -> list[int]:
    return [number for number in map(number_of, disk.names_in(folder)) if number is not None]


@contextlib.contextmanager
def ignoring_bad_blocks() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _BAD_BLOCK_ERRORS:
            raise


def stored_bytes(location: Location) -> int:
    return HEADER.size + location.length


class Packs:
    """A folder of numbered packs. One thread at a time may write; any may read."""

    def __init__(self, disk: Disk, folder: Path, label: str, pack_bytes: int, memory_bytes: int | None = None) -> None:
        """With `memory_bytes`, only that much of what was written last is left in the kernel's memory."""
        self._memory_bytes = memory_bytes
        self._in_memory = deque[int]()
        self.folder = folder
        self._disk = disk
        self._label = label
        self._pack_bytes = pack_bytes
        self._prefix = f"{folder}/"
        self.sizes: dict[int, int] = {}
        self.last_number = 0
        self.suspects: set[bytes] = set()  # chunks that a read could not verify, until the owner takes them
        self.active = 0
        self._file: AppendFile | None = None
        self.find(numbers_in(disk, folder))

    def find(self, named: Iterable[int]) -> None:
        """Look for packs by name, as a listing may miss some. New packs get higher numbers even than absent ones."""
        for pack in named:
            self.last_number = max(self.last_number, pack)
            if pack not in self.sizes and (size_bytes := self._disk.size_of(self.path(pack))) is not None:
                self.sizes[pack] = size_bytes

    def size_on_disk(self, pack: int) -> int:
        return self._disk.size_of(self.path(pack)) or 0

    def absent(self, named: Set[int]) -> list[int]:
        """Those that are not on the disk now."""
        unlisted = named - set(numbers_in(self._disk, self.folder))
        return [pack for pack in sorted(unlisted) if self._disk.size_of(self.path(pack)) is None]

    def path(self, pack: int) -> Path:
        return Path(self._name(pack))

    def next_number(self) -> int:
        self.last_number += 1
        while self._disk.size_of(self.path(self.last_number)) is not None:
            self.last_number += 1
        return self.last_number

    def append(self, blobs: Sequence[tuple[bytes, Buffer]], codec: bytes = b"") -> list[Location]:
        """Add blobs by id. With a codec byte, they are bare chunks that still need it in front."""
        if self._file is None or self._file.size >= self._pack_bytes:
            self._limit_memory()
            self.close()
            number = self.next_number()
            self._file = AppendFile(self._disk, self.path(number), self._label)
            self.active = number
            self.sizes[number] = 0
        parts: list[Buffer] = [] if self._file.size else [MAGIC]
        offset = self._file.size or len(MAGIC)
        locations = []
        for chunk_id, blob in blobs:
            length = len(codec) + len(blob)
            parts += HEADER.pack(chunk_id, length) + codec, blob
            locations.append(Location(self.active, offset + HEADER.size, length))
            offset += HEADER.size + length
        self._file.append(*parts)
        self.sizes[self.active] = offset
        return locations

    def is_appending(self) -> bool:
        """Whether a pack is open, and is still the file of that name, as long as it was left."""
        file = self._file
        return bool(file and file.is_in_place() and self._disk.size_of(file.path) == file.size)

    def read(self, locations: Mapping[bytes, Location]) -> dict[bytes, Buffer]:
        """Blobs by id, unverified. Those in a pack that has gone are left out."""
        blobs: dict[bytes, Buffer] = {}
        for pack, grouped in itertools.groupby(_runs(locations), lambda run: run.pack):
            in_pack = list(grouped)
            with contextlib.suppress(FileNotFoundError):
                found = self._disk.read(self._name(pack), [(run.start, run.end - run.start) for run in in_pack])
                for run, data in zip(in_pack, found, strict=True):
                    blobs |= run.blobs_in(data)
        return blobs

    def read_readable(self, locations: Mapping[bytes, Location]) -> dict[bytes, Buffer]:
        """As `read`, but blobs on a bad part of the disk are left out too. Any other failure is raised."""
        with ignoring_bad_blocks():
            return self.read(locations)
        blobs: dict[bytes, Buffer] = {}
        for chunk_id, location in locations.items():
            with ignoring_bad_blocks():
                blobs |= self.read({chunk_id: location})
        return blobs

    def sound(self, chunk_id: bytes, location: Location) -> Buffer | None:
        """The chunk, or None if it is damaged."""
        data = chunks.sound(self.read_readable({chunk_id: location})).get(chunk_id)
        if data is None:
            self.suspect([chunk_id])
        return data

    def suspect(self, chunk_ids: Iterable[bytes]) -> None:
        if len(self.suspects) < _MOST_SUSPECTS:
            self.suspects.update(chunk_ids)

    def verified(self, chunk_id: bytes, location: Location) -> Buffer:
        data = self.sound(chunk_id, location)
        if data is None:
            raise Damaged(f"chunk {chunk_id.hex()[:16]} is damaged or missing")
        return data

    async def fetch(self, locations: Mapping[bytes, Location]) -> dict[bytes, Buffer]:
        """`read` for the event loop."""
        blobs: dict[bytes, Buffer] = {}
        for run in _runs(locations):
            data = self._disk.read_if_cached(self._name(run.pack), run.start, run.end - run.start)
            if data is None:
                return await self._disk.run(self.read, locations)
            blobs |= run.blobs_in(data)
        return blobs

    def scan(self, pack: int) -> Generator[tuple[bytes, Location], None, None]:
        """What a pack holds, up to the first entry that is cut short or makes no sense."""
        with self._disk.open_to_read(self.path(pack)) as file:
            size = os.fstat(file.fileno()).st_size
            offset = len(MAGIC)
            if file.read(offset) != MAGIC:
                return
            while offset + HEADER.size <= size:
                chunk_id, length = HEADER.unpack(os.pread(file.fileno(), HEADER.size, offset))
                location = Location(pack, offset + HEADER.size, length)
                if not 0 < length <= chunks.BLOB_BYTES or location.end > size:
                    return
                yield chunk_id, location
                offset = location.end

    def contents(self, pack: int) -> list[tuple[bytes, Location]]:
        try:
            return list(self.scan(pack))
        except FileNotFoundError:
            return []

    def remove(self, pack: int) -> None:
        if pack == self.active:
            self.close()
        self._disk.remove(self.path(pack), self._label)
        self.sizes.pop(pack, None)

    def close(self) -> None:
        """End the pack being written. The next append starts another."""
        if self._file:
            self._file.close()
        self._file = None
        self.active = 0

    def _limit_memory(self) -> None:
        """Told at once, the kernel starts to write a full pack out. Told again later, it can drop it."""
        if self._memory_bytes is not None and self.active:
            self._disk.free_memory_of(self.path(self.active))
            self._in_memory.append(self.active)
            if len(self._in_memory) * self._pack_bytes > self._memory_bytes:
                self._disk.free_memory_of(self.path(self._in_memory.popleft()))

    def _name(self, pack: int) -> str:
        return self._prefix + file_name(pack)
