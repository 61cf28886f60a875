"""Passes what is written on this laptop on to its extra devices, in the background."""

import asyncio
import contextlib
from typing import NoReturn

from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.router import Router
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import FETCH_CHUNKS
from roamfs.storage.cache.view import Changed, View

_GATHER_S = 1
_MOST_WAITING = 100_000


class Copier:
    def __init__(self, view: View, reader: ChunkReader, router: Router) -> None:
        self._view = view
        self._reader = reader
        self._router = router
        self._waiting: dict[int, None] = {}
        self._woken = Signal()
        self._copying = asyncio.Lock()

    def notice(self, changed: Changed) -> None:
        if self._router.routes and len(self._waiting) < _MOST_WAITING:
            self._waiting.update(dict.fromkeys(sorted(changed.nodes)))
            self._woken.fire()

    async def run(self) -> NoReturn:
        while True:
            await self._woken.until(lambda: self._waiting)
            await asyncio.sleep(_GATHER_S)
            await self.catch_up()

    async def catch_up(self) -> None:
        async with self._copying:
            waiting = self._waiting
            self._waiting = {}
            for node in map(self._view.peek, waiting):
                if node and node.links and node.content and self._router.routes and not self._view.is_local(node.id):
                    with contextlib.suppress(OSError):
                        wanted = (await self._reader.chunks_under(node.content))[0]
                        for start in range(0, len(wanted), FETCH_CHUNKS):
                            await self._reader.pass_on(wanted[start : start + FETCH_CHUNKS])
