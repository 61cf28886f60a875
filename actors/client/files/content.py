"""The content of an open file: a layout over stored chunks, with what has been written since held in memory.

Staging turns written bytes into chunks in staging. It touches only what was written, so it costs the same
for one page of a big database as for a small file.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, NamedTuple

from roamfs.actors.client.read.chunk_reader import SMALL_FILE_BYTES, ChunkReader
from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.layout import Layout, Piece, joined_holes, length_of
from roamfs.storage.errors import Damaged, Unreachable
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.journal.chunking import Run, StagedRun, stage_runs
from roamfs.storage.journal.staging import Needs, Staging, merged
from roamfs.storage.tree.model import HOLE, Extent, Manifest

_STAGE_INLINE_BYTES = limits.MIB  # about a millisecond of work
_WRITE_OVERHEAD_BYTES = 128
_MOST_PIECES = 20_000
_MOST_SPILLED = 20_000
_WORTH_RESENDING_BYTES = 512
_TAKEN_IN_AT_ONCE = 32


class _Spill(NamedTuple):
    """Appended bytes that are being staged while the program writes on."""

    task: asyncio.Task[list[StagedRun]]
    end: int
    memory_bytes: int


class Content:
    """Any number may read at once. Whoever changes or stages it holds `lock`."""

    def __init__(self, extents: tuple[Extent, ...], reader: ChunkReader, staging: Staging, disk: Disk) -> None:
        self.lock = asyncio.Lock()
        self.memory_bytes = 0
        self.spilled: deque[bytes] = deque(maxlen=_MOST_SPILLED)  # since it was last staged, to be sent early
        self._needs: Needs = {}
        self._needs_being_sent: Needs = {}
        self._layout = Layout(extents)
        self._folded: tuple[Extent, ...] | None = extents  # None once changed
        self._published_bytes = self._layout.size
        self._written_from = 0
        self._written_to = 0
        self._spill: _Spill | None = None
        self._reader = reader
        self.staging = staging
        self._disk = disk

    @property
    def size(self) -> int:
        return self._layout.size

    @property
    def stored_bytes(self) -> int:
        return self._layout.size - self._layout.hole_bytes

    @property
    def needs(self) -> Needs:
        """The staging packs that it must not lose."""
        return merged(self._needs_being_sent, self._needs) if self._needs_being_sent else self._needs.copy()

    @property
    def unspilled_bytes(self) -> int:
        return self.memory_bytes - (self._spill.memory_bytes if self._spill else 0)

    async def read(self, start: int, end: int) -> bytes:
        pieces = await self.pieces(start, end)
        wanted = [piece.chunk for piece in pieces if isinstance(piece, Extent) and piece.chunk]
        found = await self._reader.read(wanted, is_following=start > 0, is_bulk=self.size > SMALL_FILE_BYTES)
        return b"".join([_bytes_of(piece, found) if isinstance(piece, Extent) else piece for piece in pieces])

    async def pieces(self, start: int, end: int) -> list[Piece]:
        if self._folded is not None and len(self._layout) > _MOST_PIECES and not self.lock.locked():
            self._layout = Layout(self._folded)
        while pages := self._layout.pages(start, end):
            await self._unfold(pages)
        return self._layout.slice(start, end)

    async def extents(self, start: int, end: int) -> list[Extent]:
        """For content with nothing in memory. Only the pages at the two ends are opened."""
        await self._unfold_around(start, end)
        return [piece for piece in self._layout.slice(start, end) if isinstance(piece, Extent)]

    async def seek(self, offset: int, *, to_hole: bool) -> int:
        """The first byte from there on that is in a hole, or that is not. The size if there is none."""
        while offset < self.size:
            [(at, piece)] = self._layout.overlapping(offset, offset + 1)
            if isinstance(piece, Extent) and piece.hole_bytes and manifest.is_page(piece):
                try:
                    await self.pieces(offset, offset + 1)
                    continue
                except Unreachable:  # it is never wrong to call a hole data
                    pass
            if to_hole == (isinstance(piece, Extent) and not piece.chunk):
                return offset
            offset = at + length_of(piece)
        return self.size

    def append(self, data: bytes) -> None:
        """`write` at the end, which never has to wait."""
        layout = self._layout
        if not self.memory_bytes or layout.size < self._written_from:  # it may have been truncated since
            self._written_from = layout.size
        layout.append(data)
        self._written_to = layout.size
        self.memory_bytes += len(data) + _WRITE_OVERHEAD_BYTES
        self._folded = None

    async def write(self, start: int, data: bytes) -> None:
        await self._overlay(start, start + len(data), (data,), len(data))

    async def zero(self, start: int, size: int) -> None:
        await self._overlay(start, start + size, (Extent(HOLE, size),), 0)

    async def paste(self, start: int, extents: list[Extent]) -> int:
        """Lay stored content over this. Returns how many bytes of it the server may not have yet."""
        staged_bytes = await self._disk.run(self.staging.share, extents, self._needs)
        await self._overlay(start, start + sum(extent.length for extent in extents), extents, 0)
        return staged_bytes

    async def take_in(self, admit: Callable[[int], Awaitable[None]]) -> None:
        """Copy the chunks that it was made with into its own staging, from wherever they are."""
        waiting = [extent.chunk for extent in self._folded or () if extent.chunk]
        while waiting:
            found = await self._reader.read(waiting[-_TAKEN_IN_AT_ONCE:], is_bulk=True)
            del waiting[-_TAKEN_IN_AT_ONCE:]
            await admit(sum(map(len, found.values())))
            await self._disk.run(self.staging.add, found, self._needs)
            for page in filter(chunks.level_of, found):
                waiting += [child.chunk for child in manifest.read_page(page, found[page]) if child.chunk]

    async def send_ahead(self, send: Callable[[Manifest], Awaitable[None]]) -> None:
        """Once the server has its chunks, they need not stay in staging. One at a time; writes go on meanwhile."""
        async with self.lock:
            extents = await self.stage()
            self._needs_being_sent = self.needs
            self._needs = {}
        await send(extents)
        self._needs_being_sent = {}

    def pass_needs_on(self) -> None:
        """The journal holds them now."""
        self._needs = {}
        self._needs_being_sent = {}
        self._published_bytes = self.size

    def replace(self, whole: bytes | tuple[Extent, ...]) -> None:
        data = whole if isinstance(whole, bytes) else b""
        self._folded = None if isinstance(whole, bytes) else whole
        self._layout = Layout(self._folded or ())
        self._layout.replace(self.size, [data] if data else [])
        self._written_from = 0
        self._written_to = len(data)
        self.memory_bytes = len(data)

    async def truncate(self, size: int) -> None:
        await self._finish_spill(before=size)
        await self._unfold_around(size)
        self._layout.truncate(size)
        self._folded = None

    async def spill(self, start: Callable[[Coroutine[Any, Any, Any]], asyncio.Task[Any]] | None = None) -> None:
        """Free memory in mid-write. With a way to `start` a task, what was only appended is staged on the side."""
        is_sound = await self._finish_spill()
        unstaged = self._written_from, self.size
        if len(self._layout) > _MOST_PIECES:
            await self._fold_all()
        elif start and is_sound and self._layout.written_runs(*unstaged) == [unstaged]:
            runs = [await self._with_small_neighbour(*unstaged)]
            task = start(self._disk.run(stage_runs, self.staging, self._needs, runs, self.size))
            self._spill = _Spill(task, self.size, self.memory_bytes)
        else:
            await self._stage_written(keep_tail=True)

    async def stage(self, *, is_still_growing: bool = False) -> tuple[Extent, ...]:
        if self._spill:
            await self._finish_spill()
        if not is_still_growing:
            self.spilled.clear()
        if self._folded is None:
            self._stage_if_small_and_new()
        return await self._fold_all() if self._folded is None else self._folded

    def _stage_if_small_and_new(self) -> None:
        """Most files are written whole and then closed. They have no old pieces to be merged with."""
        parts = self._layout.only_bytes() if self._may_stage_inline() else None
        if parts:
            [(_, pieces)] = stage_runs(self.staging, self._needs, [(0, parts)], None)
            extents = joined_holes(pieces)
            self._layout = Layout(extents)
            self.memory_bytes = 0
            if len(extents) <= limits.INLINE_EXTENTS:
                self._folded = tuple(extents)

    def _may_stage_inline(self) -> bool:
        return self.memory_bytes <= _STAGE_INLINE_BYTES and not self.staging.is_busy

    async def _overlay(self, start: int, end: int, pieces: Sequence[Piece], memory_bytes: int) -> None:
        await self._finish_spill(before=start)
        await self._unfold_around(start, end)
        self._layout.replace(start, pieces)
        self._written_from = min(self._written_from, start) if self.memory_bytes else start
        self._written_to = max(self._written_to, end) if self.memory_bytes else end
        self.memory_bytes += memory_bytes + len(pieces) * _WRITE_OVERHEAD_BYTES
        self._folded = None

    async def _fold_all(self) -> tuple[Extent, ...]:
        if self._folded is None:
            await self._stage_written(keep_tail=False)
            extents = self._layout.extents()
            folded = (
                tuple(extents) if len(extents) <= limits.INLINE_EXTENTS else await self._disk.run(self._fold, extents)
            )
            self._layout = Layout(folded)
            self._folded = folded
        return self._folded

    def _fold(self, extents: list[Extent]) -> tuple[Extent, ...]:
        folded, pages = manifest.fold(extents)
        self.staging.add(pages, self._needs)
        return folded

    async def _finish_spill(self, before: int = 0) -> bool:
        """Unless it ends by `before`. If it failed, its bytes are still in memory, and the next try reports why."""
        spill = self._spill
        if not spill or spill.end <= before:
            return True
        await asyncio.wait([spill.task])
        self._spill = None
        if spill.task.cancelled() or isinstance(spill.task.exception(), OSError):
            return False
        [(start, [*stored, tail])] = spill.task.result()
        self._layout.replace(start, stored)
        self._written_from = spill.end - length_of(tail)
        self.memory_bytes -= spill.memory_bytes - length_of(tail)
        self.spilled += (piece.chunk for piece in stored if isinstance(piece, Extent) and piece.chunk)
        return True

    async def _stage_written(self, *, keep_tail: bool) -> None:
        if not self.memory_bytes:
            return
        ranges = self._layout.written_runs(self._written_from, self._written_to)
        runs = [await self._with_small_neighbour(start, end) for start, end in ranges]
        tail_at = self.size if keep_tail else None
        if self._may_stage_inline():
            staged = stage_runs(self.staging, self._needs, runs, tail_at)
        else:
            staged = await self._disk.run(stage_runs, self.staging, self._needs, runs, tail_at)
        for start, pieces in staged:
            self._layout.replace(start, pieces)
        tail = staged[-1][1][-1] if staged else None
        self.memory_bytes = len(tail) if isinstance(tail, bytes) else 0
        self._written_from = self.size - self.memory_bytes
        self._written_to = self.size

    async def _with_small_neighbour(self, start: int, end: int) -> Run:
        """Take in a small piece just before, so that a file that grows by a line at a time is not all tiny chunks.

        One that is part of a version would have to be sent again, so it must be smaller still.
        """
        parts: list[Buffer] = [piece for piece in self._layout.slice(start, end) if isinstance(piece, bytes)]
        if end == self.size:
            for at, piece in self._layout.overlapping(start - 1, start):
                most_bytes = _WORTH_RESENDING_BYTES if at < self._published_bytes else chunks.SMALLEST_BYTES
                small = isinstance(piece, Extent) and piece.chunk and piece.length < most_bytes
                if small and isinstance(piece, Extent) and not manifest.is_page(piece):
                    found = await self._reader.read_local([piece.chunk], with_devices=False)
                    if found:
                        return at, [_bytes_of(piece, found), *parts]
        return start, parts

    async def _unfold_around(self, *edges: int) -> None:
        while pages := [(at, page) for edge in edges for at, page in self._layout.pages(edge, edge + 1) if at < edge]:
            await self._unfold(pages)

    async def _unfold(self, pages: list[tuple[int, Extent]]) -> None:
        found = await self._reader.read([page.chunk for _, page in pages])
        for at, page in pages:
            if self._layout.pages(at, at + 1) == [(at, page)]:  # else someone got there first
                children = manifest.read_page(page.chunk, found[page.chunk])
                if not manifest.fits(page, sum(child.length for child in children)):
                    raise Damaged("a manifest page does not cover what it should")
                self._layout.replace(at, children)


def _bytes_of(extent: Extent, found: dict[bytes, Buffer]) -> Buffer:
    if not extent.chunk:
        return bytes(extent.length)
    data = found[extent.chunk]
    if not manifest.fits(extent, len(data)):
        raise Damaged("a chunk is shorter than its manifest says")
    return memoryview(data)[extent.offset : extent.offset + extent.length]
