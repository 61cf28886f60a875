"""The plain folder beneath a mount.

A program that saves there while nothing is mounted believes that its work is in the volume. So the folder is kept
read-only, and whatever is found in it all the same is reported.
"""

import contextlib
import itertools
import os
import stat
from collections.abc import Iterator
from pathlib import Path

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_NAMES_SHOWN = 3


class MountPoint:
    """It holds the folder open, and so can still reach it while the mount covers it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    @contextlib.contextmanager
    def being_mounted(self) -> Iterator[None]:
        """fusermount3 takes only a folder that the user may write to."""
        mode = stat.S_IMODE(os.fstat(self._fd).st_mode)
        self._set_mode(mode | stat.S_IWUSR)
        try:
            yield
        except BaseException:
            self._set_mode(mode)
            raise
        self._set_mode(mode & ~_WRITE_BITS)

    def notices(self) -> list[str]:
        try:
            with os.scandir(self._fd) as entries:
                names = sorted(entry.name for entry in itertools.islice(entries, _NAMES_SHOWN + 1))
        except OSError:  # a notice must not stop `status`
            return []
        if not names:
            return []
        shown = ", ".join(names[:_NAMES_SHOWN]) + (" and more" if len(names) > _NAMES_SHOWN else "")
        return [
            f"the folder beneath the mount on {self.path} is not empty: it hides {shown}, which the volume does not "
            "have; unmount, run `chmod u+w` on the folder, and move what is in it somewhere else"
        ]

    def close(self) -> None:
        os.close(self._fd)

    def _set_mode(self, mode: int) -> None:
        with contextlib.suppress(OSError):  # it is another user's, or its disk has no modes
            os.fchmod(self._fd, mode)
