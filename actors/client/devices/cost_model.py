"""What a device's reads are likely to cost, and the energy that it is modelled to have used. Time is passed in.

A cost is in seconds. Energy counts as the time for which it would have run the laptop.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from roamfs.storage.devices.profiles import Profile
from roamfs.storage.limits import KIB

_WEIGHT = 0.1
_BULK_BYTES = 64 * KIB
_FORGET_GHOSTS_S = 5


@dataclass(frozen=True)
class Prices:
    energy_weight: float
    laptop_watts: float


@dataclass
class _Estimate:
    first_s: float
    following_s: float
    bytes_per_s: float


class CostModel:
    def __init__(
        self, profile: Profile, now: Callable[[], float], reported_asleep: Callable[[], bool | None] = lambda: None
    ) -> None:
        self.profile = profile
        self.now = now
        self.reads = 0
        self.read_bytes = 0
        self.wakes = 0
        self.reported_asleep = reported_asleep  # by the kernel, which outranks the model
        first_s = profile.first_read_s
        rate = profile.bytes_per_s
        self._estimates = {  # by whether it is asleep
            False: _Estimate(first_s, first_s / 10, rate),
            True: _Estimate(first_s + profile.wake_s, first_s + profile.wake_s, rate),
        }
        self._busy = {False: 0, True: 0}  # by whether it is writing
        self._joules = 0.0
        self._counted_to_s = 0.0
        self._idle_since_s = -math.inf
        self._ready_at_s = -math.inf
        self._ghost_s = 0.0
        self._ghost_hint_at_s = -math.inf

    @property
    def is_asleep(self) -> bool:
        """Or still waking."""
        if self.now() < self._ready_at_s and any(self._busy.values()):
            return True
        reported = None if any(self._busy.values()) else self.reported_asleep()
        return self._awake_for_s() <= 0 if reported is None else reported

    @property
    def joules(self) -> float:
        """Above what it would have used asleep."""
        self._count()
        return self._joules

    @contextlib.contextmanager
    def busy(self, *, writes: bool) -> Iterator[None]:
        self._count()
        if not any(self._busy.values()) and self.is_asleep:
            self.wakes += 1
            self._ghost_s = 0
            self._joules += self.profile.wake_joules
            self._ready_at_s = self.now() + self.profile.wake_s
        self._busy[writes] += 1
        try:
            yield
        finally:
            self._count()
            self._busy[writes] -= 1
            self._idle_since_s = self.now()

    def note_read(self, size_bytes: int, took_s: float | None, *, is_following: bool, was_asleep: bool) -> None:
        """With no time, it is only counted."""
        self.reads += 1
        self.read_bytes += size_bytes
        if took_s is None:
            return
        estimate = self._estimates[was_asleep]
        latency_s = estimate.following_s if is_following else estimate.first_s
        if size_bytes >= _BULK_BYTES and not (was_asleep and self.profile.wake_s):
            per_byte_s = max(took_s - latency_s, took_s / 10, 1e-6) / size_bytes
            estimate.bytes_per_s = 1 / ((1 - _WEIGHT) / estimate.bytes_per_s + _WEIGHT * per_byte_s)
            return
        latency_s += _WEIGHT * (max(took_s - size_bytes / estimate.bytes_per_s, 0) - latency_s)
        if is_following:
            estimate.following_s = latency_s
        else:
            estimate.first_s = latency_s

    def time_s(self, size_bytes: int, *, is_following: bool, is_asleep: bool) -> float:
        estimate = self._estimates[is_asleep]
        return (estimate.following_s if is_following else estimate.first_s) + size_bytes / estimate.bytes_per_s

    def cost_s(self, time_s: float, prices: Prices, *, is_asleep: bool) -> float:
        """Of a read that takes so long: the wait, the transfer, and staying awake for longer afterwards."""
        profile = self.profile
        after_s = self.profile.sleep_after_s or 0
        longer_s = after_s if is_asleep else after_s - max(min(self._awake_for_s(), after_s), 0)
        joules = time_s * (prices.laptop_watts + profile.read_watts - profile.sleep_watts)
        joules += longer_s * (profile.idle_watts - profile.sleep_watts) if is_asleep or not self.is_asleep else 0
        joules += profile.wake_joules * is_asleep
        return (1 - prices.energy_weight) * time_s + prices.energy_weight * joules / prices.laptop_watts

    def add_ghost_hint(self, lost_s: float, wake_cost_s: float) -> bool:
        """A ghost hint: what its being asleep has just cost. Whether it should now be woken."""
        is_fresh = self.now() - self._ghost_hint_at_s < _FORGET_GHOSTS_S
        self._ghost_s = self._ghost_s * is_fresh + lost_s
        self._ghost_hint_at_s = self.now()
        return self._ghost_s >= wake_cost_s and not any(self._busy.values())

    def _awake_for_s(self) -> float:
        if self.profile.sleep_after_s is None or any(self._busy.values()):
            return math.inf
        return self._idle_since_s + self.profile.sleep_after_s - self.now()

    def _count(self) -> None:
        profile = self.profile
        began_s = self._counted_to_s
        self._counted_to_s = self.now()
        if any(self._busy.values()):
            watts = profile.write_watts if self._busy[True] else profile.read_watts
            awake_s = self._counted_to_s - max(began_s, self._ready_at_s)  # waking is paid for already
        else:
            watts = profile.idle_watts
            awake_s = self._counted_to_s + min(self._awake_for_s(), 0) - began_s
        self._joules += max(awake_s, 0) * (watts - profile.sleep_watts)
