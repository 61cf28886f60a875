"""The life of a mount's process, with or without a server inside it."""

import asyncio
import contextlib
import gc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roamfs.actors.client import Client, Options
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table, session
from roamfs.ops.alerts.alerting import alerting
from roamfs.ops.control.mount_client import Control
from roamfs.ops.control.mount_server import ControlServer
from roamfs.ops.daemons.daemonize import Ready
from roamfs.ops.daemons.process import run, stop_requested
from roamfs.ops.states import default_paths, mount_records, state_choice, unused_states
from roamfs.ops.states.mount_records import MountRecord
from roamfs.ops.terminal.logs import LogSettings
from roamfs.ops.terminal.output import command_line
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.errors import InUse, Invalid, RoamfsError, Unreachable, describe
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger
from roamfs.storage.times import show_time

_OPEN_FILES_S = 10
_LAST_DRAIN_S = 5
log = get_logger()


@dataclass(frozen=True, kw_only=True)
class Mount:
    """One run of `mount` or `up`.

    The control socket is there for as long as the mount is. On the way out, what could not be sent is made durable and
    recorded before `unmount` is answered.
    """

    point: Path
    state: Path | None
    options: Options
    logs: LogSettings
    foreground: bool
    invite: str | None = None
    at_ns: int | None = None  # for a read-only view of that time
    allow_other: bool = False
    data: Path | None = None  # of the server to run inside
    listen: Address | None = None
    is_data_named: bool = False

    def prepare(self) -> None:
        """Everything that can be refused before an invite is spent or a process is started."""
        session.check_machine()
        for folder in (self.state, self.data):
            if folder and folder.is_relative_to(self.point):
                raise Invalid(f"{folder} is inside the mount point; keep it somewhere else")
            if folder and self.point.is_relative_to(folder):
                raise Invalid(f"the mount point is inside {folder}; mount somewhere else")
        while (earlier := mount_table.holding(self.point)) and earlier.point == self.point:
            if is_running(earlier) or not mount_table.is_dead(self.point):
                raise InUse(f"{self.point} is already mounted; use it, or run `roamfs unmount` on it first")
            mount_records.keep_findable(earlier)
            mount_table.clear_dead(earlier)
        if files.exists(self.point) and not files.is_folder(self.point):
            raise Invalid(f"{self.point} is not a folder; name a folder to mount on")
        if self.state and not self.invite and not self.data:
            state_choice.expect_joined(self.state, self.point)
        self.point.mkdir(parents=True, exist_ok=True)

    def run(self, ready: Ready) -> None:
        self.logs.apply()
        run(self._serve(ready))

    async def _serve(self, ready: Ready) -> None:
        stopping = stop_requested()
        state = self.state
        invite = self.invite
        lines = [f"Mounted on {self.point}."]
        warnings: list[str] = []
        async with contextlib.AsyncExitStack() as stack:
            if self.data:
                from roamfs.ops.daemons.server import embedded  # most mounts need no server code

                if not self.is_data_named:
                    warnings += state_choice.other_servers(self.point, self.data)
                own_invite, address = await stack.enter_async_context(embedded(self.data, self.listen))
                state = state or default_paths.state_of_server(own_invite.fingerprint)
                invite = own_invite.line()
                lines = self._welcome(self.data, address)
            assert state
            if not self.foreground and self.at_ns is None:
                StateFolder(Disk(), state).claim().release()  # so that the log goes only into a folder of ours
                self.logs.apply(state / "roamfs.log")
            with _ended_by(stopping) if self.invite else contextlib.nullcontext():
                client = await stack.enter_async_context(Client.start(state, invite, self.options, at=self.at_ns))
            if self.at_ns is not None:
                state = client.state_path
                lines = [f"Mounted on {self.point}, read-only, as it was at {show_time(self.at_ns)}."]
                if not self.foreground:
                    self.logs.apply(state / "roamfs.log")
            once_mounted: asyncio.Future[session.FuseSession] = asyncio.Future()
            control = ControlServer(client, once_mounted)
            await stack.enter_async_context(control.listening(state))
            async with session.mounted(client, self.point, state, allow_other=self.allow_other) as fuse_session:
                once_mounted.set_result(fuse_session)
                await stack.enter_async_context(alerting(client, self.point, self.options))
                gc.collect()
                gc.freeze()  # what is here now stays, so later collections need not walk it
                warnings = control.status().warnings + warnings
                warnings += self._record(state, may_hold_unsent=True)
                warnings += await asyncio.to_thread(_unsent_elsewhere, state)
                for warning in warnings:
                    log.info("notice", text=warning)
                log.info("mounted", point=str(self.point), state=str(state))
                ready(lines, warnings)
                await asyncio.wait([fuse_session.unmounted, stopping], return_when=asyncio.FIRST_COMPLETED)
                await _serve_open_files(fuse_session)
            was_unmounted = fuse_session.unmounted.done()
            status = client.status()
            if status.pending_ops and status.phase != "disconnected":
                await control.drain(_LAST_DRAIN_S)
            failure = await control.finish(all_are_closed=was_unmounted)
            pending_ops = client.status().pending_ops
            self._record(state, may_hold_unsent=bool(pending_ops))
            outcome = {"failure": failure} if failure else {}
            log.info("unmounted", left_for_next_time=pending_ops, **outcome)
        if failure:
            raise RoamfsError(f"unmounted, but {failure}")

    def _record(self, state: Path, *, may_hold_unsent: bool) -> list[str]:
        """Returns a warning if that fails, since it must not stop a mount."""
        try:
            member = StateFolder(Disk(), state).membership()
            if member:  # else the folder has been moved meanwhile, and the earlier record is the better one
                mount_records.save(
                    MountRecord(
                        state=state,
                        point=self.point,
                        data=self.data,
                        laptop=member.laptop,
                        may_hold_unsent=may_hold_unsent,
                    )
                )
        except OSError as error:
            return [f"{state} could not be recorded ({describe(error)}), so other commands may not find it later"]
        return []

    def _welcome(self, data: Path, address: Address) -> list[str]:
        lines = [
            f"{self.point} is ready. Its server listens on {address} and keeps its data in {data}.",
            f"Add a laptop:  {command_line('invite', data)}    then there:  roamfs mount INVITE FOLDER",
            f"Stop:          {command_line('unmount', self.point)}",
        ]
        if address.is_loopback:
            lines.append(f"Only this machine can reach it. For others, stop it and add --listen 0.0.0.0:{address.port}")
        return lines


