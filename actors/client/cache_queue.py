"""The write queue of a cache device. It writes in bursts, so that a disk can rest between them."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import structlog

from roamfs.actors.client.devices import FindAbsent, ReadBlobs, WriteBlobs
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.chunks import Buffer
from roamfs.storage.errors import describe

_GATHER_S = 1
_BURSTS_QUEUED = 4
_ROOM_TIMEOUT_S = 2
log = structlog.get_logger()


@dataclass(slots=True)
class Flush(Message[None]):
    pass


class CacheQueue(Actor):
    def __init__(self, device: ActorRef, burst_bytes: int) -> None:
        self._device, self._burst_bytes = device, burst_bytes
        self._queued: dict[bytes, Buffer] = {}
        self._queued_bytes = 0
        self._changed = Signal()
        self._writing = asyncio.Lock()
        self._failing = False

    async def start(self) -> None:
        self.spawn(self._write_bursts())

    def receive(self, message: Message[Any]) -> object:
        match message:
            case WriteBlobs(blobs):
                if not self._has_room():
                    return self._enqueue_later(blobs)
                self._enqueue(blobs)
                return None
            case ReadBlobs():
                return self._read(message)
            case FindAbsent(chunks):
                return self._device.ask(FindAbsent([chunk for chunk in chunks if chunk not in self._queued]))
            case Flush():
                return self._flush()
        return super().receive(message)

    def _has_room(self) -> bool:
        return self._queued_bytes < _BURSTS_QUEUED * self._burst_bytes

    def _enqueue(self, blobs: Mapping[bytes, Buffer]) -> None:
        new = {chunk: blob for chunk, blob in blobs.items() if chunk not in self._queued}
        was_empty = not self._queued
        self._queued |= new
        self._queued_bytes += sum(map(len, new.values()))
        if was_empty or self._queued_bytes >= self._burst_bytes:
            self._changed.fire()

    async def _enqueue_later(self, blobs: Mapping[bytes, Buffer]) -> None:
        """The server has all of this, so what a stalled device has no room for is simply not cached."""
        if await self._changed.until(self._has_room, _ROOM_TIMEOUT_S):
            self._enqueue(blobs)

    async def _read(self, message: ReadBlobs) -> Mapping[bytes, Buffer]:
        found = {chunk: self._queued[chunk] for chunk in message.chunks if chunk in self._queued}
        if rest := [chunk for chunk in message.chunks if chunk not in found]:
            stored = await self._device.ask(ReadBlobs(rest, message.urgency), message.urgency.priority)
            found.update(stored)
        return found

    async def _write_bursts(self) -> NoReturn:
        while True:
            await self._changed.until(lambda: self._queued)
            await self._changed.until(lambda: self._queued_bytes >= self._burst_bytes, _GATHER_S)
            await self._flush()

    async def _flush(self) -> None:
        async with self._writing:
            waiting = list(self._queued)
            while waiting:
                burst: dict[bytes, Buffer] = {}
                size_bytes = 0
                for chunk in waiting:
                    burst[chunk] = self._queued[chunk]
                    size_bytes += len(burst[chunk])
                    if size_bytes >= self._burst_bytes:
                        break
                await self._write(burst)
                del waiting[: len(burst)]
                for chunk in burst:
                    del self._queued[chunk]
                self._queued_bytes -= size_bytes
                self._changed.fire()

    async def _write(self, burst: Mapping[bytes, Buffer]) -> None:
        try:
            await self._device.ask(WriteBlobs(burst), Priority.STORE_DATA)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write to the cache; reads will go to the server", cause=describe(error))
            self._failing = True
