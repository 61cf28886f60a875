"""Work that several callers may wait for, and that is done once."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from roamfs.actors.runtime.waiting import cancel_all

Key = TypeVar("Key", bound=Hashable)


class SingleFlight(Generic[Key]):
    def __init__(self) -> None:
        self._running: dict[Key, asyncio.Task[None]] = {}

    async def share(self, key: Key, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            if self._running.get(key) is task:
                del self._running[key]
            if not task.cancelled():
                task.exception()  # everyone who waited for it may have given up

        if key not in self._running or self._running[key].done():
            self._running[key] = asyncio.create_task(work())
            self._running[key].add_done_callback(finished)
        await asyncio.shield(self._running[key])

    async def cancel(self) -> None:
        await cancel_all(self._running.values())
