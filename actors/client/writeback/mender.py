"""Sends the server good copies of the chunks that it has found damaged, where this laptop holds them."""

import asyncio
from typing import NoReturn

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.writeback.uploader import STORE_TIMEOUT_S
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import FETCH_CHUNKS, ListDamaged, Mend
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged
from roamfs.storage.logs import get_logger

_RETRY_S = 10

log = get_logger()


class Mender:
    def __init__(self, reader: ChunkReader, link: LinkState, server: ActorRef) -> None:
        self._reader = reader
        self._link = link
        self._server = server
        self._heard = -1, 0  # a connection, and the server's mark of damage on it
        self._changed = Signal()

    def hear(self, mark: int) -> None:
        if self._heard != (self._link.generation, mark):
            self._heard = self._link.generation, mark
            self._changed.fire()

    async def run(self) -> NoReturn:
        answered = self._heard
        while True:
            await self._changed.until(lambda: self._heard != answered)  # noqa: B023 - used at once
            heard = self._heard
            generation, mark = heard
            try:
                if mark and generation == self._link.generation:
                    await self._send_all(generation)
                answered = heard
            except OSError:
                await asyncio.sleep(_RETRY_S if generation == self._link.generation else 0)

    async def _send_all(self, generation: int) -> None:
        after = b""
        sent = 0
        while page := await call(self._server, ListDamaged(after), Priority.STORE_ATTR, generation=generation):
            if page[-1] <= after:
                raise Damaged("the server's listing does not advance")
            for start in range(0, len(page), FETCH_CHUNKS):
                sent += await self._send(page[start : start + FETCH_CHUNKS], generation)
            after = page[-1]
        if sent:
            log.info("sent the server good copies of damaged data", chunks=sent)

    async def _send(self, wanted: list[bytes], generation: int) -> int:
        held = await self._reader.read_local(wanted, strictly=True)
        if held:
            request = Mend({chunk: memoryview(chunks.compress(data)) for chunk, data in held.items()})
            await call(self._server, request, Priority.STORE_FAST, generation=generation, timeout_s=STORE_TIMEOUT_S)
        return len(held)
