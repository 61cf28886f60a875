"""The laptop's own disk, as a device."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roamfs.actors.client.devices import FindAbsent, ReadBlobs, WriteBlobs
from roamfs.actors.runtime.actor import Actor, Message
from roamfs.storage.chunk_cache import ChunkCache
from roamfs.storage.disk import Disk
from roamfs.storage.packs import Location


@dataclass(slots=True)
class Adopt(Message[None]):
    pack: Path
    contents: Sequence[tuple[bytes, Location]]


@dataclass(slots=True)
class Shrink(Message[None]):
    size_bytes: int


class DiskDevice(Actor):
    def __init__(self, cache: ChunkCache, disk: Disk, room_bytes: Callable[[], int]) -> None:
        self._cache, self._disk, self._room_bytes = cache, disk, room_bytes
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
        return super().receive(message)

    async def _write(self, message: WriteBlobs) -> None:
        room_bytes, size_bytes = self._room_bytes(), sum(map(len, message.blobs.values()))

        def make_room_and_add() -> None:
            if size_bytes <= room_bytes:
                self._cache.shrink_to(room_bytes - size_bytes)
                self._cache.add(message.blobs)

        await self._change(make_room_and_add)

    async def _change(self, work: Callable[[], None]) -> None:
        async with self._changing:
            await self._disk.run(work)
