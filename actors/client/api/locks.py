"""Lease locks on paths, as their holder sees them.

The holder gives a lease up sooner than the server does. What it changed under the lock carries the lock's
token, so if it arrives after another laptop has had the lock, the server keeps it as a conflict copy.
"""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import LOCK_HOLD_S, LOCK_LEASE_S, Lock, Renew, Unlock
from roamfs.storage.errors import RoamfsError, TimedOut

_RENEW_S = 2
_TRUSTED_S = 0.6 * LOCK_LEASE_S
_LOST = (
    "the lock was lost while the server was out of reach; what was changed under it is kept, "
    "as a conflict copy if another laptop has had the lock since"
)


class LockLost(RoamfsError):
    default_errno = errno.ENOLCK


class Lease:
    def __init__(self, keeping: asyncio.Task[None]) -> None:
        self._keeping = keeping

    @property
    def is_held(self) -> bool:
        return not self._keeping.done()

    async def lost(self) -> None:
        await asyncio.wait([self._keeping])


class Locks:
    def __init__(
        self, change_log: ChangeLog, server: ActorRef, sync: Callable[[], Awaitable[None]], env: Environment
    ) -> None:
        self._change_log = change_log
        self._server = server
        self._sync = sync
        self._env = env

    @contextlib.asynccontextmanager
    async def hold(self, path: bytes, timeout_s: float | None) -> AsyncIterator[Lease]:
        token = self._env.rng.getrandbits(62) | 1
        if timeout_s is None:
            await self._sync()  # so that others are not kept out while older changes drain
        try:
            await self._acquire(path, token, timeout_s)
            keeping = asyncio.create_task(self._keep(path, token))
            keeping.add_done_callback(
                lambda _: self._change_log.broken_fences.update({token} & self._change_log.fences.keys())
            )
            try:
                await self._sync_while_held(keeping)
                self._change_log.fences[token] = path
                try:
                    yield Lease(keeping)
                finally:
                    await self._sync_while_held(keeping)
                    if token in self._change_log.broken_fences:
                        raise LockLost(_LOST)
            finally:
                self._change_log.fences.pop(token, None)
                self._change_log.broken_fences.discard(token)
                keeping.cancel()
                await asyncio.wait([keeping])
        finally:
            with contextlib.suppress(OSError):  # it runs out by itself
                await call(self._server, Unlock(token), Priority.VALIDATE, generation=None)

    async def _acquire(self, path: bytes, token: int, timeout_s: float | None) -> None:
        now = self._env.clock.monotonic
        give_up_s = None if timeout_s is None else now() + timeout_s
        while True:
            wait_s = LOCK_HOLD_S if give_up_s is None else min(max(give_up_s - now(), 0), LOCK_HOLD_S)
            holder = await call(self._server, Lock(path, token, float(wait_s)), Priority.STORE_ATTR, generation=None)
            if holder is None:
                return
            if give_up_s is not None and now() >= give_up_s:
                raise TimedOut(f"{holder} still holds the lock after {timeout_s:g} s; try again, or wait longer")

    async def _keep(self, path: bytes, token: int) -> None:
        """Ends when the lease can no longer be trusted."""
        clock = self._env.clock
        loop = asyncio.get_running_loop()
        renewed_ns = clock.now_ns()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TRUSTED_S) as trust:
                while True:
                    await asyncio.sleep(_RENEW_S)
                    asked_s = loop.time()
                    asked_ns = clock.now_ns()
                    if asked_ns - renewed_ns > LOCK_LEASE_S * 10**9:  # the loop's clock stands still in a suspend
                        return
                    if token in self._change_log.broken_fences:
                        return
                    with contextlib.suppress(RoamfsError):
                        if not await call(self._server, Renew(path, token), Priority.VALIDATE, generation=None):
                            return
                        trust.reschedule(asked_s + _TRUSTED_S)
                        renewed_ns = asked_ns

    async def _sync_while_held(self, keeping: asyncio.Task[None]) -> None:
        while not keeping.done():
            syncing = asyncio.ensure_future(self._sync())
            try:
                await asyncio.wait([syncing, keeping], return_when=asyncio.FIRST_COMPLETED)
            finally:
                syncing.cancel()
                (error,) = await asyncio.gather(syncing, return_exceptions=True)
            if error is None and not keeping.done():
                return
            if isinstance(error, Exception) and getattr(error, "errno", None) != errno.EHOSTUNREACH:
                raise error
            await asyncio.wait([keeping], timeout=0.5)
        raise LockLost(_LOST)
