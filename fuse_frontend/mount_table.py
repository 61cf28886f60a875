"""Finds roamfs mounts without touching them, since a stuck mount hangs whoever does.

A mount gives its state folder as its source, so the kernel's table is all the registry there is.
"""

import errno
import os
import re
import shutil
import stat
import subprocess
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from roamfs.storage.errors import InUse, Invalid, RoamfsError
from roamfs.storage.io import files

SUBTYPE = "roamfs"
_UNMOUNT_TIMEOUT_S = 30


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


def is_dead(point: Path) -> bool:
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def detach(point: Path, *, lazily: bool = False) -> None:
    command = [fusermount(), "-uz" if lazily else "-u", "--", str(point)]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_UNMOUNT_TIMEOUT_S, check=False
        )
    except subprocess.TimeoutExpired:
        raise RoamfsError(f"unmounting {point} did not finish; try again") from None
    if done.returncode and "busy" in done.stderr:
        raise InUse(f"{point} is busy; close the programs and leave the shells that use it, then try again")
    if done.returncode:
        raise RoamfsError(f"cannot unmount {point} ({done.stderr.strip()}); see to that, and try again")


def fusermount() -> str:
    found = shutil.which("fusermount3")
    if found is None:
        raise RoamfsError("fusermount3 is missing; install the fuse3 package")
    return found


def mounts() -> list[Mounted]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n"):
        before, _, after = line.partition(f" - fuse.{SUBTYPE} {SUBTYPE}:".encode())
        if after:
            point = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), before.split(b" ")[4])
            found.append(Mounted(Path(os.fsdecode(point)), Path(os.fsdecode(unquote_to_bytes(after.split(b" ")[0])))))
    return found
