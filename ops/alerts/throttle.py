"""Delivers notices singly while they are few, and together when they are many. It is a token bucket."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn

from roamfs.actors.client import Notice
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits

Deliver = Callable[[Sequence[Notice]], Awaitable[None]]


class Throttle:
    """One delivery runs at a time. There are at most `burst` in a row, and after that one each `interval_s`."""

    def __init__(self, deliver: Deliver, burst: int, interval_s: float) -> None:
        self._deliver = deliver
        self._burst = burst
        self._interval_s = interval_s
        self._now = asyncio.get_running_loop().time
        self._tokens = float(burst)
        self._filled_s = self._now()
        self._waiting: list[Notice] = []
        self._is_busy = False
        self._is_ending = False
        self._changed = Signal()

    def add(self, notices: Sequence[Notice]) -> None:
        self._waiting += notices[: limits.LISTED_CONFLICTS - len(self._waiting)]
        self._changed.fire()

    async def run(self) -> NoReturn:
        while True:
            await self._changed.until(lambda: self._waiting)
            self._refill()
            if self._tokens < 1:
                await self._changed.until(lambda: self._is_ending, (1 - self._tokens) * self._interval_s)
                self._refill()
            taken = 1 if len(self._waiting) <= self._tokens and not self._is_ending else len(self._waiting)
            notices = self._waiting[:taken]
            del self._waiting[:taken]
            self._tokens -= 1
            self._is_busy = True
            await self._deliver(notices)
            self._is_busy = False
            self._changed.fire()

    async def flush(self, timeout_s: float) -> None:
        """At the end: deliver all that waits, in one go."""
        self._is_ending = True
        self._changed.fire()
        await self._changed.until(lambda: not (self._waiting or self._is_busy), timeout_s)

    def _refill(self) -> None:
        now_s = self._now()
        self._tokens = min(self._tokens + (now_s - self._filled_s) / self._interval_s, self._burst)
        self._filled_s = now_s
