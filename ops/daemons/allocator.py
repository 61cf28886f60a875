"""Tunes glibc's allocator for moving megabytes, and has it give memory back once the work is over.

Left alone it maps and unmaps every large buffer, and the page faults cost more than hashing the data.
"""

import asyncio
import ctypes
import time
from typing import NoReturn

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_MIB = 1 << 20
_POLL_S = 5
_QUIET_CPU_S = 0.05
_libc = ctypes.CDLL(None)


def tune() -> None:
    if hasattr(_libc, "mallopt"):
        for setting, value in ((_M_TRIM_THRESHOLD, 64 * _MIB), (_M_MMAP_THRESHOLD, 16 * _MIB), (_M_ARENA_MAX, 1)):
            _libc.mallopt(setting, value)


async def trim_when_quiet() -> NoReturn:
    trims_owed = 0
    while True:
        before_s = time.process_time()
        await asyncio.sleep(_POLL_S)
        if time.process_time() - before_s > _QUIET_CPU_S:
            trims_owed = 4  # caches in memory are dropped a little after the work ends
        elif trims_owed and hasattr(_libc, "malloc_trim"):
            trims_owed -= 1
            _libc.malloc_trim(0)
