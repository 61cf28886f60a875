"""What the long-running commands share: the event loop and the signals."""

import asyncio
import gc
import sys
from collections.abc import Coroutine
from typing import Any

import uvloop

from roamfs.actors.runtime.descriptor_limit import raise_descriptor_limit
from roamfs.ops.daemons import allocator, signals


def tune() -> None:
    raise_descriptor_limit()
    allocator.tune()
    sys.setswitchinterval(0.0005)  # the loop gives way at every system call, and must get its turn back soon
    gc.set_threshold(20_000)


def run(main: Coroutine[Any, Any, None]) -> None:
    tune()

    async def with_trimming() -> None:
        trimming = asyncio.create_task(allocator.trim_when_quiet())
        try:
            await main
        finally:
            trimming.cancel()

    uvloop.run(with_trimming())


def stop_requested() -> asyncio.Future[Any]:
    loop = asyncio.get_running_loop()
    requested: asyncio.Future[None] = loop.create_future()
    for number in signals.stop_signals():
        loop.add_signal_handler(number, lambda: None if requested.done() else requested.set_result(None))
    return requested
