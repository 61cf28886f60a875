"""Notices that this machine has been suspended, or this process stopped.

The event loop's clock stands still in a suspend. A timer on the boot clock does not: it is due the moment the
machine wakes, and says how many of its periods were missed.
"""

import asyncio
import ctypes
import os
import struct
import time

_PERIOD_S = 3
_PERIODS_OF_A_SLEEP = 3


async def next_wake() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    loop = asyncio.get_running_loop()
    woken: asyncio.Future[None] = loop.create_future()
    timer = libc.timerfd_create(time.CLOCK_BOOTTIME, os.O_NONBLOCK | os.O_CLOEXEC)
    if timer < 0:  # a sandbox without that clock: silence is still noticed, a little later
        return await woken

    def count_periods() -> None:
        if struct.unpack("Q", os.read(timer, 8))[0] >= _PERIODS_OF_A_SLEEP and not woken.done():
            woken.set_result(None)

    try:
        libc.timerfd_settime(timer, 0, struct.pack("4l", _PERIOD_S, 0, _PERIOD_S, 0), None)
        loop.add_reader(timer, count_periods)
        return await woken
    finally:
        loop.remove_reader(timer)
        os.close(timer)
