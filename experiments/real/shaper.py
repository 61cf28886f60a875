"""A slow link for real TCP: it passes IP packets between two TUN devices, with a rate, a delay, a queue and loss."""

import contextlib
import os
import random
import select
import time
from collections import deque
from dataclasses import dataclass
from typing import NoReturn

_LONGEST_QUEUE_S = 0.5  # about a home router's; a packet that would wait longer is dropped
_PACKET_BYTES = 2048  # more than the MTU
_PACKETS_PER_READ = 64  # so that a busy sender cannot delay the packets that are due


@dataclass(frozen=True)
class LinkShape:
    rate_bytes_per_s: float
    round_trip_s: float
    half_duplex: bool = False  # both directions share the rate, as on Wi-Fi
    loss: float = 0  # the share of packets that are dropped at random


class _Transmitter:
    """Sends one packet at a time. A half-duplex link has one for both directions."""

    def __init__(self, shape: LinkShape, rng: random.Random) -> None:
        self._shape = shape
        self._rng = rng
        self._free_at_s = 0.0

    def arrival_s(self, size_bytes: int, now_s: float) -> float | None:
        """When a packet that is sent now will arrive, or None if it is dropped."""
        start_s = max(now_s, self._free_at_s)
        if start_s - now_s > _LONGEST_QUEUE_S or self._rng.random() < self._shape.loss:
            return None
        self._free_at_s = start_s + size_bytes / self._shape.rate_bytes_per_s
        return self._free_at_s + self._shape.round_trip_s / 2


class _Direction:
    def __init__(self, source: int, destination: int, transmitter: _Transmitter) -> None:
        self.source = source
        self.in_flight: deque[tuple[float, bytes]] = deque()  # each packet with its time of arrival
        self._destination = destination
        self._transmitter = transmitter

    def accept(self) -> None:
        for _ in range(_PACKETS_PER_READ):
            try:
                packet = os.read(self.source, _PACKET_BYTES)
            except BlockingIOError:
                return
            arrival_s = self._transmitter.arrival_s(len(packet), time.monotonic())
            if arrival_s is not None:
                self.in_flight.append((arrival_s, packet))

    def deliver(self, now_s: float) -> None:
        while self.in_flight and self.in_flight[0][0] <= now_s:
            _, packet = self.in_flight.popleft()
            with contextlib.suppress(OSError):  # a device that is not up yet loses the packet
                os.write(self._destination, packet)


def forward(near: int, far: int, shape: LinkShape) -> NoReturn:
    """Runs until it is killed. `near` and `far` are non-blocking descriptors of TUN devices."""
    rng = random.Random(0)
    up = _Transmitter(shape, rng)
    down = up if shape.half_duplex else _Transmitter(shape, rng)
    directions = [_Direction(near, far, up), _Direction(far, near, down)]
    while True:
        now_s = time.monotonic()
        for direction in directions:
            direction.deliver(now_s)
        waits_s = [direction.in_flight[0][0] - now_s for direction in directions if direction.in_flight]
        readable, _, _ = select.select([near, far], [], [], min(waits_s, default=None))
        for direction in directions:
            if direction.source in readable:
                direction.accept()
