"""The write queue of a cache device. When its first record is due all go, so that a disk can rest between bursts."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from roamfs.actors.client.devices.messages import FindAbsent, ReadBlobs, SizesOf, WriteBlobs
from roamfs.actors.runtime.actor import Actor, ActorRef, Message
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.logs import get_logger

_FULL_TIMEOUT_S = 2
log = get_logger()


@dataclass(slots=True)
class Flush(Message[None]):
    pass


class WritePool:
    """The memory of one or more queues. A record that is in several is held, and counted, once."""

    def __init__(self, limit_bytes: int, flush_from_bytes: int) -> None:
        self.size_bytes = 0
        self.changed = Signal()
        self._limit_bytes = limit_bytes
        self._flush_from_bytes = flush_from_bytes
        self._records: dict[bytes, Buffer] = {}
        self._holders = Counter[bytes]()

    def __contains__(self, chunk: bytes) -> bool:
        return chunk in self._records

    @property
    def is_pressed(self) -> bool:
        return self.size_bytes >= self._flush_from_bytes

    def can_hold(self, chunks: Iterable[bytes]) -> bool:
        return self.size_bytes < self._limit_bytes or all(chunk in self._records for chunk in chunks)

    def hold(self, chunk: bytes, blob: Buffer) -> Buffer:
        if chunk not in self._records:
            self._records[chunk] = blob
            self.size_bytes += len(blob)
        self._holders[chunk] += 1
        return self._records[chunk]

    def let_go(self, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            self._holders[chunk] -= 1
            if not self._holders[chunk]:
                del self._holders[chunk]
                self.size_bytes -= len(self._records.pop(chunk))
        self.changed.fire()


class CacheQueue(Actor):
    def __init__(self, device: ActorRef, pool: WritePool, burst_bytes: int, max_delay_s: float) -> None:
        self._device = device
        self._pool = pool
        self._burst_bytes = burst_bytes
        self._max_delay_s = max_delay_s
        self._queued: dict[bytes, Buffer] = {}
        self._writing = asyncio.Lock()
        self._failing = False

    async def start(self) -> None:
        self.spawn(self._write_bursts())

    def receive(self, message: Message[Any]) -> object:
        match message:
            case WriteBlobs(blobs, waits):
                if self._pool.can_hold(blobs):
                    self._enqueue(blobs)
                    return None
                return self._enqueue_later(blobs) if waits else None
            case ReadBlobs():
                return self._read(message)
            case FindAbsent(chunks):
                return self._device.ask(FindAbsent([chunk for chunk in chunks if chunk not in self._queued]))
            case SizesOf():
                return self._sizes(message)
            case Flush():
                return self._flush()
        return super().receive(message)

    async def stop(self) -> None:
        self._pool.let_go(self._queued)

    def _enqueue(self, blobs: Mapping[bytes, Buffer]) -> None:
        was_empty = not self._queued
        self._queued |= {c: self._pool.hold(c, blob) for c, blob in blobs.items() if c not in self._queued}
        if was_empty or self._pool.is_pressed:
            self._pool.changed.fire()

    async def _enqueue_later(self, blobs: Mapping[bytes, Buffer]) -> None:
        """It is all held elsewhere too, so what a stalled device has no room for is simply not cached."""
        if await self._pool.changed.until(lambda: self._pool.can_hold(blobs), _FULL_TIMEOUT_S):
            self._enqueue(blobs)

    async def _read(self, message: ReadBlobs) -> Mapping[bytes, Buffer]:
        found = {chunk: self._queued[chunk] for chunk in message.chunks if chunk in self._queued}
        if rest := [chunk for chunk in message.chunks if chunk not in found]:
            stored = await self._device.ask(dataclasses.replace(message, chunks=rest), message.urgency.priority)
            found.update(stored)
        return found

    async def _sizes(self, message: SizesOf) -> dict[bytes, int]:
        queued = dict.fromkeys(filter(self._queued.__contains__, message.chunks), 0)
        return await self._device.ask(message, Priority.FETCH) | queued

    async def _write_bursts(self) -> NoReturn:
        pool = self._pool
        while True:
            await pool.changed.until(lambda: self._queued)
            await pool.changed.until(lambda: pool.is_pressed or not self._queued, self._max_delay_s)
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
                self._pool.let_go(burst)

    async def _write(self, burst: Mapping[bytes, Buffer]) -> None:
        try:
            await self._device.ask(WriteBlobs(burst), Priority.STORE_DATA)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write to the cache; reads will go elsewhere", cause=describe(error))
            self._failing = True
