"""Shaped links for real TCP, inside one network namespace.

Each link is an address behind a TUN device. A packet sent to it comes back later with its two addresses swapped, which
leaves its checksums right. So a laptop that calls its link's address reaches the server on this same host.
"""

import fcntl
import heapq
import itertools
import os
import select
import struct
import subprocess
import time
from collections.abc import Sequence
from typing import NoReturn

from roamfs.experiments.engine.scenario import Shape

DEVICE = "/dev/net/tun"
PORT = 7700
_NAME = "mirror"
_NETWORK = "10.99.0"
_TUNSETIFF = 0x400454CA
_IFF_TUN = 0x1
_IFF_NO_PI = 0x1000
_FIRST_LINK = 2
_TCP = 6
_LONGEST_QUEUE_S = 0.5


def address_of(link: int) -> str:
    return f"{_NETWORK}.{_FIRST_LINK + link}"


def open_device() -> int:
    tun = os.open(DEVICE, os.O_RDWR)
    fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", _NAME.encode(), _IFF_TUN | _IFF_NO_PI))
    for words in ("link set lo up", f"address add {_NETWORK}.1/24 dev {_NAME}", f"link set {_NAME} up"):
        subprocess.run(["ip", *words.split()], check=True)
    return tun


def reflect(tun: int, shapes: Sequence[Shape]) -> NoReturn:
    due = list[tuple[float, int, bytes]]()
    order = itertools.count()
    free_at_s: dict[tuple[int, bool], float] = {}
    while True:
        while due and due[0][0] <= time.monotonic():
            os.write(tun, heapq.heappop(due)[2])
        if not select.select([tun], [], [], max(due[0][0] - time.monotonic(), 0) if due else None)[0]:
            continue
        packet = os.read(tun, 1 << 16)
        now_s = time.monotonic()
        if packet[0] != 0x45 or packet[9] != _TCP or not 0 <= (link := packet[19] - _FIRST_LINK) < len(shapes):
            continue
        shape = shapes[link]
        medium = link, shape.half_duplex or int.from_bytes(packet[22:24]) == PORT
        start_s = max(free_at_s.get(medium, 0), now_s)
        if start_s - now_s < _LONGEST_QUEUE_S:
            free_at_s[medium] = start_s + len(packet) / shape.rate_bytes_per_s
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            heapq.heappush(due, (free_at_s[medium] + shape.round_trip_s / 2, next(order), swapped))
