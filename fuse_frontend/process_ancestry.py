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
        self._processes: dict[int, int] = {}
        self._forget_at_s = 0.0  # since ids are used again

    def of(self, thread: int) -> tuple[int, ...]:
        self._forget_if_due()
        return self._find(thread, _ANCESTORS)

    def process_of(self, thread: int) -> int:
        self._forget_if_due()
        if thread not in self._processes:
            self._processes[thread], _ = _ids_of(thread)
        return self._processes[thread]

    def _forget_if_due(self) -> None:
        if len(self._known) + len(self._processes) > _REMEMBERED or time.monotonic() > self._forget_at_s:
            self._known.clear()
            self._processes.clear()
            self._forget_at_s = time.monotonic() + _REMEMBER_S

    def _find(self, thread: int, most: int) -> tuple[int, ...]:
        if thread in self._known or not most:
            return self._known.get(thread, (thread,))
        process, parent = _ids_of(thread)
        above = process if process != thread else parent
        found = (thread, *(self._find(above, most - 1)[:_ANCESTORS] if above > 1 else ()))
        self._known[thread] = found
        return found


def _ids_of(thread: int) -> tuple[int, int]:
    """Its process and that one's parent, from `status`. Reading `stat` waits for an exec, which may wait for us."""
    try:
        with opened(f"/proc/{thread}/status", os.O_RDONLY) as fd:
            match = _IDS.search(os.read(fd, 512))
    except OSError:
        return thread, 0
    return (int(match[1]), int(match[2])) if match else (thread, 0)
