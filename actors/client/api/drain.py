"""How long a laptop that is about to stop goes on sending."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any

_STALLED_S = 10
_MOVING_BYTES = 4096  # more than probes and polls come to in that time


async def drain(sync: Coroutine[Any, Any, None], sent_bytes: Callable[[], int], timeout_s: float | None) -> None:
    """Run `sync` for as long as data moves over the link. Failing is no error: what is left goes next time."""
    syncing = asyncio.create_task(sync)
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not syncing.done():
                    before_bytes = sent_bytes()
                    await asyncio.wait([syncing], timeout=_STALLED_S)
                    if sent_bytes() - before_bytes < _MOVING_BYTES:
                        break
    finally:
        syncing.cancel()
        await asyncio.gather(syncing, return_exceptions=True)
