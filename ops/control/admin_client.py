"""Gives commands to a data folder's server. If none is running, one is started for as long as they take."""

import asyncio
import contextlib
import functools
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import TypeVar

import msgspec

from roamfs.actors.runtime.actor import Message, Reply
from roamfs.actors.server.placement.commands import Server
from roamfs.ops.control.mount_client import result_of, socket_path
from roamfs.ops.messages.requests import reply_type
from roamfs.storage.errors import InUse, RoamfsError, TimedOut, Unreachable
from roamfs.storage.io.folders import FolderLock
from roamfs.storage.volume.data_folder import DataFolder

Result = TypeVar("Result")
_LONGEST_ANSWER_BYTES = 64 << 20
_STARTING_S = 10
_QUICK_ANSWER_S = 90


class RunningServer:
    """The server that holds a data folder, reached over its control socket. Each command has its own connection."""

    def __init__(self, data: Path) -> None:
        self._data = data

    async def ask(self, message: Message[Reply]) -> Reply:
        """Cancelling this cancels the work."""
        timeout_s = None if getattr(message, "is_long", False) else _QUICK_ANSWER_S
        reader, writer = await self._connect()
        try:
            writer.write(json.dumps(msgspec.to_builtins(message)).encode() + b"\n")
            async with asyncio.timeout(timeout_s):
                line = await reader.readline()
        except TimeoutError:
            raise TimedOut(f"the server of {self._data} does not answer; see whether it is stopped") from None
        except OSError:
            line = b""
        finally:
            writer.close()
        if not line.endswith(b"\n"):
            raise Unreachable(f"the server of {self._data} ended before it answered; run the command again")
        reply: Reply = msgspec.convert(result_of(line), reply_type(message))
        return reply

    async def is_there(self) -> bool:
        try:
            _, writer = await self._connect()
        except Unreachable:
            return False
        writer.close()
        return True

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        try:
            with socket_path(self._data) as path:
                return await asyncio.open_unix_connection(path, limit=_LONGEST_ANSWER_BYTES)
        except PermissionError:
            raise RoamfsError(f"the server of {self._data} is another user's; run this as that user") from None
        except OSError:
            raise Unreachable(f"no server is running on {self._data}; start one with `roamfs serve`") from None


def is_in_use(folder: DataFolder) -> bool:
    return _is_held(folder.lock)


def has_shard(folder: DataFolder) -> bool:
    """On Ray, shard 0 outlives its placement actor."""
    return _is_held(folder.lock_as_shard)


def _is_held(take: Callable[[], FolderLock]) -> bool:
    try:
        take().release()
    except InUse:
        return True
    return False


async def running_server(folder: DataFolder) -> RunningServer | None:
    folder.expect_ready()
    server = RunningServer(folder.path)
    for _ in range(10 * _STARTING_S):
        if await server.is_there():
            return server
        if not is_in_use(folder) and not has_shard(folder):
            return None
        await asyncio.sleep(0.1)
    raise InUse(f"{folder.path} is in use, but its server does not answer; try again")


def administer(data: Path, work: Callable[[Server], Awaitable[Result]]) -> Result:
    async def main() -> Result:
        async with _some_server(DataFolder(data)) as server:
            return await work(server)

    return asyncio.run(main())


def ask(data: Path, message: Message[Reply]) -> Reply:
    return administer(data, lambda server: server.ask(message))


@contextlib.asynccontextmanager
async def _some_server(folder: DataFolder) -> AsyncIterator[Server]:
    """The running one, or else a temporary one that laptops do not hear of."""
    server = await running_server(folder)
    if server:
        yield server
        return
    from roamfs.actors.runtime.local_host import LocalHost
    from roamfs.actors.server.placement.cluster import Plan
    from roamfs.actors.server.placement.placement import start_server
    from roamfs.actors.wire.address import Address
    from roamfs.actors.wire.websocket import WebSocketTransport
    from roamfs.ops.control.admin_server import administering
    from roamfs.ops.terminal.logs import LogSettings

    LogSettings(level="error").apply()
    plan = Plan(folder.path, Address("127.0.0.1", 0), WebSocketTransport(), is_temporary=True)
    placement = await start_server(LocalHost(), plan, attend=functools.partial(administering, folder.path))
    try:
        yield placement
    finally:
        await placement.stop()
