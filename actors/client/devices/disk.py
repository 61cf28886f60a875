"""The laptop's own disk, as devices: the cache, and the store of pinned chunks."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roamfs.actors.client.devices.messages import FindAbsent, ReadBlobs, WriteBlobs
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.chunk_cache import ChunkCache
from roamfs.storage.content.packs import Location
from roamfs.storage.io.disk import Buffer, Disk, Result


@dataclass(slots=True)
class Adopt(Message[None]):
    pack: Path
    contents: Sequence[tuple[bytes, Location]]


@dataclass(slots=True)
class Shrink(Message[None]):
    size_bytes: int


@dataclass(slots=True)
class Discard(Message[None]):
    chunks: Set[bytes]


@dataclass(slots=True)
class Keep(Message[None]):
    blobs: Mapping[bytes, Buffer]


@dataclass(slots=True)
class Release(Message[None]):
    """Hand all but these over to the ordinary cache."""

    chunks: Set[bytes]
    cache: ActorRef


class DiskDevice(Actor):
    def __init__(self, cache: ChunkCache, disk: Disk, room_bytes: Callable[[], int]) -> None:
        self._cache = cache
        self._disk = disk
        self._room_bytes = room_bytes
        self._changing = asyncio.Lock()

    def receive(self, message: Message[Any]) -> object:
        cache = self._cache
        match message:
            case ReadBlobs(chunks):
                located = cache.locate(chunks)
                return cache.packs.fetch(located) if located else {}
            case FindAbsent(chunks):
                located = cache.locate(chunks)
                return [chunk for chunk in chunks if chunk not in located]
            case WriteBlobs():
                return self._write(message)
            case Adopt(pack, contents):
                return self._change(lambda: cache.adopt(pack, contents))
            case Shrink(size_bytes):
                return self._change(lambda: cache.shrink_to(size_bytes))
            case Discard(unwanted):
                return self._change(lambda: cache.discard(unwanted))
        return super().receive(message)

    async def _write(self, message: WriteBlobs) -> None:
        room_bytes = self._room_bytes()
        size_bytes = sum(map(len, message.blobs.values()))

        def make_room_and_add() -> None:
            if size_bytes <= room_bytes:
                self._cache.shrink_to(room_bytes - size_bytes)
                self._cache.add(message.blobs)

        await self._change(make_room_and_add)

    async def _change(self, work: Callable[[], Result]) -> Result:
        async with self._changing:
            return await self._disk.run(work)


class PinnedDevice(DiskDevice):
    """Holds what it is told to keep, and evicts nothing."""

    def __init__(self, cache: ChunkCache, disk: Disk) -> None:
        super().__init__(cache, disk, lambda: 0)

    def receive(self, message: Message[Any]) -> object:
        cache = self._cache
        match message:
            case Keep(blobs):
                return self._change(lambda: cache.add(blobs))
            case WriteBlobs(blobs):  # they had to be fetched, so any that are here are damaged
                damaged = {chunk: blobs[chunk] for chunk in cache.locate(blobs)}
                return self._mend(damaged) if damaged else None
            case Release():
                return self._release(message)
        return super().receive(message)

    async def _mend(self, blobs: Mapping[bytes, Buffer]) -> None:
        with contextlib.suppress(OSError):  # the read that fetched them must not fail for it
            await self._change(lambda: self._cache.add(blobs))

    async def _release(self, message: Release) -> None:
        cache = self._cache
        for pack in sorted(cache.packs.sizes):
            if unwanted := await self._change(functools.partial(cache.empty, pack, message.chunks.__contains__)):
                try:
                    await message.cache.ask(Adopt(cache.packs.path(pack), unwanted), Priority.STORE_DATA)
                finally:
                    await self._change(functools.partial(cache.remove, pack))
