"""Serves programs that open a file, note its size, and only then try a `flock`, as HDF5 does.

On one disk those steps are microseconds apart. Here the last takes a round trip, in which another laptop may finish a
new version, and HDF5 would call the file truncated. So after such a lock, the file's next open takes the lease.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable

from roamfs.actors.client.locks.leases import Leases
from roamfs.storage.lru import Lru

_FILES_REMEMBERED = 512
_LONGEST_WAIT_S = 2
_SAME_TRY_S = 1  # from an open to its lock


class EarlyLeases:
    def __init__(self, leases: Leases, wait_s: float, now: Callable[[], float]) -> None:
        self._leases = leases
        self._wait_s = min(wait_s, _LONGEST_WAIT_S)
        self._now = now
        self._tried: Lru[int, bool] = Lru(_FILES_REMEMBERED)  # since their last open
        self._busy_at_s: Lru[int, float] = Lru(_FILES_REMEMBERED)

    def note_try(self, node: int) -> bool:
        """Whether another laptop held the file when it was opened, a moment ago."""
        self._tried.put(node, True)
        return self._now() - (self._busy_at_s.pop(node) or -math.inf) < _SAME_TRY_S

    async def before_open(self, node: int, *, may_write: bool) -> None:
        if not self._tried.pop(node) or not self._wait_s:
            return
        self._busy_at_s.pop(node)
        leases = self._leases
        with contextlib.suppress(OSError):  # the lock will find the same, and report it
            lease = leases.use(node)
            try:
                async with asyncio.timeout(self._wait_s):
                    await leases.take(lease, is_exclusive=may_write, waits=False)
            finally:
                if not leases.covers(lease, is_exclusive=may_write):
                    self._busy_at_s.put(node, self._now())
                leases.done_with(lease)
