"""Whether a program has a file mapped into its memory. No request says so."""

import asyncio
from pathlib import Path

_INODE_COLUMN = 4


def has_mapped(thread: int, st_ino: int) -> asyncio.Future[bool]:
    """False if the program cannot be seen.

    It is asked from another thread: reading takes a lock that the program may hold while it waits for this mount.
    """
    return asyncio.get_running_loop().run_in_executor(None, _has_mapped, thread, st_ino)


def _has_mapped(thread: int, st_ino: int) -> bool:
    try:
        lines = Path(f"/proc/{thread}/maps").read_bytes().split(b"\n")[:-1]
    except OSError:
        return False
    return any(int(line.split()[_INODE_COLUMN]) == st_ino for line in lines)
