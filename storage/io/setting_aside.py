"""Keeps a copy of files that are about to be cut or replaced: in a state folder's `salvage/`, or beside a backup."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk

_UNFINISHED = ".unfinished"


def keep_once(disk: Disk, parent: Path, kind: str, sources: Mapping[str, Sequence[Path]]) -> Path:
    """As `keep_aside`, unless a try that was cut short has already made a set of that kind."""
    made = [name for name in disk.names_in(parent) if name.startswith(f"{kind}-")]
    return parent / made[0] if made else keep_aside(disk, parent, kind, sources)


def keep_aside(disk: Disk, parent: Path, kind: str, sources: Mapping[str, Sequence[Path]]) -> Path:
    """Returns the new folder, which is whole and durable. `sources` are files, by the subfolder that they go to."""
    unfinished = parent / _UNFINISHED
    parent.mkdir(mode=0o700, exist_ok=True)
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
    kept = Path(tempfile.mkdtemp(prefix=f"{kind}-", dir=parent))
    disk.rename(unfinished, kept, "salvage")
    for folder in (parent, parent.parent):
        disk.sync(folder, "salvage")
    return kept


def _link_or_copy(source: Path, target: Path) -> None:
    """A pack only ever grows, or is replaced by a rename, so a link is as good as a copy."""
    if source.suffix == ".pack":
        with contextlib.suppress(OSError):  # not every file system has links
            os.link(source, target)
            return
    shutil.copy(source, target)
