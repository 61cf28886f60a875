"""Takes a client's notices for as long as it is mounted, and hands them to the desktop and the hook."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NoReturn

from roamfs.actors.client import Client, Options
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.ops.alerts import desktop, hook
from roamfs.ops.alerts.throttle import Throttle

_LAST_DELIVERY_S = 3


@contextlib.asynccontextmanager
async def alerting(client: Client, point: Path, options: Options) -> AsyncIterator[None]:
    async def pass_on() -> NoReturn:
        while True:
            notices = await client.notices()
            for throttle in throttles:
                throttle.add(notices)

    throttles = []
    if options.notify:
        throttles.append(Throttle(functools.partial(desktop.notify, point), burst=3, interval_s=30))
    if options.on_conflict:
        throttles.append(Throttle(functools.partial(hook.run, options.on_conflict, point), burst=10, interval_s=10))
    tasks = SideTasks()
    tasks.start(pass_on())
    for throttle in throttles:
        tasks.start(throttle.run())
    try:
        yield
        await asyncio.gather(*(throttle.flush(_LAST_DELIVERY_S) for throttle in throttles))
    finally:
        await tasks.end()
