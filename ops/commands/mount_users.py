"""Finds the programs that keep a mount busy.

It reads only names in /proc and follows none of them, since looking at a file in a stuck mount would hang.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from roamfs.storage.io import files

_SEARCH_TIMEOUT_S = 3


class Program(NamedTuple):
    name: str
    pid: int


def programs_using(point: Path, *, mount_pid: int) -> list[Program]:
    """Those that work in it, or have one of its files open or mapped. Only root sees other users' programs.

    The mount's own process is left out. It holds the folder beneath, which has the same path.
    """
    found: list[Program] = []
    prefix = os.fsencode(point) + b"/"  # as bytes, since making a `Path` of every mapping takes seconds

    def search() -> None:
        for pid in sorted(int(name) for name in files.names_in(Path("/proc")) if name.isdigit()):
            process = Path("/proc", str(pid))
            with contextlib.suppress(OSError):  # it has ended, or is another user's
                if pid != mount_pid and any((path + b"/").startswith(prefix) for path in _paths_held(process)):
                    name = os.fsdecode((process / "comm").read_bytes()).removesuffix("\n")
                    found.append(Program(name, pid))

    # The memory map of a program that is stuck in a page fault cannot be read, so the search may be left behind.
    thread = threading.Thread(target=search, daemon=True)
    thread.start()
    thread.join(_SEARCH_TIMEOUT_S)
    return list(found)


def _paths_held(process: Path) -> Iterator[bytes]:
    descriptors = [process / "fd" / name for name in files.names_in(process / "fd")]
    for link in (process / "cwd", process / "root", *descriptors):
        with contextlib.suppress(FileNotFoundError):  # closed meanwhile
            yield os.readlink(bytes(link))  # noqa: PTH115
    for mapping in (process / "maps").read_bytes().split(b"\n"):
        _, slash, rest = mapping.partition(b"/")  # the path comes last, and no other column has a slash
        if slash:
            yield slash + rest
