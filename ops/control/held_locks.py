"""The locks that a mount holds for `roamfs lock` commands."""

import asyncio
import contextlib
import itertools
from dataclasses import dataclass

from roamfs.actors.client import Client, Lease
from roamfs.fuse_frontend.session import FuseSession
from roamfs.storage.errors import Invalid


@dataclass
class _Held:
    lease: Lease
    exit: contextlib.AsyncExitStack
    owner: object


class HeldLocks:
    """No lock outlives the connection that took it. Once one is granted, the kernel has no stale data left."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._held: dict[int, _Held] = {}
        self._numbers = itertools.count(1)

    async def take(self, owner: object, path: str, timeout_s: float | None, session: FuseSession) -> int:
        async with contextlib.AsyncExitStack() as stack:
            lease = await stack.enter_async_context(self._client.lock(path, timeout_s))
            await session.catch_kernel_up()
            number = next(self._numbers)
            self._held[number] = _Held(lease, stack.pop_all(), owner)
        return number

    async def lost(self, number: int) -> None:
        await self._find(number).lease.lost()

    async def release(self, number: int) -> None:
        held = self._find(number)
        del self._held[number]
        await held.exit.aclose()

    async def release_all(self, owner: object) -> None:
        """Its command has ended without releasing them."""
        numbers = [number for number, held in self._held.items() if held.owner is owner]
        await asyncio.gather(*map(self.release, numbers), return_exceptions=True)

    def _find(self, number: int) -> _Held:
        if number not in self._held:
            raise Invalid("the lock is no longer held; run the command again")
        return self._held[number]
