"""Saves what a laptop holds in memory."""

import asyncio

from roamfs.actors.client.devices.write_queue import Flush
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.storage.cache.name_cache import NameCache


class Checkpoint:
    def __init__(self, cache_queue: ActorRef, names: NameCache, change_log: ChangeLog) -> None:
        self.lock = asyncio.Lock()  # held by whoever saves the names
        self._cache_queue = cache_queue
        self._names = names
        self._change_log = change_log

    async def persist(self) -> None:
        """Make all that this laptop has changed, learnt and fetched so far outlast the process. Raises if it cannot."""
        async with self.lock:
            await self._cache_queue.ask(Flush())
            await self._names.save()
        await self._change_log.make_durable()
