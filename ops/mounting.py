"""The life of a mount's process, with or without a server inside it."""

import asyncio
import contextlib
import gc
from dataclasses import dataclass
from pathlib import Path

import structlog

from roamfs.actors.client import Client, Options
from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table, session
from roamfs.ops import places
from roamfs.ops.background import Ready
from roamfs.ops.control import Control
from roamfs.ops.control_server import ControlServer
from roamfs.ops.logs import LogSettings
from roamfs.ops.output import command_line, remark
from roamfs.ops.process import run, stop_requested
from roamfs.storage.disk import Disk
from roamfs.storage.errors import InUse, Invalid, Unreachable
from roamfs.storage.state_folder import StateFolder

_LAST_DRAIN_S = 5
log = structlog.get_logger()


@dataclass(frozen=True, kw_only=True)
class Mount:
    point: Path
    state: Path | None
    options: Options
    logs: LogSettings
    foreground: bool
    invite: str | None = None
    allow_other: bool = False
    data: Path | None = None  # of the server to run inside
    listen: Address | None = None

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
            mount_table.detach(self.point, lazily=True)
        if self.point.exists() and not self.point.is_dir():
            raise Invalid(f"{self.point} is not a folder; name a folder to mount on")
        self.point.mkdir(parents=True, exist_ok=True)
        if any(self.point.iterdir()):
            remark(f"{self.point} is not empty; what is in it is hidden while the volume is mounted.")

    def run(self, ready: Ready) -> None:
        self.logs.apply()
        run(self._serve(ready))

    async def _serve(self, ready: Ready) -> None:
        stopping = stop_requested()
        async with contextlib.AsyncExitStack() as stack:
            state, invite, lines = self.state, self.invite, [f"Mounted on {self.point}."]
            if self.data:
                from roamfs.ops.serving import embedded  # most mounts need no server code

                own_invite, address = await stack.enter_async_context(embedded(self.data, self.listen))
                state, invite = state or places.state_of_server(own_invite.fingerprint), own_invite.line()
                lines = self._welcome(self.data, address)
            assert state
            if not self.foreground:
                StateFolder(Disk(), state).claim().release()  # so that the log goes only into a folder of ours
                self.logs.apply(state / "roamfs.log")
            client = await stack.enter_async_context(Client.start(state, invite, self.options))
            if client.salvage_notice:
                lines.append(f"Warning: {client.salvage_notice}.")
            control = ControlServer(client)
            await stack.enter_async_context(control.listening(state))
            async with session.mounted(client, self.point, state, allow_other=self.allow_other) as control.session:
                gc.collect()
                gc.freeze()  # what is here now stays, so later collections need not walk it
                log.info("mounted", point=str(self.point), state=str(state))
                ready(lines)
                await asyncio.wait([control.session.serving, stopping], return_when=asyncio.FIRST_COMPLETED)
            if (status := client.status()).pending_ops and status.phase != "disconnected":
                await control.drain(_LAST_DRAIN_S)
            log.info("unmounted", left_for_next_time=client.status().pending_ops)

    def _welcome(self, data: Path, address: Address) -> list[str]:
        lines = [
            f"{self.point} is ready. Its server listens on {address} and keeps its data in {data}.",
            f"Add a laptop:  {command_line('invite', data)}    then there:  roamfs mount INVITE FOLDER",
            f"Stop:          {command_line('unmount', self.point)}",
        ]
        if address.is_loopback:
            lines.append(f"Only this machine can reach it. For others, stop it and add --listen 0.0.0.0:{address.port}")
        return lines


def is_running(mounted: mount_table.Mounted) -> bool:
    try:
        with Control(mounted):
            return True
    except Unreachable:
        return False
