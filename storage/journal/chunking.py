"""Turns runs of written bytes into staged chunks and holes."""

from collections.abc import Sequence

from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.content.layout import Piece
from roamfs.storage.io.disk import Buffer
from roamfs.storage.journal.staging import Needs, Staging
from roamfs.storage.tree.model import HOLE, Extent

_ZEROS = bytes(limits.CHUNK_BYTES)
_SMALLEST_HOLE_BYTES = 4 * limits.KIB
Run = tuple[int, list[Buffer]]  # each with where it starts
StagedRun = tuple[int, list[Piece]]


def stage_runs(staging: Staging, needs: Needs, runs: Sequence[Run], tail_at: int | None) -> list[StagedRun]:
    """A run that ends at `tail_at` keeps its last chunk as bytes: only more data can say where that one ends."""
    staged: list[StagedRun] = []
    new: dict[bytes, Buffer] = {}
    for start, parts in runs:
        data = b"".join(parts)
        cuts = chunks.cut(data)
        tail = [bytes(cuts.pop())] if start + len(data) == tail_at else []
        pieces: list[Piece] = []
        for cut in cuts:
            if len(cut) >= _SMALLEST_HOLE_BYTES and _ZEROS.startswith(cut):
                pieces.append(Extent(HOLE, len(cut)))
            else:
                chunk = chunks.identify(cut)
                new[chunk] = cut
                pieces.append(Extent(chunk, len(cut)))
        staged.append((start, [*pieces, *tail]))
    staging.add(new, needs)
    return staged
