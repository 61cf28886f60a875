"""Keeps one laptop that floods the server, or never reads its answers, from taking the loop or the memory."""

import asyncio
import errno
from collections.abc import Awaitable, Callable

from roamfs.actors.runtime.actor import ActorGone
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire import messages
from roamfs.actors.wire.outbox import Outbox
from roamfs.storage import limits
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io.disk import Buffer

_MOST_UNSENT_BYTES = 48 * limits.MIB
_MOST_IN_SERVICE_BYTES = 192 * limits.MIB
_FETCHES_AT_ONCE = 4
_LOOK_AGAIN_S = 0.05
_FLOOD_CALLS = 48  # more than a mount's readahead and revalidation together
_FLOOD_PAUSE_S = 0.05
_FLOOD_PAUSE_PER_CHUNK_S = 0.004  # which still lets the largest chunks through at the rate of gigabit Ethernet
_TAKE_TURNS = {
    messages.Fetch,
    messages.Lookup,
    messages.List,
    messages.Explore,
    messages.Members,
    messages.Attach,
    messages.CheckDirectories,
    messages.ListGroups,
    messages.Lacking,
    messages.Compare,
    messages.ListConflicts,
    messages.ReadLog,
    messages.History,
    messages.Deleted,
    messages.ListPast,
    messages.ListDamaged,
}


class RateLimiter:
    def __init__(self, outbox: Outbox, ask: Callable[[messages.AnyRequest, Priority], Awaitable[object]]) -> None:
        self._ask = ask
        self._outbox = outbox
        self._in_service_bytes = 0
        self._in_line = 0
        self._decoding = asyncio.Lock()
        self._answering = asyncio.Lock()
        self._fetching = asyncio.Semaphore(_FETCHES_AT_ONCE)

    async def serve(self, body: Buffer, priority: Priority) -> Buffer:
        size_bytes = messages.decoded_bytes(body)
        if self._in_service_bytes + size_bytes > _MOST_IN_SERVICE_BYTES:
            raise RoamfsError("this laptop has too much in progress; try again", errno.ENOBUFS)
        self._in_service_bytes += size_bytes
        try:
            if size_bytes > limits.CHUNK_BYTES:
                async with self._decoding:
                    await asyncio.sleep(0)
                    request = messages.decode_request(body)
            else:
                request = messages.decode_request(body)
            if type(request) not in _TAKE_TURNS:
                return messages.encode(await self._ask(request, priority))
            return await self._in_turn(request, priority)
        except ActorGone:  # the connection is about to end, and the laptop will ask again on the next
            raise asyncio.CancelledError from None
        finally:
            self._in_service_bytes -= size_bytes

    async def _in_turn(self, request: messages.AnyRequest, priority: Priority) -> Buffer:
        self._in_line += 1
        try:
            async with self._fetching if isinstance(request, messages.Fetch) else self._answering:
                # Work that never waits would otherwise keep the loop for the whole flood.
                await asyncio.sleep(_flood_pause_s(request) if self._in_line > _FLOOD_CALLS else 0)
                while self._outbox.size_bytes > _MOST_UNSENT_BYTES:
                    await asyncio.sleep(_LOOK_AGAIN_S)
                return messages.encode(await self._ask(request, priority))
        finally:
            self._in_line -= 1


def _flood_pause_s(request: messages.AnyRequest) -> float:
    chunk_count = len(request.chunks) if isinstance(request, messages.Fetch) else 0
    return max(_FLOOD_PAUSE_S, chunk_count * _FLOOD_PAUSE_PER_CHUNK_S)
