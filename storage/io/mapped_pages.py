"""Takes a mapped file's pages off this process's account. They stay in the kernel's cache, and come back when read."""

import contextlib
import ctypes
import mmap
import os
from pathlib import Path

_libc = ctypes.CDLL(None)


def mapped_bytes() -> int:
    """Of all files, those that are on this process's account."""
    return int(Path("/proc/self/statm").read_bytes().split()[2]) * mmap.PAGESIZE


def release_pages_of(path: Path) -> None:
    """The caller must keep the file from being unmapped meanwhile: on other memory, this call would wipe it."""
    with contextlib.suppress(OSError):
        name = os.fsencode(path.resolve())
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            span, access, *_, mapped = line.split(maxsplit=5)
            if mapped == name and access == b"r--s":
                start, end = (int(edge, 16) for edge in span.split(b"-"))
                _libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
