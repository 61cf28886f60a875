"""Whether a program has a file mapped into its memory, or still has it open. No request says so."""

import asyncio
import contextlib
import os
import re
from pathlib import Path

from roamfs.storage.io import files

_INODE_COLUMN = 4
_DESCRIPTOR = re.compile(rb"\nflags:\t([0-7]+)\n.*\nino:\t([0-9]+)\n")


def has_mapped(thread: int, st_ino: int) -> asyncio.Future[bool]:
    """False if the program cannot be seen.

    It is asked from another thread: reading takes a lock that the program may hold while it waits for this mount.
    """
    return asyncio.get_running_loop().run_in_executor(None, _has_mapped, thread, st_ino)


def is_writing(thread: int, st_ino: int) -> asyncio.Future[bool]:
    """Whether it has a descriptor that may write the file. False if that cannot be seen, as before Linux 5.14."""
    return asyncio.get_running_loop().run_in_executor(None, _is_writing, thread, st_ino)


def _is_writing(thread: int, st_ino: int) -> bool:
    folder = Path(f"/proc/{thread}/fdinfo")
    with contextlib.suppress(OSError):
        for name in files.names_in(folder):
            with contextlib.suppress(OSError):  # it has just been closed
                match = _DESCRIPTOR.search((folder / name).read_bytes())
                if match and int(match[2]) == st_ino and int(match[1], 8) & os.O_ACCMODE:
                    return True
    return False


def _has_mapped(thread: int, st_ino: int) -> bool:
    try:
        lines = Path(f"/proc/{thread}/maps").read_bytes().split(b"\n")[:-1]
    except OSError:
        return False
    return any(int(line.split()[_INODE_COLUMN]) == st_ino for line in lines)
