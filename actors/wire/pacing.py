"""How many bytes may be in flight. Plain arithmetic: time is passed in.

Bytes already in a socket or a router cannot be overtaken, so priorities mean something only while those
queues are short. The window is steered to keep `TARGET_QUEUE_S` of queue: enough to keep the link busy, and
all that an urgent call waits behind.

The queue is the one-way delay over the least seen lately. The two clocks' offset cancels out, and a queue in
the other direction is not mistaken for ours. Now and again we let our own queue drain and send one frame as
a probe. That relearns a path which has changed, and shows whether a queue that will not go is someone else's.
If it is, shrinking would only hand them the link, so the window opens and TCP competes on equal terms.
"""

import math
from collections import deque

from msgspec import Struct

from roamfs.storage.limits import KIB, MIB

TARGET_QUEUE_S = 0.020
_YIELDING_QUEUE_S = 0.008
SMALLEST_FRAME_BYTES = KIB
LARGEST_FRAME_BYTES = MIB
SMALLEST_WINDOW_BYTES = 2 * KIB
_FIRST_WINDOW_BYTES = 24 * KIB
_LARGEST_WINDOW_BYTES = 16 * MIB
_CROWDED_WINDOW_BYTES = 256  # less than a frame, so frames are spaced out
_MEMORY_S = 10
_COMPETING_MEMORY_S = 30
_FOREIGN_QUEUE_S = 2.5 * TARGET_QUEUE_S
_PROBE_BYTES = 64  # so that even on the slowest link its own bytes do not look like a queue
_PACE = 1.15
_TIMER_SLACK_S = 0.004
_FRAME_COST_BYTES = 1300
_SLOWEST_FRAME_S = 0.12
_SHORTEST_SILENCE_S = 3
_LONGEST_USUAL_SILENCE_S = 4.25
_SUSPICION_S = 0.3
_COMPETE_FOR_S = 8


class _Sent(Struct, frozen=True, gc=False):
    at_s: float
    size_bytes: int
    window_bytes: float
    filled_window: bool
    is_probe: bool


class _RecentLeast:
    def __init__(self) -> None:
        self.value = math.inf
        self._since_aged = math.inf

    def add(self, sample: float) -> None:
        if sample < self._since_aged:
            self._since_aged = sample
            self.value = min(self.value, sample)

    def age(self) -> None:
        self.value = self._since_aged
        self._since_aged = math.inf


