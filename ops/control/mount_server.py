"""A running mount's end of the control socket."""

import asyncio
import base64
import contextlib
import os
import re
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TypeVar, assert_never

import msgspec

from roamfs.actors.client import Client, Conflict, Watch
from roamfs.actors.client.api.drain import drain
from roamfs.actors.client.files.trace_recorder import Recording
from roamfs.fuse_frontend.session import FuseSession
from roamfs.ops.control.held_locks import HeldLocks
from roamfs.ops.control.line_server import LineServer
from roamfs.ops.messages import replies, requests
from roamfs.ops.messages.requests import DeviceRequest, Encoded, MountRequest, PathRequest
from roamfs.ops.terminal.status_text import some_names
from roamfs.storage.access.traces import line_of
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged, Invalid, describe

Converted = TypeVar("Converted")
_UNKNOWN = "the running mount does not know this command; unmount it and mount it with this roamfs"
_MOST_CHUNKS = 64
_CHUNK_ID = re.compile(f"[0-9a-f]{{{2 * chunks.ID_BYTES}}}")


class ControlServer:
    """Answers commands by calling the client. It listens from before the mount appears until after it has gone.

    A request that may change what programs see is answered only once the kernel has been told. What a caller holds,
    a lock or a recording, ends when it hangs up.
    """

    def __init__(self, client: Client, session: asyncio.Future[FuseSession]) -> None:
        self._client = client
        self._session = session
        self._locks = HeldLocks(client)
        self._recordings: dict[object, tuple[Recording, contextlib.ExitStack]] = {}  # by caller
        self._watches: dict[object, Watch] = {}  # by caller
        self._failure: str | None = None
        self._final_status: asyncio.Future[replies.FinalStatus] = asyncio.get_running_loop().create_future()

    @contextlib.asynccontextmanager
    async def listening(self, state: Path) -> AsyncIterator[None]:
        async with LineServer(self._run, self._caller_left).listening(state):
            try:
                yield
            finally:
                self._final_status.set_result(
                    _convert(self._client.status(), replies.FinalStatus, failure=self._failure)
                )

    def status(self) -> replies.MountStatus:
        status = self._client.status()
        hidden = self._session.result().point.notices() if self._session.done() else []
        return _convert(status, replies.MountStatus, notices=status.notices + hidden)

    async def drain(self, timeout_s: float | None) -> None:
        client = self._client
        await drain(client.sync(with_pins=False), lambda: client.status().sent_bytes, timeout_s)

    async def finish(self, *, all_are_closed: bool) -> str | None:
        """Make what is left durable before `unmount` is told of it. Returns what went wrong, with the next step."""
        unsaved = self._being_written(with_local=True) if all_are_closed else []
        try:
            await self._client.fsync()
        except OSError as error:
            self._failure = f"the journal could not be synced ({describe(error)}), so recent changes may be lost"
        if unsaved:
            self._failure = f"what was last written to {some_names(unsaved)} could not be saved, and may be lost"
        if self._failure:
            self._failure += "; see to the state folder's disk, then mount again and check your files"
        return self._failure

    async def _run(self, fields: object, caller: object) -> Encoded:
        request = decode(fields)
        if isinstance(request, MountRequest):
            return await self._run_on_mount(request, caller)
        if isinstance(request, PathRequest):
            answer = await self._run_on_path(request)
        else:
            answer = await self._run_on_device(request)
        await self._mounted().catch_kernel_up()
        return answer

    async def _run_on_mount(self, request: MountRequest, caller: object) -> Encoded:
        client = self._client
        match request:
            case requests.Ping():
                return request.answer(None)
            case requests.GetStatus():
                return request.answer(self.status())
            case requests.AwaitEnd():
                return request.answer(await asyncio.shield(self._final_status))
            case requests.Sync():
                await client.sync(request.timeout_s)
                await self._mounted().catch_kernel_up()
                return request.answer(replies.Unsent(self._being_written()))
            case requests.Drain():
                await self.drain(request.timeout_s)
                return request.answer(None)
            case requests.ListConflicts():
                await client.refresh_conflicts()
                conflicts = [self._listed(conflict) for conflict in client.conflicts()]
                if request.clear:
                    await client.clear_conflicts()
                return request.answer(conflicts)
            case requests.ListPins():
                return request.answer([_convert(pin, replies.Pinned) for pin in client.pins(request.device)])
            case requests.ListDevices():
                return request.answer([_convert(device, replies.Device) for device in client.devices.list()])
            case requests.IgnoreCommon():
                await client.ignore_common()
                await self._mounted().catch_kernel_up()
                return request.answer(None)
            case requests.ListIgnored():
                found = await client.ignore_patterns()
                patterns = [replies.IgnorePattern(os.fsdecode(file), line) for file, line in found]
                names = [_convert(name, replies.LocalName) for name in client.local_only()]
                return request.answer(replies.Ignored(patterns, names))
            case requests.Lock():
                return request.answer(await self._locks.take(caller, request.path, request.timeout_s, self._mounted()))
            case requests.AwaitLockLoss():
                await self._locks.lost(request.number)
                return request.answer(None)
            case requests.Unlock():
                await self._locks.release(request.number)
                return request.answer(replies.Unsent(self._being_written()))
            case requests.ReadChunks():
                return request.answer(await self._read_chunks(request.chunks))
            case requests.Record():
                return request.answer(self._record(caller))
            case requests.ListChanges():
                changes = await client.log(request.path, request.since_ns, limit=request.limit)
                return request.answer([_convert(change, replies.ListedChange) for change in changes])
            case requests.StartWatch():
                with contextlib.suppress(OSError):  # it then starts from the last change that was heard of
                    await client.catch_up()
                self._watches[caller] = client.watch(request.path)
                return request.answer(None)
            case requests.AwaitChanges():
                return request.answer(await self._await_changes(caller))
            case requests.Prefetch():
                await client.prefetch(*request.paths, wait=request.wait)
                return request.answer(None)
            case requests.RestoreAt():
                return request.answer(await self._restore_at(request))
            case requests.AddToGroup():
                return request.answer(await client.add_to_group(request.group, *request.paths))
            case requests.RemoveFromGroup():
                return request.answer(await client.remove_from_group(request.group, *request.paths))
            case requests.ListGroups():
                return request.answer(await client.groups())
            case requests.ListGroup():
                return request.answer([os.fsdecode(path) for path in await client.group_members(request.group)])
        assert_never(request)

    async def _run_on_path(self, request: PathRequest) -> Encoded:
        client = self._client
        path = request.path
        match request:
            case requests.GetPathStatus():
                return request.answer(_convert(await client.path_status(path), replies.PathInfo))
            case requests.Share():
                await client.tree.set_sharing((await client.stat(path)).node, request.shared)
                return request.answer(None)
            case requests.Resolve():
                await client.resolve(path, request.keep)
                return request.answer(None)
            case requests.Pin():
                pinned = await client.pin(path, wait=request.wait, device=request.device)
                return request.answer(_convert(pinned, replies.Pinned))
            case requests.Unpin():
                await client.unpin(path, device=request.device)
                return request.answer(None)
            case requests.Ignore():
                return request.answer(await client.ignore(path, remove_from_server=request.remove_from_server))
            case requests.Unignore():
                return request.answer(await client.unignore(path))
            case requests.Evict():
                return request.answer(_convert(await client.evict(path), replies.Evicted))
            case requests.ListVersions():
                versions = await client.history(path)
                return request.answer([_convert(version, replies.ListedVersion) for version in versions])
            case requests.Restore():
                return request.answer(await client.restore(path, request.version, request.to))
        assert_never(request)

    async def _run_on_device(self, request: DeviceRequest) -> Encoded:
        devices = self._client.devices
        match request:
            case requests.AddDevice(more=options):
                await devices.add(
                    request.folder,
                    size_bytes=options.size_bytes,
                    profile=options.profile,
                    max_delay_s=options.max_delay_s,
                    encrypt=options.encrypt,
                )
                return request.answer(None)
            case requests.AttachDevice():
                await devices.attach(request.folder)
                return request.answer(None)
            case requests.DetachDevice():
                detached = await devices.detach(request.folder, quick=request.more.quick)
                return request.answer(_convert(detached, replies.Detached))
            case requests.FlushDevices():
                await devices.flush(request.folder)
                return request.answer(None)
        assert_never(request)

    async def _restore_at(self, request: requests.RestoreAt) -> replies.Restored:
        session = self._mounted()
        try:
            restored = await self._client.restore_at(
                *request.paths, at=request.time_ns, to=request.to, dry_run=request.dry_run
            )
        finally:  # one that fails may have done a part
            await session.catch_kernel_up()
        changes = [_convert(change, replies.RestoredPath) for change in restored.changes]
        return _convert(restored, replies.Restored, changes=changes)

    def _being_written(self, *, with_local: bool = False) -> list[str]:
        return [os.fsdecode(path) for path in self._client.being_written(with_local=with_local)]

    async def _read_chunks(self, names: list[str]) -> dict[str, str]:
        async def read(name: str) -> None:
            chunk = bytes.fromhex(name)
            with contextlib.suppress(Damaged):
                data = await self._client.read_chunks([chunk])
                found[name] = base64.b64encode(data[chunk]).decode()

        if len(names) > _MOST_CHUNKS or not all(map(_CHUNK_ID.fullmatch, names)):
            raise Invalid(f"the request must name up to {_MOST_CHUNKS} chunks, in hex")
        found: dict[str, str] = {}
        for failure in await asyncio.gather(*map(read, names), return_exceptions=True):
            if failure and not found:
                raise failure
        return found

    def _record(self, caller: object) -> replies.Recorded:
        if caller not in self._recordings:
            ending = contextlib.ExitStack()
            self._recordings[caller] = ending.enter_context(self._client.recording()), ending
        recording, _ = self._recordings[caller]
        return replies.Recorded(lines=[line_of(step) for step in recording.take()], dropped=recording.dropped)

    async def _await_changes(self, caller: object) -> list[replies.ListedChange]:
        if caller not in self._watches:
            raise Invalid("no watch has been started; start one first")
        changes = await self._watches[caller].take()
        await self._mounted().catch_kernel_up()
        return [_convert(change, replies.ListedChange) for change in changes]

    async def _caller_left(self, caller: object) -> None:
        self._watches.pop(caller, None)
        if caller in self._recordings:
            _, ending = self._recordings.pop(caller)
            ending.close()
        await self._locks.release_all(caller)

    def _listed(self, conflict: Conflict) -> replies.ListedConflict:
        is_mine = self._client.is_mine(conflict)
        return _convert(conflict, replies.ListedConflict, mine=is_mine, time_ns=conflict.conflict_row.time_ns)

    def _mounted(self) -> FuseSession:
        if not self._session.done():
            raise Invalid("the mount is still starting; try again")
        return self._session.result()


def decode(fields: object) -> MountRequest | PathRequest | DeviceRequest:
    is_for_device = isinstance(fields, dict) and fields.get("command") == "device"
    try:
        request: MountRequest | PathRequest | DeviceRequest = msgspec.convert(
            fields, DeviceRequest if is_for_device else MountRequest | PathRequest
        )
    except (msgspec.ValidationError, UnicodeEncodeError):  # the latter for a tag or a key that is not UTF-8
        raise Invalid(_UNKNOWN) from None
    return request


def _convert(result: msgspec.Struct, reply_type: type[Converted], **added: object) -> Converted:
    """The reply that has the fields of one of the client's results. Paths become text, byte for byte."""
    fields = msgspec.structs.asdict(result) | added
    for name, value in fields.items():
        if isinstance(value, bytes):
            fields[name] = os.fsdecode(value)
    return msgspec.convert(fields, reply_type, from_attributes=True)
