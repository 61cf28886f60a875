"""A state folder's `salvage/`: one folder, called a set, for each time that something was set aside."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from roamfs.storage.io import files

if TYPE_CHECKING:
    from roamfs.storage.io.disk import Disk

_GOING = ".cleared-"


def sets_in(state: Path) -> list[Path]:
    """Newest first. A name that starts with a dot is a set that is still being written, or being deleted."""
    salvage = state / "salvage"
    found = [salvage / name for name in files.names_in(salvage) if not name.startswith(".")]
    return sorted(filter(files.is_folder, found), key=_made_ns, reverse=True)


def clear(disk: "Disk", state: Path, sets: Iterable[Path]) -> None:
    """A set loses its name first, so that a crash cannot leave half of one that looks whole."""
    salvage = state / "salvage"
    for path in sets:
        disk.rename(path, salvage / f"{_GOING}{path.name}", "salvage")
        disk.sync(salvage, "salvage")
    for name in files.names_in(salvage):
        if name.startswith(_GOING):
            files.remove_tree(salvage / name)
            disk.sync(salvage, "salvage")


def _made_ns(path: Path) -> int:
    return path.stat().st_mtime_ns
