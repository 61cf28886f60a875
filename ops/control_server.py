"""A running mount's end of the control socket."""

import asyncio
import contextlib
import json
import os
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import msgspec

from roamfs.actors.client import Client
from roamfs.fuse_frontend.session import Session
from roamfs.ops.control import socket_path
from roamfs.ops.held_locks import HeldLocks
from roamfs.storage.errors import Invalid, describe

_STALLED_S = 10
_MOVING_BYTES = 4096  # more than probes and polls come to in that time


class ControlServer:
    def __init__(self, client: Client) -> None:
        self.session: Session | None = None
        self._client, self._locks = client, HeldLocks(client)
        self._last_status: asyncio.Future[object] = asyncio.get_running_loop().create_future()
        self._callers: set[asyncio.Task[Any]] = set()

    @contextlib.asynccontextmanager
    async def listening(self, state: Path) -> AsyncIterator[None]:
        with socket_path(state) as path:
            server = await asyncio.start_unix_server(self._attend, path)
            Path(path).chmod(0o600)
        try:
            yield
        finally:
            server.close()
            self._last_status.set_result(msgspec.to_builtins(self._client.status()))
            if self._callers:
                await asyncio.wait(self._callers, timeout=0.1)
            for caller in self._callers:
                caller.cancel()

    async def drain(self, most_s: float | None = None) -> None:
        """Send what is waiting, for as long as there is a link and something is moving over it."""
        syncing = asyncio.create_task(self._client.sync())
        try:
            async with asyncio.timeout(most_s):
                moved_bytes = _MOVING_BYTES
                while not syncing.done() and moved_bytes >= _MOVING_BYTES:
                    before_bytes = self._client.status().sent_bytes
                    await asyncio.wait([syncing], timeout=_STALLED_S)
                    moved_bytes = self._client.status().sent_bytes - before_bytes
        except TimeoutError:
            pass
        finally:
            syncing.cancel()
            await asyncio.gather(syncing, return_exceptions=True)

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Reads ahead, so that work stops when the command that asked for it has gone."""
        caller = asyncio.current_task()
        assert caller
        self._callers.add(caller)
        answering: asyncio.Task[None] | None = None
        try:
            while line := await reader.readline():
                if answering:
                    await answering
                answering = asyncio.create_task(self._answer(line, writer))
        except (OSError, ValueError, asyncio.CancelledError):
            pass
        finally:
            if answering:
                answering.cancel()
            writer.close()
            with contextlib.suppress(asyncio.CancelledError):
                await self._locks.release_all(writer)
            self._callers.discard(caller)

    async def _answer(self, line: bytes, writer: asyncio.StreamWriter) -> None:
        try:
            answer = {"result": await self._run(json.loads(line), writer)}
        except ValueError:
            answer = {"error": "the request is not JSON", "errno": None}
        except OSError as error:
            answer = {"error": describe(error), "errno": error.errno}
        if not writer.is_closing():
            writer.write(json.dumps(answer).encode() + b"\n")

    async def _run(self, request: object, caller: object) -> object:
        client = self._client
        match request:
            case {"command": "status"}:
                return msgspec.to_builtins(client.status())
            case {"command": "sync", "timeout_s": None | float() as timeout_s}:
                await client.sync(timeout_s)
                await self._mounted().catch_kernel_up()
                return {"being_written": [os.fsdecode(path) for path in client.being_written()]}
            case {"command": "drain", "timeout_s": None | float() as timeout_s}:
                await self.drain(timeout_s)
            case {"command": "conflicts", "clear": bool(clear)}:
                found = client.conflicts()
                if clear:
                    await client.clear_conflicts()
                return [
                    {
                        "path": os.fsdecode(c.path),
                        "copy": c.copy and os.fsdecode(c.copy),
                        "kind": c.kind,
                        "reason": c.reason,
                    }
                    for c in found
                ]
            case {"command": "share", "path": str(path), "shared": None | bool() as shared}:
                await client.tree.set_sharing((await client.stat(path)).node, shared)
            case {"command": "lock", "path": str(path), "timeout_s": None | float() as timeout_s}:
                return await self._locks.take(caller, path, timeout_s, self._mounted())
            case {"command": "lock_lost", "number": int(number)}:
                await self._locks.lost(number)
            case {"command": "unlock", "number": int(number)}:
                await self._locks.release(number)
            case {"command": "last_status"}:
                return await asyncio.shield(self._last_status)
            case _:
                raise Invalid("the running mount does not know this command; unmount it and mount it with this roamfs")
        return None

    def _mounted(self) -> Session:
        if self.session is None:
            raise Invalid("the mount is still starting; try again")
        return self.session
