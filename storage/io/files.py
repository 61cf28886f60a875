"""Asks about files without mistaking a failure for "nothing there".

pathlib's `glob` hides every error of a listing, and from Python 3.14 `exists`, `is_dir` and `is_file` hide theirs too.
Here, only a name that the system says is absent counts as absent. `tests/test_project.py` keeps the others out.
"""

import os
import shutil
import stat
from pathlib import Path


def status_of(path: Path, *, follow: bool = True) -> os.stat_result | None:
    """None if there is no such name."""
    try:
        return path.stat(follow_symlinks=follow)
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(path: Path) -> bool:
    return status_of(path) is not None


def is_folder(path: Path) -> bool:
    status = status_of(path)
    return status is not None and stat.S_ISDIR(status.st_mode)


def is_file(path: Path) -> bool:
    status = status_of(path)
    return status is not None and stat.S_ISREG(status.st_mode)


def names_in(folder: Path) -> list[str]:
    """Sorted. A folder that does not exist has none."""
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208 - names, not paths
    except FileNotFoundError:
        return []


def remove_tree(folder: Path) -> None:
    """If it exists."""
    if status_of(folder, follow=False):
        shutil.rmtree(folder)
