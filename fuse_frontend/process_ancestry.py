"""Which program a request comes from: its thread, its process, and those that started it."""

import os
import re
import time

from roamfs.storage.io.descriptors import opened

_ANCESTORS = 5
_REMEMBERED = 4096
_REMEMBER_S = 60
_IDS = re.compile(rb"\nTgid:\t(\d+)\n.*?\nPPid:\t(\d+)\n", re.DOTALL)


class ProcessAncestry:
    def __init__(self) -> None:
        self._known: dict[int, tuple[int, ...]] = {}
        self._forget_at_s = 0.0  # since ids are used again

    def of(self, thread: int) -> tuple[int, ...]:
        if len(self._known) > _REMEMBERED or time.monotonic() > self._forget_at_s:
            self._known.clear()
            self._forget_at_s = time.monotonic() + _REMEMBER_S
        return self._find(thread, _ANCESTORS)

    def _find(self, thread: int, most: int) -> tuple[int, ...]:
        if thread in self._known or not most:
            return self._known.get(thread, (thread,))
        above = _above(thread)
        found = (thread, *(self._find(above, most - 1)[:_ANCESTORS] if above > 1 else ()))
        self._known[thread] = found
        return found


def _above(thread: int) -> int:
    """From `status`. Reading `stat` waits for an exec, which may be waiting for this mount."""
    try:
        with opened(f"/proc/{thread}/status", os.O_RDONLY) as fd:
            match = _IDS.search(os.read(fd, 512))
    except OSError:
        return 0
    if not match:
        return 0
    process = int(match[1])
    return process if process != thread else int(match[2])
