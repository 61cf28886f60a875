"""Ways of waiting: for a condition, longer after each failure, and for several things at once."""

import asyncio
import math
import operator
import random
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


class Signal:
    """Fired whenever some state changes, so that waiters can look at it again."""

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []
        self._listeners: list[Callable[[], None]] = []

    def listen(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    def stop_telling(self, listener: Callable[[], None]) -> None:
        self._listeners = [other for other in self._listeners if other != listener]

    def fire(self) -> None:
        for listener in self._listeners:
            listener()
        if self._waiters:
            waiters = self._waiters
            self._waiters = []
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_result(None)

    async def next(self, timeout_s: float) -> None:
        """Wait until it is fired, or for that long."""
        has_fired = iter([False, True])
        await self.until(lambda: next(has_fired), timeout_s)

    async def until(self, holds: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Whether the condition came to hold in time."""
        if holds():
            return True
        loop = asyncio.get_running_loop()
        expired = False

        def expire() -> None:
            nonlocal expired
            expired = True
            if not waiter.done():
                waiter.set_result(None)

        timer = None if timeout_s is None else loop.call_later(timeout_s, expire)
        try:
            while not expired:
                waiter: asyncio.Future[None] = loop.create_future()
                self._waiters.append(waiter)
                await waiter
                if holds():
                    return True
            return False
        finally:
            if timer:
                timer.cancel()
            if waiter in self._waiters:
                self._waiters.remove(waiter)


class Bell:
    """Wakes one task, which waits again and again. It is an `asyncio.Event` that clears itself, at less cost."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._rung: asyncio.Future[None] = self._loop.create_future()

    def ring(self) -> None:
        if not self._rung.done():
            self._rung.set_result(None)

    async def wait(self) -> None:
        """Returns at once if it has been rung since the last wait ended."""
        try:
            await self._rung
        finally:
            self._rung = self._loop.create_future()


class Alarm:
    """A timer that is mostly called off, or set again, before it rings.

    Making and cancelling one of the loop's timers is dear. So this leaves it running, and looks again when it ends.
    """

    def __init__(self, ring: Callable[[], None]) -> None:
        self._due_s: float | None = None  # by the loop's clock
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due_s = math.inf

    @property
    def is_set(self) -> bool:
        return self._due_s is not None

    def set(self, wait_s: float) -> None:
        self._due_s = self._loop.time() + wait_s
        if self._due_s < self._timer_due_s:
            self._start_timer(self._due_s)

    def call_off(self) -> None:
        self._due_s = None

    def close(self) -> None:
        self.call_off()
        self._stop_timer()

    def _start_timer(self, due_s: float) -> None:
        self._stop_timer()
        self._timer = self._loop.call_at(due_s, self._look)
        self._timer_due_s = due_s

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._timer_due_s = math.inf

    def _look(self) -> None:
        ended_s = self._timer_due_s
        self._timer = None
        self._timer_due_s = math.inf
        if self._due_s is None:
            return
        if self._due_s > ended_s:
            self._start_timer(self._due_s)
        else:
            self._due_s = None
            self._ring()


class Backoff:
    def __init__(self, rng: random.Random, first_s: float, longest_s: float) -> None:
        self._rng = rng
        self._first_s = first_s
        self._longest_s = longest_s
        self._next_s = first_s

    def reset(self) -> None:
        self._next_s = self._first_s

    def next_s(self) -> float:
        """Jittered, so that laptops that lost the same server do not return in step."""
        wait_s = self._next_s
        self._next_s = min(2 * self._next_s, self._longest_s)
        return wait_s * self._rng.uniform(0.5, 1)


class SideTasks:
    """Work that must not outlive its owner, and whose outcome may never be asked for. Only a bug is reported."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}

    def start(self, work: Coroutine[Any, Any, Item]) -> asyncio.Task[Item]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._forget)
        return task

    async def end(self) -> None:
        await cancel_all(self._running)

    def _forget(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, OSError):
            task.get_loop().call_exception_handler({"message": "work on the side crashed", "exception": error})


async def cancel_all(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel them and wait for them. How they end no longer matters, even if this is cancelled too."""
    ending = list(tasks)
    for task in ending:
        task.cancel()
        task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
    if ending:
        await asyncio.wait(ending)


async def run_all(*works: Coroutine[Any, Any, object]) -> None:
    """Run all of them. The first failure ends the rest. Unlike in a task group, it never hides a cancellation."""
    if not works:
        return
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        await cancel_all(tasks)
    for task in tasks:
        if task in done:
            task.result()


async def map_bounded(work: Callable[[Item], Awaitable[object]], items: Iterable[Item], at_once: int) -> None:
    """`run_all`, a few at a time. An item is taken only when its turn comes."""

    async def take_turns() -> None:
        for item in waiting:
            await work(item)

    waiting = iter(items)
    await run_all(*(take_turns() for _ in range(min(at_once, operator.length_hint(items, at_once)))))
