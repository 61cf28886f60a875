"""Mounts and unmounts through `fusermount3`, which lets any user do so."""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterable
from pathlib import Path

from roamfs.storage.errors import InUse, RoamfsError

_TIMEOUT_S = 30


def program() -> str:
    found = shutil.which("fusermount3")
    if found is None:
        raise RoamfsError("fusermount3 is missing; install the fuse3 package")
    return found


def attach(point: Path, options: Iterable[str]) -> int:
    """Returns the mount's descriptor on `/dev/fuse`, which fusermount3 passes back over a socket."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            failure = _run("mounting", point, "-o", ",".join(options), socket_fd=theirs.fileno())
        _, descriptors, _, _ = socket.recv_fds(ours, 1, 1)
    if not descriptors:
        raise RoamfsError(f"cannot mount on {point} ({failure}); correct that and try again")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def detach(point: Path, *, lazily: bool = False) -> None:
    failure = _run("unmounting", point, "-uz" if lazily else "-u")
    if failure and "busy" in failure:
        raise InUse(f"{point} is busy; close the programs and leave the shells that use it, then try again")
    if failure:
        raise RoamfsError(f"cannot unmount {point} ({failure}); see to that, and try again")


def _run(doing: str, point: Path, *flags: str, socket_fd: int | None = None) -> str | None:
    """What it said, if it failed."""
    try:
        done = subprocess.run(
            [program(), *flags, "--", str(point)],
            env=os.environ | {"_FUSE_COMMFD": str(socket_fd)},
            pass_fds=() if socket_fd is None else (socket_fd,),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise RoamfsError(f"{doing} {point} did not finish; try again") from None
    if not done.returncode:
        return None
    return " ".join(done.stderr.split()) or f"fusermount3 ended with status {done.returncode}"
