"""A file's bytes as a row of pieces: extents of stored chunks, and bytes written since.

A write splits the extents that it touches into slices, so it never needs the old data. Manifest pages stay
folded until someone looks inside, which keeps the cost of an edit apart from the size of the file.
"""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence

from roamfs.storage.content.manifest import is_page
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import HOLE, Extent, holes_of

Piece = Extent | bytes


def length_of(piece: Piece) -> int:
    return piece.length if isinstance(piece, Extent) else len(piece)


def joined_holes(pieces: Iterable[Piece]) -> list[Extent]:
    extents: list[Extent] = []
    for piece in pieces:
        assert isinstance(piece, Extent)
        if not piece.chunk and extents and not extents[-1].chunk:
            extents[-1] = Extent(HOLE, extents[-1].length + piece.length)
        else:
            extents.append(piece)
    return extents


def _holes_of(pieces: list[Piece]) -> int:
    extents = [piece for piece in pieces if isinstance(piece, Extent)]
    return holes_of(extents) if extents else 0


def _clip(piece: Piece, start: int, end: int) -> Piece:
    if not isinstance(piece, Extent):
        return piece[start:end]
    if end - start == piece.length:
        return piece
    assert not is_page(piece), "unfold a page before cutting it"
    return Extent(piece.chunk, end - start, piece.offset + start if piece.chunk else 0)


class Layout:
    def __init__(self, extents: Sequence[Extent] = ()) -> None:
        self._pieces: list[Piece] = list(extents)
        self._starts = [0]  # one more than the pieces: the last is the size
        for extent in extents:
            self._starts.append(self._starts[-1] + extent.length)
        self.hole_bytes = holes_of(extents)

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def size(self) -> int:
        return self._starts[-1]

    def overlapping(self, start: int, end: int) -> Iterator[tuple[int, Piece]]:
        """Whole pieces that hold any byte of the range, each with its start."""
        first, last = self._span(start, end)
        return zip(self._starts[first:last], self._pieces[first:last], strict=True)

    def pages(self, start: int, end: int) -> list[tuple[int, Extent]]:
        return [(at, p) for at, p in self.overlapping(start, end) if isinstance(p, Extent) and is_page(p)]

    def slice(self, start: int, end: int) -> list[Piece]:
        return [_clip(p, max(start - at, 0), min(end - at, length_of(p))) for at, p in self.overlapping(start, end)]

    def replace(self, start: int, pieces: Iterable[Piece]) -> None:
        """Lay pieces over the file from `start`, growing it if need be."""
        if start > self.size:
            self.truncate(start)
        new = list(pieces)
        starts = list(itertools.accumulate(map(length_of, new), initial=start))
        first = self._split(start)
        last = self._split(min(starts[-1], self.size))
        self.hole_bytes += _holes_of(new) - _holes_of(self._pieces[first:last])
        self._pieces[first:last] = new
        self._starts[first : last + 1] = starts

    def append(self, data: bytes) -> None:
        self._pieces.append(data)
        self._starts.append(self._starts[-1] + len(data))

    def only_bytes(self) -> list[Buffer] | None:
        """The pieces, if none of them is stored yet."""
        parts: list[Buffer] = [piece for piece in self._pieces if type(piece) is bytes]
        return parts if len(parts) == len(self._pieces) else None

    def truncate(self, size: int) -> None:
        if size > self.size:
            self.hole_bytes += size - self.size
            self._pieces.append(Extent(HOLE, size - self.size))
            self._starts.append(size)
        else:
            count = self._split(size)
            self.hole_bytes -= _holes_of(self._pieces[count:])
            del self._pieces[count:], self._starts[count + 1 :]

    def written_runs(self, start: int, end: int) -> list[tuple[int, int]]:
        """The ranges that are held as bytes."""
        runs: list[tuple[int, int]] = []
        for at, piece in self.overlapping(start, end):
            if isinstance(piece, bytes):
                first = runs.pop()[0] if runs and runs[-1][1] == at else at
                runs.append((first, at + len(piece)))
        return runs

    def extents(self) -> list[Extent]:
        """The whole file, with neighbouring holes joined. Nothing may still be held as bytes."""
        return joined_holes(self._pieces)

    def _span(self, start: int, end: int) -> tuple[int, int]:
        start = max(start, 0)
        end = min(end, self.size)
        if start >= end:
            return 0, 0
        return bisect_right(self._starts, start) - 1, bisect_left(self._starts, end)

    def _split(self, at: int) -> int:
        """Make a piece start at `at`, and return its index."""
        index = bisect_right(self._starts, at) - 1
        inside = at - self._starts[index]
        if not inside:
            return index
        piece = self._pieces[index]
        self._pieces[index : index + 1] = _clip(piece, 0, inside), _clip(piece, inside, length_of(piece))
        self._starts.insert(index + 1, at)
        return index + 1
