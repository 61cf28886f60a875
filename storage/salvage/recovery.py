"""Goes through a set's files, to see how much of each is left or to recover it."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged, describe
from roamfs.storage.salvage.data import Piece, Source, pieces
from roamfs.storage.salvage.destination import Destination
from roamfs.storage.salvage.pack_search import Stored
from roamfs.storage.salvage.salvage_set import SalvagedFile, SalvageSet

_LOOSE_FOLDER = "unnamed-data"


@dataclass(frozen=True)
class SalvageItem:
    path: str
    state: Literal["whole", "partial", "lost", "failed", "damaged"]
    size_bytes: int
    missing_bytes: int = 0
    recovered_to: Path | None = None
    problem: str | None = None


def files_of(kept: SalvageSet, sources: Sequence[Source], to: Destination | None) -> Iterator[SalvageItem]:
    """Where a file is not whole, the unsent versions before it follow, up to the first that is."""
    for latest in kept.files:
        file: SalvagedFile | None = latest
        path = latest.path
        while file:
            if file.content is None:
                yield SalvageItem(os.fsdecode(path), "lost", 0)
                break
            content = pieces(file.content, sources, holes_are_missing=file.holes_are_missing)
            finding = _take(path, content, file.size_bytes, to, file.mode, file.mtime_ns)
            yield finding
            file = file.earlier if finding.missing_bytes else None
            path = latest.path + b".earlier"


def loose_data_of(kept: SalvageSet, to: Destination | None) -> Iterator[SalvageItem]:
    """Files of data with no name, called after their place in a pack. A chunk that fails its hash is kept as it is."""
    for run in kept.loose_runs():
        name = f"{_LOOSE_FOLDER}/{kept.path.name}/{run[0].path.stem}-{run[0].offset:08x}"
        try:
            content = [_as_stored(stored) for stored in run]
        except OSError as error:
            yield SalvageItem(name, "failed", 0, problem=describe(error))
            continue
        is_damaged = not all(is_sound for _, is_sound in content)
        if is_damaged:
            name += ".damaged"
        size_bytes = sum(piece.length for piece, _ in content)
        finding = _take(os.fsencode(name), [piece for piece, _ in content], size_bytes, to)
        yield replace(finding, state="damaged") if is_damaged and not finding.problem else finding


def _as_stored(stored: Stored) -> tuple[Piece, bool]:
    blob = stored.blob()
    try:
        data = chunks.expand(blob, limits.CHUNK_BYTES)
    except Damaged:
        data = blob[1:]
    return Piece(len(data), data), chunks.identify(data) == stored.chunk


def _take(
    path: bytes,
    content: Iterable[Piece],
    size_bytes: int,
    to: Destination | None,
    mode: int = 0o600,
    mtime_ns: int | None = None,
) -> SalvageItem:
    name = os.fsdecode(path)
    recovered_to = None
    if to is None:
        missing_bytes = sum(piece.length for piece in content if piece.is_missing)
    else:
        try:
            recovered_to, missing_bytes = to.add(path, content, mode, mtime_ns)
        except OSError as error:  # the other files may still fit
            return SalvageItem(name, "failed", size_bytes, problem=describe(error))
    if not missing_bytes:
        return SalvageItem(path=name, state="whole", size_bytes=size_bytes, missing_bytes=0, recovered_to=recovered_to)
    return SalvageItem(
        path=name,
        state="lost" if missing_bytes == size_bytes else "partial",
        size_bytes=size_bytes,
        missing_bytes=missing_bytes,
        recovered_to=recovered_to,
    )
