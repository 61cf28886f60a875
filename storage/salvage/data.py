"""Puts a salvaged file's content together from whichever places still have its chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from roamfs.storage.content import manifest
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import Extent

Source = Callable[[Sequence[bytes]], dict[bytes, Buffer]]  # gives those of the chunks that it has sound
_CHUNKS_AT_ONCE = 32


class Piece(NamedTuple):
    length: int
    data: Buffer | None = None  # None for a hole, and for what is missing
    is_missing: bool = False


def pieces(extents: Sequence[Extent], sources: Sequence[Source], *, holes_are_missing: bool = False) -> Iterator[Piece]:
    """The whole length of a file, in order."""
    for start in range(0, len(extents), _CHUNKS_AT_ONCE):
        some = extents[start : start + _CHUNKS_AT_ONCE]
        found = _gather((extent.chunk for extent in some if extent.chunk), sources)
        for extent in some:
            data = found.get(extent.chunk)
            if not extent.chunk:
                yield Piece(extent.length, is_missing=holes_are_missing)
            elif manifest.is_page(extent) and (children := _children(extent, data)):
                yield from pieces(children, sources, holes_are_missing=holes_are_missing)
            elif data is None or manifest.is_page(extent) or not manifest.fits(extent, len(data)):
                yield Piece(extent.length, is_missing=True)
            else:
                yield Piece(extent.length, data[extent.offset : extent.offset + extent.length])


def add_chunks_under(extents: Iterable[Extent], source: Source, known: set[bytes]) -> None:
    """As far as the source has the pages."""
    for extent in extents:
        if extent.chunk and extent.chunk not in known:
            known.add(extent.chunk)
            if manifest.is_page(extent):
                add_chunks_under(_children(extent, source([extent.chunk]).get(extent.chunk)), source, known)


def _gather(wanted: Iterable[bytes], sources: Sequence[Source]) -> dict[bytes, Buffer]:
    found: dict[bytes, Buffer] = {}
    missing = list(dict.fromkeys(wanted))
    for source in sources:
        if missing:
            found |= source(missing)
            missing = [chunk for chunk in missing if chunk not in found]
    return found


def _children(page: Extent, data: Buffer | None) -> tuple[Extent, ...]:
    """There are none if the page cannot be used."""
    if data is None:
        return ()
    try:
        children = manifest.read_page(page.chunk, data)
    except Damaged:
        return ()
    return children if manifest.fits(page, sum(child.length for child in children)) else ()
