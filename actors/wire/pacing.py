"""How many bytes may be in flight. Plain arithmetic: time is passed in.

Bytes already in a socket or a router cannot be overtaken, so priorities mean something only while those
queues are short. The window is steered to keep `TARGET_QUEUE_S` of queue: enough to keep the link busy, and
all that an urgent call waits behind.

The queue is the one-way delay over the least seen lately. The two clocks' offset cancels out, and a queue in
the other direction is not mistaken for ours. The least delay is forgotten in time, since paths change; so that
our own queue is not then learnt as part of the path, it is let drain now and again.
"""

import math
from collections import deque
from typing import NamedTuple

from roamfs.storage.limits import KIB, MIB

TARGET_QUEUE_S = 0.020
SMALLEST_FRAME_BYTES, LARGEST_FRAME_BYTES = KIB, 256 * KIB
_SMALLEST_WINDOW_BYTES, _FIRST_WINDOW_BYTES, _LARGEST_WINDOW_BYTES = 3 * KIB, 24 * KIB, 16 * MIB
_MEMORY_S = 10


class _Sent(NamedTuple):
    at_s: float
    size_bytes: int
    window_bytes: float
    filled_window: bool


class _RecentLeast:
    def __init__(self) -> None:
        self._older = self._newer = math.inf

    @property
    def value(self) -> float:
        return min(self._older, self._newer)

    def add(self, sample: float) -> None:
        self._newer = min(self._newer, sample)

    def age(self) -> None:
        self._older, self._newer = self._newer, math.inf


class Pacer:
    def __init__(self) -> None:
        self.window_bytes: float = _FIRST_WINDOW_BYTES
        self.in_flight_bytes = 0
        self.acknowledged = self.delivered_bytes = 0
        self.round_trip_s = 0.0
        self._in_flight: deque[_Sent] = deque()
        self._delay, self._round_trip = _RecentLeast(), _RecentLeast()
        self._forget_at_s = math.inf
        self._draining = False

    @property
    def sent_count(self) -> int:
        return self.acknowledged + len(self._in_flight)

    @property
    def rate_bytes_per_s(self) -> float:
        return self.window_bytes / (self.round_trip_s + TARGET_QUEUE_S)

    def allowance_bytes(self) -> int:
        """How much bulk the next packet may carry."""
        if self._draining:
            drained = self.in_flight_bytes <= 0.7 * self.rate_bytes_per_s * self.round_trip_s
            return SMALLEST_FRAME_BYTES if drained else 0
        if self.in_flight_bytes >= self.window_bytes:
            return 0
        frame_bytes = min(self.window_bytes / 8, self.rate_bytes_per_s * TARGET_QUEUE_S / 2, LARGEST_FRAME_BYTES)
        return max(int(frame_bytes), SMALLEST_FRAME_BYTES)

    def sent(self, size_bytes: int, now_s: float) -> None:
        if self.allowance_bytes():
            self._draining = False
        self.in_flight_bytes += size_bytes
        filled = 2 * self.in_flight_bytes >= self.window_bytes
        self._in_flight.append(_Sent(now_s, size_bytes, self.window_bytes, filled))

    def acknowledge(self, count: int, arrival_s: float, now_s: float) -> None:
        """The peer has had `count` packets, the last at `arrival_s` by its own clock."""
        packets = [self._in_flight.popleft() for _ in range(count - self.acknowledged)]
        self.acknowledged, last = count, packets[-1]
        size_bytes = sum(packet.size_bytes for packet in packets)
        self.in_flight_bytes -= size_bytes
        self.delivered_bytes += size_bytes

        if now_s >= self._forget_at_s:
            self._delay.age()
            self._round_trip.age()
            self._draining = True
        if now_s >= self._forget_at_s or self._forget_at_s == math.inf:
            self._forget_at_s = now_s + _MEMORY_S
        self._delay.add(arrival_s - last.at_s)
        self._round_trip.add(now_s - last.at_s)
        self.round_trip_s = self._round_trip.value
        self._steer(last, size_bytes, arrival_s - last.at_s - self._delay.value)

    def _steer(self, packet: _Sent, size_bytes: int, queue_s: float) -> None:
        # What the window of that time should have been. Judging it, not today's, keeps the loop stable.
        factor = (self.round_trip_s + TARGET_QUEUE_S) / (self.round_trip_s + max(queue_s, TARGET_QUEUE_S / 8))
        if queue_s < TARGET_QUEUE_S / 2:
            factor = max(factor, 2.5 - 3 * queue_s / TARGET_QUEUE_S)  # on a long path the ratio alone is too timid
        if factor > 1 and not packet.filled_window:
            return
        goal = packet.window_bytes * min(max(factor, 0.25), 2.5)
        if (goal > self.window_bytes) == (factor > 1):
            moved = self.window_bytes + (goal - self.window_bytes) * min(1, size_bytes / self.window_bytes)
            self.window_bytes = min(max(moved, _SMALLEST_WINDOW_BYTES), _LARGEST_WINDOW_BYTES)
