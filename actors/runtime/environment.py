"""What an actor may know of the world. It is handed in, so the same classes run under virtual time."""

import asyncio
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from roamfs.actors.runtime import sleep_watch
from roamfs.actors.runtime.power_supply import PowerSupply
from roamfs.storage.devices.medium import Medium
from roamfs.storage.io.disk import Disk


class Clock:
    """Waits and timers belong to the running event loop, so a loop with virtual time governs them all."""

    def monotonic(self) -> float:
        return time.monotonic()  # uvloop's own clock counts whole milliseconds

    def now_ns(self) -> int:
        return time.time_ns()

    async def next_wake(self) -> None:
        """Returns when the machine comes out of a suspend."""
        await sleep_watch.next_wake()


@dataclass(frozen=True)
class Environment:
    clock: Clock = field(default_factory=Clock)
    disk: Disk = field(default_factory=Disk)
    # Credentials come from it, so only a simulation may seed it.
    rng: random.Random = field(default_factory=random.SystemRandom)
    supply: PowerSupply = field(default_factory=PowerSupply)
    medium_at: Callable[[Path], Medium] = Medium


class LoopClock(Clock):
    """Tells the event loop's time, for loops whose time is virtual."""

    def __init__(self, start_ns: int = 0) -> None:
        self._start_ns = start_ns
        self._woken = asyncio.Event()

    def skip(self, ns: int) -> None:
        """Set the date forward, without the wait."""
        self._start_ns += ns

    def wake(self) -> None:
        self._woken.set()
        self._woken.clear()

    async def next_wake(self) -> None:
        await self._woken.wait()

    def monotonic(self) -> float:
        return asyncio.get_running_loop().time()

    def now_ns(self) -> int:
        return self._start_ns + round(self.monotonic() * 1e9)
