"""Fetches ahead of a handle that is reading in order. One that only looks at the start of a file causes none."""

import asyncio
import contextlib

from roamfs.actors.client.chunk_reader import ChunkReader, Transfer
from roamfs.actors.client.content import Content
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.model import Extent

_STARTS_AFTER_BYTES = 128 * KIB
_LARGEST_WINDOW_BYTES = 8 * MIB
_SLACK_BYTES = 512 * KIB  # the kernel's own reads may come out of order
_TRANSFERS_PER_WINDOW = 8
_TYPICAL_CHUNK_BYTES = 40 * KIB


class Readahead:
    def __init__(self, content: Content, reader: ChunkReader) -> None:
        self._content, self._reader = content, reader
        self._position = self._run_bytes = self._asked_to = 0
        self._asking: asyncio.Task[None] | None = None
        self._transfers: list[Transfer] = []

    @property
    def covers_the_file(self) -> bool:
        """Whether the file is being read from start to end, and all of it has been asked for."""
        return max(self._asked_to, self._position) >= self._content.size and self._run_bytes >= self._position // 2

    def note_read(self, start: int, end: int) -> None:
        if abs(start - self._position) > min(_SLACK_BYTES, self._run_bytes // 2):
            self.stop()
            self._position = self._run_bytes = self._asked_to = 0
        self._position = max(self._position, end)
        self._run_bytes += end - start
        if self._run_bytes <= _STARTS_AFTER_BYTES or (self._asking and not self._asking.done()):
            return
        window_bytes = min(4 * self._run_bytes, _LARGEST_WINDOW_BYTES)
        first, last = max(self._asked_to, self._position), min(self._position + window_bytes, self._content.size)
        step_bytes = window_bytes // _TRANSFERS_PER_WINDOW
        if last - first >= step_bytes or first < last == self._content.size:
            self._asked_to = last
            self._asking = asyncio.create_task(self._ask(first, last, step_bytes))

    def stop(self) -> None:
        if self._asking:
            self._asking.cancel()
        for transfer in self._transfers:
            transfer.cancel_if_unwanted()
        self._transfers = []

    async def _ask(self, start: int, end: int, step_bytes: int) -> None:
        with contextlib.suppress(OSError):  # the read itself will report it
            pieces = await self._content.pieces(start, end)
            wanted = [piece.chunk for piece in pieces if isinstance(piece, Extent) and piece.chunk]
            started = await self._reader.prefetch(wanted, step_bytes // _TYPICAL_CHUNK_BYTES + 1)
            self._transfers = [transfer for transfer in self._transfers if not transfer.task.done()] + started
