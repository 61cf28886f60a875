"""A running process's end of its control socket: a line of JSON each way."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

from roamfs.ops.control.mount_client import socket_path
from roamfs.ops.terminal.failures import internal_error
from roamfs.storage.errors import Invalid, describe
from roamfs.storage.logs import get_logger

_LONGEST_REQUEST_BYTES = 16 << 20  # more than a command line can hold
Run = Callable[[object, object], Awaitable[object]]  # of a request and its caller
log = get_logger()


class LineServer:
    """Gives every request one answer, in order, even after a bug. A caller that hangs up cancels its request."""

    def __init__(self, run: Run, caller_left: Callable[[object], Awaitable[None]] | None = None) -> None:
        self._run = run
        self._caller_left = caller_left
        self._callers: set[asyncio.Task[Any]] = set()

    @contextlib.asynccontextmanager
    async def listening(self, folder: Path) -> AsyncIterator[None]:
        """Whoever calls this holds the folder's lock."""
        with socket_path(folder) as path:
            server = await asyncio.start_unix_server(self._serve_caller, path, limit=_LONGEST_REQUEST_BYTES)
            Path(path).chmod(0o600)
        try:
            yield
        finally:
            server.close()
            with contextlib.suppress(OSError), socket_path(folder) as path:
                Path(path).unlink()
            if self._callers:
                await asyncio.wait(self._callers, timeout=0.1)
            for caller in self._callers:
                caller.cancel()

    async def _serve_caller(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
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
                if self._caller_left:
                    await self._caller_left(writer)
            self._callers.discard(caller)

    async def _answer(self, line: bytes, writer: asyncio.StreamWriter) -> None:
        try:
            answer = {"result": await self._run(_request_of(line), writer)}
        except OSError as error:
            answer = {"error": describe(error), "errno": error.errno}
        except Exception as error:  # or the command would wait for ever
            log.exception("a command failed")
            answer = {"error": f"{internal_error(error)}; report it, with the log", "errno": None}
        if not writer.is_closing():
            writer.write(json.dumps(answer).encode() + b"\n")


def _request_of(line: bytes) -> object:
    try:
        return json.loads(line)
    except ValueError:
        raise Invalid("the request is not JSON") from None
