"""Manifests of big files, as trees.

A node holds a few extents. When a file has more, runs of them are folded into pages, which are chunks
themselves, one level up. Pages end where the content says, so an edit changes one page a level.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated

import msgspec

from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import MALFORMED, Extent, holes_of, size_of

_SHORTEST_PAGE = 32
_decoder = msgspec.msgpack.Decoder(
    Annotated[tuple[Extent, ...], msgspec.Meta(min_length=1, max_length=limits.PAGE_EXTENTS)]
)


def is_page(extent: Extent) -> bool:
    return extent.chunk >= b"\1"  # its first byte is its level


def fold(extents: list[Extent]) -> tuple[tuple[Extent, ...], dict[bytes, Buffer]]:
    """A manifest for these extents, which may include pages, and the new pages that it needs."""
    pages: dict[bytes, Buffer] = {}
    level = 0
    while len(extents) > limits.INLINE_EXTENTS:
        folded: list[Extent] = []
        for run_level, run in itertools.groupby(extents, lambda extent: chunks.level_of(extent.chunk)):
            if run_level != level:
                folded += run
                continue
            for children in _paginate(tuple(run)):
                data = _encode_page(children)
                page_id = chunks.identify(data, level + 1)
                pages[page_id] = data
                folded.append(Extent(page_id, size_of(children), hole_bytes=holes_of(children)))
        extents = folded
        level += 1
    return tuple(extents), pages


def read_page(page_id: bytes, data: Buffer) -> tuple[Extent, ...]:
    try:
        children: tuple[Extent, ...] = _decoder.decode(data)
    except MALFORMED as error:
        raise Damaged(f"a manifest page is malformed ({error})") from None
    if any(len(child.chunk) not in (0, chunks.ID_BYTES) for child in children):
        raise Damaged("a manifest page names a chunk by only part of its id")
    level = chunks.level_of(page_id)
    if level > limits.MANIFEST_LEVELS or any(chunks.level_of(child.chunk) != level - 1 for child in children):
        raise Damaged("a manifest page names chunks of the wrong level")
    if size_of(children) > limits.FILE_BYTES:
        raise Damaged("a manifest page covers more than a file can hold")
    return children


def fits(extent: Extent, covered_bytes: int) -> bool:
    """Whether a chunk that stands for so many bytes of a file can serve this extent."""
    if is_page(extent):
        return extent.offset == 0 and extent.length == covered_bytes
    return extent.offset + extent.length <= covered_bytes


def _encode_page(children: tuple[Extent, ...]) -> bytes:
    """`hole_bytes` is left out where it is 0, so that the same content has the same page in every release."""
    return msgspec.msgpack.encode(
        [child if child.hole_bytes else (child.chunk, child.length, child.offset) for child in children]
    )


def _paginate(run: tuple[Extent, ...]) -> Iterator[tuple[Extent, ...]]:
    start = 0
    for end in range(_SHORTEST_PAGE, len(run) - _SHORTEST_PAGE + 1):
        chunk = run[end - 1].chunk
        count = end - start
        if count >= limits.PAGE_EXTENTS - _SHORTEST_PAGE or (count >= _SHORTEST_PAGE and chunk and chunk[-1] < 2):
            yield run[start:end]
            start = end
    yield run[start:]
