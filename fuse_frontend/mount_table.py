"""Finds roamfs mounts without touching them, since a stuck mount hangs whoever does.

A mount gives its state folder as its source, so the kernel's table is all the registry there is.
"""

import contextlib
import errno
import os
import re
import stat
import threading
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from roamfs.fuse_frontend.kernel import fusermount
from roamfs.storage.errors import Invalid
from roamfs.storage.io import files

SUBTYPE = "roamfs"
_CONNECTIONS = Path("/sys/fs/fuse/connections")
_ANSWER_TIMEOUT_S = 5


class Mounted(NamedTuple):
    point: Path
    state: Path


def source_for(state: Path) -> str:
    return f"{SUBTYPE}:{quote(os.fsencode(state))}"


def resolve(path: Path) -> Path:
    """Follow symlinks, but only as far as the first roamfs mount."""
    points = {mounted.point for mounted in mounts()}
    done = Path("/")
    rest = list(path.absolute().parts[1:])
    for _ in range(4096):
        if not rest:
            return done
        name = rest.pop(0)
        step = done.parent if name == ".." else done / name
        if points.isdisjoint((step, *step.parents)) and _is_link(step):
            rest = [*(done / step.readlink()).parts[1:], *rest]
            done = Path("/")
        else:
            done = step
    raise Invalid(f"{path} leads round a loop of symlinks; name the folder itself")


def _is_link(path: Path) -> bool:
    status = files.status_of(path, follow=False)
    return status is not None and stat.S_ISLNK(status.st_mode)


def holding(path: Path) -> Mounted | None:
    """The mount that a resolved path is in."""
    inside = [mounted for mounted in mounts() if path.is_relative_to(mounted.point)]
    return max(reversed(inside), key=lambda mounted: len(mounted.point.parts), default=None)


def of_state(state: Path) -> Mounted | None:
    """Where the mount that runs on a state folder is now."""
    return next((mounted for mounted in mounts() if mounted.state == state), None)


def background_slots(state: Path) -> int | None:
    """How many the kernel gives the mount now, where it says. An administrator can change that at any time."""
    for mounted, connection in _table():
        if mounted.state == state:
            with contextlib.suppress(OSError, ValueError):
                return int((_CONNECTIONS / str(connection) / "max_background").read_text())
    return None


def is_dead(point: Path) -> bool:
    """Whether nothing answers there. It is asked from a thread, since that may never return."""
    has_answered = threading.Event()

    def ask() -> None:
        try:
            os.statvfs(point)
        except OSError as error:
            if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
                return
        has_answered.set()

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_ANSWER_TIMEOUT_S)
    return not has_answered.is_set()


def clear_dead(mounted: Mounted) -> None:
    """Detach a mount whose process has gone, and fail any call that still waits on it."""
    connection = dict(_table()).get(mounted)
    with contextlib.suppress(OSError):  # not every machine has these files
        (_CONNECTIONS / str(connection) / "abort").write_text("1")
    fusermount.detach(mounted.point, lazily=True)


def mounts() -> list[Mounted]:
    return [mounted for mounted, _ in _table()]


def _table() -> list[tuple[Mounted, int]]:
    """Each with the kernel's number for its connection."""
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n"):
        before, _, after = line.partition(f" - fuse.{SUBTYPE} {SUBTYPE}:".encode())
        if after:
            fields = before.split(b" ")
            point = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
            state = unquote_to_bytes(after.split(b" ")[0])
            _, _, minor = fields[2].partition(b":")
            found.append((Mounted(Path(os.fsdecode(point)), Path(os.fsdecode(state))), int(minor)))
    return found