class Pacer:
    def __init__(self, most_bytes_per_s: int | None = None) -> None:
        self.window_bytes: float = _FIRST_WINDOW_BYTES
        self.in_flight_bytes = 0
        self.sent_count = 0
        self.acknowledged = 0
        self.delivered_bytes = 0
        self.round_trip_s = 0.0
        self.is_competing = False
        self.peer_is_sending = False  # bulk, so a queue on a shared medium may be its own
        self.is_yielding = False  # to foreground data in the other direction, if the two share a medium
        self.free_at_s = 0.0  # when more may go
        self._most_bytes_per_s = most_bytes_per_s or math.inf
        self._in_flight: deque[_Sent] = deque()
        self._delay = _RecentLeast()
        self._round_trip = _RecentLeast()
        self._target_s = TARGET_QUEUE_S
        self._queue_s = 0.0
        self._foreign_queue_s = 0.0
        self._unyielded_bytes = 0.0
        self._lately_s = 0.0  # the round trip, queues and all
        self._aged_at_s = math.inf
        self._probe_at_s = math.inf
        self._drain_to_bytes: float | None = None

    @property
    def rate_bytes_per_s(self) -> float:
        queue_s = max(self._queue_s, TARGET_QUEUE_S) if self.is_competing else TARGET_QUEUE_S
        return min(self.window_bytes / (self.round_trip_s + queue_s), self._most_bytes_per_s)

    @property
    def silence_s(self) -> float:
        """How long the peer may be silent before it counts as gone.

        Never less than a Wi-Fi handover or three of TCP's retransmissions take. Queues may stretch it as far as still
        lets a miss fail within 5 s; only a path that is itself longer stretches it further.
        """
        longest_s = max(_LONGEST_USUAL_SILENCE_S, 4 * self.round_trip_s)
        return min(max(6 * self._lately_s, _SHORTEST_SILENCE_S), longest_s) if self._lately_s else longest_s

    def set_yielding(self, is_yielding: bool, peer_bytes_per_s: int) -> None:
        """A window that was pressed right down shares a medium with the peer, and takes over the peer's rate."""
        if is_yielding and not self.is_yielding:
            self._unyielded_bytes = self.window_bytes
        elif self.is_yielding and not is_yielding and self.window_bytes < self._unyielded_bytes / 4:
            self._set_window(max(self._unyielded_bytes, peer_bytes_per_s * (self.round_trip_s + TARGET_QUEUE_S)))
        self.is_yielding = is_yielding
        self._target_s = _YIELDING_QUEUE_S if is_yielding else TARGET_QUEUE_S

    def allowance_bytes(self, now_s: float) -> int:
        """How much bulk the next packet may carry."""
        if now_s < self.free_at_s:
            return 0
        if self._drain_to_bytes is not None:
            return _PROBE_BYTES if self.in_flight_bytes <= self._drain_to_bytes else 0
        if self.in_flight_bytes >= self.window_bytes:
            return 0
        frame_bytes = min(
            self.window_bytes / (3 if 0 < self.round_trip_s <= _TIMER_SLACK_S else 8),
            self.rate_bytes_per_s * self._target_s / 2,
            LARGEST_FRAME_BYTES,
        )
        return max(int(frame_bytes), SMALLEST_FRAME_BYTES)

    def sent(self, size_bytes: int, now_s: float) -> None:
        is_probe = self._drain_to_bytes is not None and self.in_flight_bytes <= self._drain_to_bytes
        is_telling = is_probe and not self._drain_to_bytes
        if is_probe and not is_telling:  # else nothing follows it until it is acknowledged
            self._drain_to_bytes = None
        # Spread out: a window sent in a clump queues behind itself, on a link that is idle in between.
        # On a path shorter than a timer can measure, that would only slow us down. But there, clumps that take
        # turns on a shared medium hide each other's queue.
        path_s = self._lately_s if self.peer_is_sending else self.round_trip_s
        pace = _PACE * self.window_bytes / self._lately_s if path_s > _TIMER_SLACK_S else math.inf
        self.free_at_s = max(self.free_at_s, now_s - _TIMER_SLACK_S) + size_bytes / min(pace, self._most_bytes_per_s)
        self.sent_count += 1
        self.in_flight_bytes += size_bytes
        filled = 2 * self.in_flight_bytes >= self.window_bytes
        self._in_flight.append(
            _Sent(
                at_s=now_s,
                size_bytes=size_bytes,
                window_bytes=self.window_bytes,
                filled_window=filled,
                is_probe=is_telling,
            )
        )

    def acknowledge(self, count: int, arrival_s: float, now_s: float) -> None:
        """The peer has had `count` packets, the last at `arrival_s` by its own clock."""
        size_bytes = 0
        has_probe = False
        for _ in range(count - self.acknowledged):
            last = self._in_flight.popleft()
            size_bytes += last.size_bytes
            has_probe |= last.is_probe
        self.acknowledged = count
        self.in_flight_bytes -= size_bytes
        self.delivered_bytes += size_bytes

        self._forget(now_s)
        self._delay.add(arrival_s - last.at_s)
        self._round_trip.add(now_s - last.at_s)
        self.round_trip_s = self._round_trip.value
        self._queue_s = arrival_s - last.at_s - self._delay.value
        self._lately_s += (now_s - last.at_s - self._lately_s) * (0.125 if self._lately_s else 1)
        if not last.is_probe and not self.is_yielding:
            # On a slow link even the smallest frame takes longer than the target, and that is no queue.
            self._queue_s = max(self._queue_s - min(_FRAME_COST_BYTES / self.rate_bytes_per_s, _SLOWEST_FRAME_S), 0)
        self._watch_for_others(has_probe, now_s)
        if self.is_competing:
            self._compete(last, size_bytes)
        else:
            self._steer(last, size_bytes)

    def _forget(self, now_s: float) -> None:
        self._aged_at_s = min(self._aged_at_s, now_s)
        if now_s - self._aged_at_s >= (_COMPETING_MEMORY_S if self.is_competing else _MEMORY_S):
            self._delay.age()
            self._round_trip.age()
            self._aged_at_s = now_s
            if self._drain_to_bytes is None and not self.is_competing:
                self._drain_to_bytes = 1 + 0.7 * self.rate_bytes_per_s * self.round_trip_s

    def _watch_for_others(self, has_probe: bool, now_s: float) -> None:
        is_long = self._queue_s > _FOREIGN_QUEUE_S and (self.is_competing or not self.peer_is_sending)
        if has_probe:
            self.is_competing = is_long
            self._foreign_queue_s = max(self._queue_s, 0.8 * self._foreign_queue_s) if is_long else 0
            self._probe_at_s = now_s + _COMPETE_FOR_S + 8 * self._queue_s if is_long else math.inf
            self._drain_to_bytes = None
            if is_long:
                self._set_window(max(self.window_bytes, _FIRST_WINDOW_BYTES * 2))
        elif not is_long and not self.is_competing:
            self._probe_at_s = math.inf
        elif self._probe_at_s == math.inf:
            self._probe_at_s = now_s + _SUSPICION_S + 3 * self.round_trip_s
        if now_s >= self._probe_at_s:
            self._drain_to_bytes = 0
            self._probe_at_s = now_s + _MEMORY_S

    def _compete(self, packet: _Sent, size_bytes: int) -> None:
        """Grow until TCP is what holds us back. From there on, more would only wait in our own socket."""
        goal_s = 2.2 * self._foreign_queue_s + _FOREIGN_QUEUE_S
        if self._queue_s > goal_s:
            self._set_window(self.window_bytes - size_bytes / 2)
        elif packet.filled_window:
            self._set_window(self.window_bytes + size_bytes / 2)

    def _steer(self, packet: _Sent, size_bytes: int) -> None:
        # What the window of that time should have been. Judging it, not today's, keeps the loop stable.
        target_s = self._target_s
        queue_s = self._queue_s
        factor = (self.round_trip_s + target_s) / (self.round_trip_s + max(queue_s, target_s / 8))
        if queue_s < target_s / 2:
            factor = max(factor, 2.5 - 3 * queue_s / target_s)  # on a long path the ratio alone is too timid
        elif self.is_yielding and queue_s > 1.3 * target_s:
            factor = min(factor, 0.5)
        if factor > 1 and not packet.filled_window:
            return
        goal = packet.window_bytes * min(max(factor, 0.25), 2.5)
        if (goal > self.window_bytes) == (factor > 1):
            self._set_window(self.window_bytes + (goal - self.window_bytes) * min(1, size_bytes / self.window_bytes))

    def _set_window(self, size_bytes: float) -> None:
        least_bytes = SMALLEST_WINDOW_BYTES
        if self.is_yielding:  # on a slow shared medium even the smallest window would take half of it
            frame_s = SMALLEST_FRAME_BYTES * (self.round_trip_s + TARGET_QUEUE_S) / self._unyielded_bytes
            # Its two frames are spread over the round trip, so one waits for the other only on the slowest links.
            one_frame_s = frame_s + _TIMER_SLACK_S
            overlapping_s = 3 * frame_s - self.round_trip_s
            own_s = min(max(one_frame_s, overlapping_s), 2 * frame_s)
            is_crowded = self._queue_s > TARGET_QUEUE_S + own_s
            least_bytes = _CROWDED_WINDOW_BYTES if is_crowded else min(least_bytes, round(self.window_bytes))
        self.window_bytes = min(max(size_bytes, least_bytes), _LARGEST_WINDOW_BYTES)
