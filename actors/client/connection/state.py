"""What the rest of a laptop knows of its connection."""

import math
from collections.abc import Callable

from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.handshake import Welcome
from roamfs.actors.wire.pacing import Pacer
from roamfs.storage.devices.profiles import Profile

_LAN_ROUND_TRIP_S = 0.01


class ForegroundWaits:
    """Entered while a program waits for the server."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._waiting = 0
        self._began_s = 0.0
        self._ended_s = -math.inf
        self._waited_s = 0.0

    @property
    def idle_s(self) -> float:
        return 0 if self._waiting else self._now() - self._ended_s

    @property
    def waited_s(self) -> float:
        return self._waited_s + (self._now() - self._began_s if self._waiting else 0)

    def __enter__(self) -> None:
        if not self._waiting:
            self._began_s = self._now()
        self._waiting += 1

    def __exit__(self, *_: object) -> None:
        self._waiting -= 1
        self._ended_s = self._now()
        self._waited_s += 0 if self._waiting else self._ended_s - self._began_s


class LinkState:
    """Only the server device changes the connection."""

    def __init__(self, now: Callable[[], float], profile: Profile) -> None:
        self.foreground_waits = ForegroundWaits(now)
        self.radio = CostModel(profile, now)
        self.changed = Signal()
        self.welcome: Welcome | None = None
        self.problem: OSError | None = None
        self.channel = Channel()
        # Promises and batch order belong to one connection. This counts up when one is lost.
        self.generation = 0
        self.invalidations_sent = 0
        self.pulls_served = 0
        self._sent_earlier_bytes = 0

    @property
    def pacer(self) -> Pacer:
        return self.channel.pacer

    @property
    def sent_bytes(self) -> int:
        return self._sent_earlier_bytes + self.pacer.delivered_bytes

    def begin(self, welcome: Welcome, channel: Channel) -> None:
        self._sent_earlier_bytes = self.sent_bytes
        self.welcome = welcome
        self.problem = None
        self.channel = channel
        self.changed.fire()

    def end(self, problem: OSError) -> None:
        self.welcome = None
        self.problem = problem
        self.generation += 1
        self.changed.fire()

    @property
    def connected(self) -> bool:
        return self.welcome is not None

    @property
    def is_lan(self) -> bool:
        return self.connected and self.pacer.round_trip_s <= _LAN_ROUND_TRIP_S

    async def next_connection(self) -> tuple[int, Welcome]:
        await self.changed.until(lambda: self.welcome)
        assert self.welcome
        return self.generation, self.welcome
