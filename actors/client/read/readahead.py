"""Serves a long run of small reads from a few large ones.

The kernel asks for 128 KiB at a time, and on a fast link finding the chunks costs more than moving them. A span
grows only while it comes quickly, so on a slow link no read waits for bytes that it did not ask for.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field

from roamfs.storage.io.disk import Buffer
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.lru import Lru

LONG_RUN_BYTES = 4 * MIB
_LEAST_BYTES = 64 * KIB
_MOST_BYTES = 2 * MIB
_QUICK_S = 0.02
_READERS_KEPT = 4
_NO_DATA = memoryview(b"")


@dataclass(slots=True)
class _Span:
    start: int
    end: int
    next_bytes: int
    data: memoryview = _NO_DATA  # stays empty if the read fails
    is_read: asyncio.Event = field(default_factory=asyncio.Event)


class Readahead:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._spans: Lru[Hashable, _Span] = Lru(_READERS_KEPT)

    async def held(self, reader: Hashable, start: int, end: int) -> Buffer | None:
        span = self._spans.get(reader)
        if not (span and span.start <= start and end <= span.end):
            return None
        await span.is_read.wait()
        return span.data[start - span.start : end - span.start] if end - span.start <= len(span.data) else None

    async def read(
        self, reader: Hashable, start: int, end: int, read_exactly: Callable[[int, int], Awaitable[bytes]]
    ) -> Buffer:
        """`reader` stands for one handle and one state of its content."""
        before = self._spans.pop(reader)
        size_bytes = before.next_bytes if before else _LEAST_BYTES
        began_s = self._now()
        span = _Span(start, max(end, start + size_bytes), size_bytes)
        self._spans.put(reader, span)
        try:
            with contextlib.suppress(OSError) if span.end > end else contextlib.nullcontext():
                span.data = memoryview(await read_exactly(start, span.end))
        finally:
            span.is_read.set()
        is_quick = span.data and self._now() - began_s < _QUICK_S
        span.next_bytes = min(2 * size_bytes, _MOST_BYTES) if is_quick else max(size_bytes // 4, _LEAST_BYTES)
        return span.data[: end - start] or await read_exactly(start, end)

    def forget(self, reader: Hashable) -> None:
        self._spans.pop(reader)
