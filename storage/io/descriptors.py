"""A file descriptor that lasts for a block."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def opened(path: Path | str | bytes, flags: int, mode: int = 0o600, *, dir_fd: int | None = None) -> Iterator[int]:
    fd = os.open(path, flags, mode, dir_fd=dir_fd)
    try:
        yield fd
    finally:
        os.close(fd)
