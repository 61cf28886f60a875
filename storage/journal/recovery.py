"""Reads a journal back after a stop of any kind.

What comes back is always a prefix of what was written: the longest with no torn item, in which every change that is
still waiting has its data. Skipping an item instead could turn "copy, then remove" into "remove".
"""

from dataclasses import dataclass
from pathlib import Path

from roamfs.storage.io.disk import Disk
from roamfs.storage.io.framing import is_stump
from roamfs.storage.io.setting_aside import keep_aside
from roamfs.storage.journal.items import (
    SEGMENT_NAME,
    Discarded,
    Draft,
    Entry,
    Frozen,
    Item,
    SegmentHead,
    Settled,
    Synced,
    unframe,
)
from roamfs.storage.journal.staging import Staging
from roamfs.storage.logs import get_logger

log = get_logger()


@dataclass
class Segment:
    path: Path
    items: list[tuple[Item, int]]
    file_bytes: int
    sound: bool

    @property
    def size(self) -> int:
        return self.items[-1][1] if self.items else 0


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"{number:012x}.log"


def segment_number(path: Path) -> int:
    return int(path.stem, 16)


def recover(disk: Disk, folder: Path, staging: Staging, salvage: Path) -> list[Segment]:
    """Load staging and return the sound prefix. If more than a stump is lost, the files are kept in `salvage`."""
    segments = [_read(disk, segment_path(folder, number)) for number in _segment_numbers(disk, folder)]
    items = [item for segment in segments for item, _ in segment.items]
    synced: dict[int, int] = {}
    for item in items:
        if isinstance(item, SegmentHead | Synced):
            synced |= item.synced if isinstance(item, SegmentHead) else item.sizes
    staging.packs.find({*synced, *(pack for item in items if isinstance(item, Entry | Draft) for pack in item.needs)})
    sound = synced | {pack: staging.load(pack, synced.get(pack, 0)) for pack in sorted(staging.sizes())}
    lost = _first_loss(segments, _Lacking(sound)) if _has_its_start(segments, staging) else (0, 0)
    if lost is None:
        return segments
    packs = [staging.packs.path(pack) for pack in sorted(staging.sizes())]
    log.warning(
        "the journal is cut short by power loss or damage; later changes are set aside",
        kept_in=str(keep_aside(disk, salvage, "journal", {"": [*packs, *(segment.path for segment in segments)]})),
    )
    index, count = lost
    for segment in reversed(segments[index + 1 :]):
        disk.remove(segment.path, "journal")
    del segments[index + 1 :]
    if segments:
        del segments[index].items[count:]
    return segments


def _segment_numbers(disk: Disk, folder: Path) -> list[int]:
    """They are consecutive, so one that the listing has missed is found by asking for its neighbours' neighbours."""
    numbers = {int(name[:12], 16) for name in disk.names_in(folder) if SEGMENT_NAME.fullmatch(name)}
    unasked = [1, *(number + step for number in numbers for step in (-1, 1))]
    while unasked:
        number = unasked.pop()
        if number > 0 and number not in numbers and disk.size_of(segment_path(folder, number)) is not None:
            numbers.add(number)
            unasked += number - 1, number + 1
    return sorted(numbers)


def _has_its_start(segments: list[Segment], staging: Staging) -> bool:
    if not any(segment.items for segment in segments):
        return not any(staging.sizes().values())
    return not 0 < first_needed(segments) < segment_number(segments[0].path)


def first_needed(segments: list[Segment]) -> int:
    """The segment that the journal last said it starts with. 0 if it has not said."""
    marks = [
        item.first_segment
        for segment in segments
        for item, _ in segment.items
        if isinstance(item, SegmentHead | Settled)
    ]
    return marks[-1] if marks else 0


def _first_loss(segments: list[Segment], lacking: "_Lacking") -> tuple[int, int] | None:
    """Where the sound prefix ends: a segment, and how many of its items. None if all is sound."""
    whole = 0, 0
    for index, segment in enumerate(segments):
        for count, (item, _) in enumerate(segment.items, 1):
            lacking.take(item)
            whole = whole if lacking else (index, count)
        if not segment.sound:
            return whole
        if segment is not segments[-1]:
            is_next_there = segment_number(segments[index + 1].path) == segment_number(segment.path) + 1
            if segment.size < segment.file_bytes or not is_next_there:
                return whole
    return whole if lacking else None


class _Lacking:
    """The changes whose data did not reach the disk. Once one is cancelled or settled, its data may rightly be gone."""

    def __init__(self, sound_bytes: dict[int, int]) -> None:
        self._sound_bytes = sound_bytes
        self._entries: set[int] = set()
        self._drafts: set[int] = set()
        self._batches: list[Frozen] = []

    def __bool__(self) -> bool:
        return bool(self._entries or self._drafts)

    def take(self, item: Item) -> None:
        if isinstance(item, Entry):
            self._entries.update([item.seq] * self._lacks(item))
            self._entries.difference_update(item.cancels)
            self._drafts.discard(item.ends_draft)
        elif isinstance(item, Draft):
            (self._drafts.add if self._lacks(item) else self._drafts.discard)(item.key)
        elif isinstance(item, Discarded):
            self._drafts.discard(item.draft)
        elif isinstance(item, Frozen) and not self._entries.isdisjoint(item.seqs):
            self._batches.append(item)
        elif isinstance(item, Settled):
            self._entries.difference_update(*(batch.seqs for batch in self._batches if batch.number <= item.number))

    def _lacks(self, holder: Entry | Draft) -> bool:
        return any(end > self._sound_bytes.get(pack, 0) for pack, end in holder.needs.items())


def _read(disk: Disk, path: Path) -> Segment:
    data = disk.read_file(path)
    segment = Segment(path, list(unframe(data)), len(data), sound=True)
    segment.sound = is_stump(data[segment.size :])
    return segment
