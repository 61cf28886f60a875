"""The life of a bridge's process, and commands to one that is running."""

import asyncio
import contextlib
import os
import signal
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from roamfs.actors.runtime.lifetime import end_with_parent
from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.line_server import LineServer
from roamfs.ops.control.mount_client import Control
from roamfs.ops.daemons import process
from roamfs.ops.messages import replies, requests
from roamfs.ops.terminal.bridge_text import describe_bridge
from roamfs.ops.terminal.failures import with_next_step
from roamfs.ops.terminal.logs import LogSettings
from roamfs.ops.terminal.output import complain, count, json_result, result
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import InUse, Invalid, RoamfsError, Unreachable
from roamfs.storage.io import durable, files

if TYPE_CHECKING:
    from roamfs.actors.client.bridge.bridge import BridgeStatus

_LEAST_POLL_S = 0.05
_NAMES_BYTES = 2 << 30


@dataclass(frozen=True, kw_only=True)
class BridgeCommand:
    """One run of `roamfs bridge`. It starts a bridge only if none runs on the state folder, and else asks that one."""

    folder: Path
    state: Path
    invite: str | None
    logs: LogSettings
    name: str | None
    poll: float
    settle: float
    once: bool
    confirm: bool
    afresh: bool
    status: bool
    as_json: bool
    of_server: bool

    def run(self) -> None:
        try:
            control = Control(Mounted(self.folder, self.state), "bridge")
        except Unreachable:
            if self.status:
                raise Unreachable(f"no bridge is running on {self.folder}; start one, or name its --state") from None
            self._start()
            return
        if not (self.once or self.confirm or self.afresh or self.status):
            raise InUse(f"a bridge is already running on {self.folder}; --status says how it is doing")
        request: requests.BridgeRequest = requests.GetBridgeStatus()
        if not self.status:
            request = requests.SettleBridge(confirm=self.confirm, afresh=self.afresh)
        with control, working("bridging"):
            stats = control.ask(request)
        self._conclude(stats)

    def _start(self) -> None:
        if self.of_server:
            end_with_parent(signal.SIGTERM)
        check_folder(self.folder, self.state)
        if self.invite and not files.exists(self.state / "bridge"):
            durable.make_folder(self.folder)  # never later: it would hide a disk that is not mounted
        logs = self.logs
        if self.once and logs.level == "info":
            logs = LogSettings(logs.format, "error")
        logs.apply()
        try:
            process.run(self._serve())
        except OSError as error:
            complain(with_next_step(error))
            _exit(1)
        _exit(0)

    async def _serve(self) -> None:
        import structlog

        from roamfs.actors.client import Client, Options

        async def answer(fields: object, _: object) -> requests.Encoded:
            try:
                request: requests.BridgeRequest = msgspec.convert(fields, requests.BridgeRequest)
            except msgspec.ValidationError:
                raise Invalid(f"{self.state} is a bridge's; use `roamfs bridge` with it") from None
            if isinstance(request, requests.GetBridgeStatus):
                return request.answer(_stats_of(bridge.status()))
            return request.answer(_stats_of(await bridge.settle(confirm=request.confirm, afresh=request.afresh)))

        stopping = process.stop_requested()
        poll_s = max(self.poll, _LEAST_POLL_S)
        options = Options(name=self.name, cache_bytes=_NAMES_BYTES, caches_data=False, prefetch=False)
        async with (
            Client.start(self.state, self.invite, options) as client,
            client.bridge(self.folder, poll_s, self.settle, afresh=self.afresh) as bridge,
            LineServer(answer).listening(self.state),
        ):
            structlog.get_logger().info("bridging", folder=str(self.folder), state=str(self.state))
            first = asyncio.ensure_future(bridge.settle(confirm=self.confirm))
            with working("bridging") if self.once else contextlib.nullcontext():
                await asyncio.wait([first if self.once else bridge.task, stopping], return_when=asyncio.FIRST_COMPLETED)
            first.cancel()
            if bridge.task.done():
                bridge.task.result()
        if self.once and stopping.done():
            raise RoamfsError("stopped before the two were equal; run it again to go on")
        if self.once:
            self._conclude(_stats_of(first.result()))

    def _conclude(self, stats: replies.BridgeStats) -> None:
        if self.as_json:
            json_result(stats)
        else:
            result(*describe_bridge(stats))
        if stats.problem:
            raise RoamfsError(f"paused: {stats.problem}")
        left = stats.skipped_count + stats.waiting_count
        if left and not self.status:
            first = (stats.skipped + stats.waiting)[0]
            example = f"{first.path}: {first.reason}"
            raise RoamfsError(
                f"the two are equal but for {count(left, 'name')} ({example}); see to that, and run it again"
            )


def check_folder(folder: Path, *own: Path) -> None:
    if mount_table.holding(folder):
        raise Invalid(f"{folder} is inside a roamfs mount; name an ordinary folder")
    for other in own:
        if other.is_relative_to(folder) or folder.is_relative_to(other):
            raise Invalid(f"{folder} and {other} lie one inside the other; keep them apart")


def _exit(status: int) -> None:
    """A thread that is stuck on a dead share would hold an orderly exit up for ever."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _stats_of(status: "BridgeStatus") -> replies.BridgeStats:
    return replies.BridgeStats(
        problem=status.problem,
        merged_afresh=status.merged_afresh,
        files=status.files,
        conflicts=status.conflicts,
        scan_s=status.scan_s,
        done=status.done,
        skipped_count=status.skipped_count,
        waiting_count=status.waiting_count,
        skipped=[replies.Unbridged(os.fsdecode(path), reason) for path, reason in status.skipped],
        waiting=[replies.Unbridged(os.fsdecode(path), reason) for path, reason in status.waiting],
    )
