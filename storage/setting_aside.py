"""Copies files into a state folder's `salvage/`, before recovery cuts or forgets the originals."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from roamfs.storage import files
from roamfs.storage.disk import Disk

_UNFINISHED = ".unfinished"


def keep_aside(disk: Disk, salvage: Path, kind: str, sources: Mapping[str, Sequence[Path]]) -> Path:
    """Returns the new set, which is whole and durable. `sources` are files, by the subfolder that they go to."""
    unfinished = salvage / _UNFINISHED
    salvage.mkdir(mode=0o700, exist_ok=True)
    files.remove_tree(unfinished)  # its originals were left as they were
    unfinished.mkdir(mode=0o700)
    for subfolder, paths in sources.items():
        folder = unfinished / subfolder
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path in paths:
            _link_or_copy(path, folder / path.name)
            disk.sync(folder / path.name, "salvage")
        for made in (folder, folder.parent):
            disk.sync(made, "salvage")
    kept = Path(tempfile.mkdtemp(prefix=f"{kind}-", dir=salvage))
    disk.rename(unfinished, kept, "salvage")
    for folder in (salvage, salvage.parent):
        disk.sync(folder, "salvage")
    return kept


def _link_or_copy(source: Path, target: Path) -> None:
    """A pack only ever grows, so a link is as good as a copy."""
    if source.suffix == ".pack":
        with contextlib.suppress(OSError):  # not every file system has links
            os.link(source, target)
            return
    shutil.copy(source, target)
