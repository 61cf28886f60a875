"""Tells when programs are racing through files that are all on this laptop, as a warm `grep -r` does.

There is then nothing to fetch, and learning from each open would cost more than the open.
"""

from collections.abc import Callable

from roamfs.actors.client.read.prefetch_stats import PrefetchStats

_OPENS_BEFORE_A_SWEEP = 128
_SWEEP_OPEN_S = 0.0005  # the most between its opens, on average
_SWEEP_PAUSE_S = 0.05


class SweepDetector:
    def __init__(self, stats: PrefetchStats, now: Callable[[], float], *, is_enabled: bool) -> None:
        self._stats = stats
        self._now = now
        self._is_enabled = is_enabled
        self._fetches = 0
        self._opens = 0  # since the last fetch or pause
        self._due_s = 0.0  # the sweep goes on if the next open comes by then

    def counts_open(self) -> bool:
        """Whether this open is part of a sweep."""
        now_s = self._now()
        fetches = self._stats.hits + self._stats.misses
        if fetches != self._fetches or now_s > self._due_s:
            self._fetches = fetches
            self._opens = 0
            self._due_s = now_s + _SWEEP_PAUSE_S
        self._opens += 1
        self._due_s = min(self._due_s + _SWEEP_OPEN_S, now_s + _SWEEP_PAUSE_S)
        return self._is_enabled and self._opens > _OPENS_BEFORE_A_SWEEP
