"""Reads a journal back after a stop of any kind.

What comes back is always a prefix of what was written: it ends before the first item that is torn, or whose
data did not reach the disk. Skipping an item instead could turn "copy, then remove" into "remove".
"""

import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import structlog

from roamfs.storage.disk import Disk
from roamfs.storage.journal_items import Draft, Entry, Head, Item, Synced, is_stump, unframe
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

    for index, segment in enumerate(segments):
        for position, (item, _) in enumerate(segment.items):
            if isinstance(item, Entry | Draft) and any(end > sound.get(p, end) for p, end in item.needs.items()):
                segment.items, segment.sound = segment.items[:position], False
                break
        later = segments[index + 1 :]
        if not segment.sound or (later and segment.size < segment.path.stat().st_size):
            _keep_aside(folder, salvage)
            for lost in reversed(later):
                disk.remove(lost.path, "journal")
            return segments[: index + 1]
    return segments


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
