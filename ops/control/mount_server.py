"""A running mount's end of the control socket."""

import asyncio
import base64
import contextlib
import os
import re
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import msgspec

from roamfs.actors.client import Client, Conflict
from roamfs.actors.client.files.trace_recorder import Recording
from roamfs.fuse_frontend.session import FuseSession
from roamfs.ops.control.held_locks import HeldLocks
from roamfs.ops.control.line_server import LineServer
from roamfs.ops.terminal.status_text import some_names
from roamfs.storage.access.traces import line_of
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged, Invalid, describe

_UNKNOWN = "the running mount does not know this command; unmount it and mount it with this roamfs"
_STALLED_S = 10
_MOST_CHUNKS = 64
_CHUNK_ID = re.compile(f"[0-9a-f]{{{2 * chunks.ID_BYTES}}}")
_MOVING_BYTES = 4096  # more than probes and polls come to in that time


class ControlServer:
    def __init__(self, client: Client) -> None:
        self.session: FuseSession | None = None
        self._client = client
        self._locks = HeldLocks(client)
        self._recordings: dict[object, tuple[Recording, contextlib.ExitStack]] = {}  # by caller
        self._failure: str | None = None
        self._last_status: asyncio.Future[object] = asyncio.get_running_loop().create_future()

    @contextlib.asynccontextmanager
    async def listening(self, state: Path) -> AsyncIterator[None]:
        async with LineServer(self._run, self._caller_left).listening(state):
            try:
                yield
            finally:
                self._last_status.set_result(_plain(self._client.status()) | {"failure": self._failure})

    async def finish(self, *, all_are_closed: bool) -> str | None:
        """Make what is left durable before `unmount` is told of it. Returns what went wrong, with the next step."""
        unsaved = self._being_written() if all_are_closed else []
        try:
            await self._client.fsync()
        except OSError as error:
            self._failure = f"the journal could not be synced ({describe(error)}), so recent changes may be lost"
        if unsaved:
            self._failure = f"what was last written to {some_names(unsaved)} could not be saved, and may be lost"
        if self._failure:
            self._failure += "; see to the state folder's disk, then mount again and check your files"
        return self._failure

    async def drain(self, most_s: float | None = None) -> None:
        """Send what is waiting, for as long as there is a link and something is moving over it."""
        syncing = asyncio.create_task(self._client.sync(with_pins=False))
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

    async def _run(self, request: object, caller: object) -> object:
        client = self._client
        match request:
            case {"command": "ping"}:
                pass
            case {"command": "status"}:
                return _plain(client.status())
            case {"command": "sync", "timeout_s": None | float() as timeout_s}:
                await client.sync(timeout_s)
                await self._mounted().catch_kernel_up()
                return {"being_written": self._being_written()}
            case {"command": "drain", "timeout_s": None | float() as timeout_s}:
                await self.drain(timeout_s)
            case {"command": "conflicts", "clear": bool(clear)}:
                await client.refresh_conflicts()
                found = [self._listed(conflict) for conflict in client.conflicts()]
                if clear:
                    await client.clear_conflicts()
                return found
            case {"command": "pins", "device": None | str() as device}:
                return list(map(_plain, client.pins(device)))
            case {"command": "devices"}:
                return list(map(_plain, client.devices.list()))
            case {"command": "device", "action": str(action), "folder": None | str() as folder, "more": dict(more)}:
                answer = await self._run_on_device(action, folder, more)
                await self._mounted().catch_kernel_up()
                return answer
            case {"command": "lock", "path": str(path), "timeout_s": None | float() as timeout_s}:
                return await self._locks.take(caller, path, timeout_s, self._mounted())
            case {"command": "lock_lost", "number": int(number)}:
                await self._locks.lost(number)
            case {"command": "unlock", "number": int(number)}:
                await self._locks.release(number)
                return {"being_written": self._being_written()}
            case {"command": "read_chunks", "chunks": list(wanted)}:
                return await self._read_chunks(wanted)
            case {"command": "record"}:
                return self._record(caller)
            case {"command": "last_status"}:
                return await asyncio.shield(self._last_status)
            case {"command": "prefetch", "paths": list(paths), "wait": bool(wait)}:
                await client.prefetch(*map(str, paths), wait=wait)
            case {"command": "group_add" | "group_remove" as command, "group": str(group), "paths": list(paths)}:
                change = client.add_to_group if command == "group_add" else client.remove_from_group
                return await change(group, *map(str, paths))
            case {"command": "groups"}:
                return await client.groups()
            case {"command": "group_members", "group": str(group)}:
                return list(map(os.fsdecode, await client.group_members(group)))
            case {"path": str(path)}:
                answer = await self._run_on(path, request)
                await self._mounted().catch_kernel_up()
                return answer
            case _:
                raise Invalid(_UNKNOWN)
        return None

    async def _run_on(self, path: str, request: object) -> object:
        client = self._client
        match request:
            case {"command": "share", "shared": None | bool() as shared}:
                await client.tree.set_sharing((await client.stat(path)).node, shared)
            case {"command": "path_status"}:
                return _plain(await client.path_status(path))
            case {"command": "resolve", "keep": "mine" | "theirs" | "both" | "merge" as keep}:
                await client.resolve(path, keep)
            case {"command": "pin", "wait": bool(wait), "device": None | str() as device}:
                return _plain(await client.pin(path, wait=wait, device=device))
            case {"command": "unpin", "device": None | str() as device}:
                await client.unpin(path, device=device)
            case {"command": "evict"}:
                return _plain(await client.evict(path))
            case {"command": "history"}:
                return list(map(_plain, await client.history(path)))
            case {"command": "restore", "version": None | int() as version, "to": str(to)}:
                return await client.restore(path, version, to)
            case _:
                raise Invalid(_UNKNOWN)
        return None

    async def _run_on_device(self, action: str, folder: str | None, more: dict[str, Any]) -> object:
        devices = self._client.devices
        if action == "flush":
            await devices.flush(folder)
        elif action == "add" and folder:
            await devices.add(folder, **more)
        elif action == "attach" and folder:
            await devices.attach(folder)
        elif action == "detach" and folder:
            return _plain(await devices.detach(folder, **more))
        else:
            raise Invalid(_UNKNOWN)
        return None

    def _being_written(self) -> list[str]:
        return [os.fsdecode(path) for path in self._client.being_written()]

    async def _read_chunks(self, wanted: list[object]) -> dict[str, str]:
        """In base64, by id in hex. Those that nobody has are left out."""

        async def read(name: str) -> None:
            chunk = bytes.fromhex(name)
            with contextlib.suppress(Damaged):
                found[name] = base64.b64encode((await self._client.read_chunks([chunk]))[chunk]).decode()

        names = [name for name in wanted if isinstance(name, str) and _CHUNK_ID.fullmatch(name)]
        if len(names) != len(wanted) or len(names) > _MOST_CHUNKS:
            raise Invalid(f"the request must name up to {_MOST_CHUNKS} chunks, in hex")
        found: dict[str, str] = {}
        for failure in await asyncio.gather(*map(read, names), return_exceptions=True):
            if failure and not found:
                raise failure
        return found

    def _record(self, caller: object) -> dict[str, object]:
        """The steps since the caller last asked. Recording starts at its first call, and ends when it leaves."""
        if caller not in self._recordings:
            ending = contextlib.ExitStack()
            self._recordings[caller] = ending.enter_context(self._client.recording()), ending
        recording = self._recordings[caller][0]
        return {"lines": list(map(line_of, recording.take())), "dropped": recording.dropped}

    async def _caller_left(self, caller: object) -> None:
        if caller in self._recordings:
            self._recordings.pop(caller)[1].close()
        await self._locks.release_all(caller)

    def _listed(self, conflict: Conflict) -> dict[str, object]:
        fields = {name: value for name, value in _plain(conflict).items() if name != "conflict_row"}
        return fields | {"mine": self._client.is_mine(conflict), "time_ns": conflict.conflict_row.time_ns}

    def _mounted(self) -> FuseSession:
        if self.session is None:
            raise Invalid("the mount is still starting; try again")
        return self.session


def _plain(struct: msgspec.Struct) -> dict[str, object]:
    """As JSON can hold it. Paths become text, byte for byte."""
    fields = msgspec.structs.asdict(struct).items()
    return {
        name: os.fsdecode(value) if isinstance(value, bytes) else msgspec.to_builtins(value) for name, value in fields
    }
