"""Reads a journal back after a stop of any kind.

What comes back is always a prefix of what was written: the longest with no torn item, in which every change that is
still waiting has its data. Skipping an item instead could turn "copy, then remove" into "remove".
"""

import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import structlog

from roamfs.storage.disk import Disk
from roamfs.storage.framing import is_stump
from roamfs.storage.journal_items import Discarded, Draft, Entry, Frozen, Head, Item, Settled, Synced, unframe
from roamfs.storage.staging import Staging

log = structlog.get_logger()


@dataclass
class Segment:
    path: Path
    items: list[tuple[Item, int]]
    sound: bool

    @property
    def size(self) -> int:
        return self.items[-1][1] if self.items else 0


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"{number:012x}.log"


def recover(disk: Disk, folder: Path, staging: Staging, salvage: Path) -> list[Segment]:
    """Load staging and return the sound prefix. If more than a stump is lost, the files are kept in `salvage`."""
    segments = [_read(path) for path in sorted(folder.glob("[0-9a-f]" * 12 + ".log"))]
    synced: dict[int, int] = {}
    for segment in segments:
        for item, _ in segment.items:
            if isinstance(item, Head | Synced):
                synced |= item.synced if isinstance(item, Head) else item.sizes
    sound = synced | {pack: staging.load(pack, synced.get(pack, 0)) for pack in sorted(staging.sizes())}

    lacking, whole = _Lacking(sound), (0, 0)  # a segment, and how many of its items
    is_torn = False
    for index, segment in enumerate(segments):
        for count, (item, _) in enumerate(segment.items, 1):
            lacking.take(item)
            whole = whole if lacking else (index, count)
        if is_torn := not segment.sound or (segment is not segments[-1] and segment.size < segment.path.stat().st_size):
            break
    if is_torn or lacking:
        _keep_aside(folder, salvage)
        index, count = whole
        for lost in reversed(segments[index + 1 :]):
            disk.remove(lost.path, "journal")
        del segments[index + 1 :], segments[index].items[count:]
    return segments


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


def _read(path: Path) -> Segment:
    data = path.read_bytes()
    segment = Segment(path, list(unframe(data)), sound=True)
    segment.sound = is_stump(data[segment.size :])
    return segment


def _keep_aside(folder: Path, salvage: Path) -> None:
    salvage.mkdir(mode=0o700, exist_ok=True)
    kept = Path(tempfile.mkdtemp(prefix="journal-", dir=salvage))
    log.warning("the journal is cut short by power loss or damage; later changes are set aside", kept_in=str(kept))
    for path in folder.iterdir():
        if path.suffix == ".pack":
            os.link(path, kept / path.name)  # never written again, so a link is as good as a copy
        else:
            shutil.copy(path, kept)