async def _serve_open_files(fuse_session: session.FuseSession) -> None:
    """At a logout, editors get the same signal, and save a moment later. A second signal ends the wait."""
    if fuse_session.unmounted.done() or not fuse_session.files.opened:
        return
    stopping_at_once = stop_requested()
    log.info("waiting for open files", files=len(fuse_session.files.opened), at_most_s=_OPEN_FILES_S)
    closing = asyncio.create_task(fuse_session.await_no_open_files())
    endings = closing, fuse_session.unmounted, stopping_at_once
    await asyncio.wait(endings, timeout=_OPEN_FILES_S, return_when=asyncio.FIRST_COMPLETED)
    await cancel_all([closing])


def _unsent_elsewhere(state: Path) -> list[str]:
    return [unused.sentence() for unused in unused_states.needing_attention(state)]


@contextlib.contextmanager
def _ended_by(stopping: asyncio.Future[Any]) -> Iterator[None]:
    """Joining waits for a server that may never answer, and a signal should not have to."""

    def cancel(_: object) -> None:
        if task and is_waiting:
            task.cancel()

    task = asyncio.current_task()
    is_waiting = True
    stopping.add_done_callback(cancel)
    try:
        yield
    except asyncio.CancelledError:
        if not (task and stopping.done()):
            raise
        task.uncancel()
        raise RoamfsError("stopped before it was mounted; run it again, with the same invite") from None
    finally:
        is_waiting = False


def is_running(mounted: mount_table.Mounted) -> bool:
    try:
        with Control(mounted):
            return True
    except Unreachable:
        return False
