"""Serves on a Ray cluster that somebody else started.

The actors are detached, so they outlive this command. It stays to start them again when Ray itself has restarted.
A Ray driver does not survive its head, so each driver is a child process.
"""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import sys
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path

from roamfs.actors.runtime.actor import ActorGone
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.lifetime import end_with_parent
from roamfs.actors.runtime.ray_host import expect_head, join_ray
from roamfs.actors.server.auth.identity import found_server
from roamfs.actors.server.placement import commands
from roamfs.actors.wire.address import Address
from roamfs.ops.control import admin_client
from roamfs.ops.daemons import process
from roamfs.ops.daemons import server as server_daemon
from roamfs.ops.daemons.signals import interrupt_on_stop
from roamfs.ops.terminal.logs import LogSettings
from roamfs.storage.errors import InUse, RoamfsError, Unreachable, describe
from roamfs.storage.io import files
from roamfs.storage.logs import get_logger
from roamfs.storage.volume.data_folder import DataFolder

_JOIN_S = 45
_START_S = 240
_SILENT_S = 8
_PAUSE_S = 1
_JOINED = "joined"
_SERVING = "serving"
_STOPPED = "stopped"
_TIMEOUT_S = {_JOINED: _START_S, _SERVING: _SILENT_S}  # for the driver's next report
log = get_logger()


@dataclass(frozen=True)
class ClusterServer:
    """Keeps one driver running. A failure ends the command only if it has never served; after that it tries again."""

    data: Path
    listen: Address
    shards: int | None
    ray: Address | None  # None lets Ray find the cluster that this machine is in
    logs: LogSettings

    def serve(self) -> None:
        self.logs.apply()
        self._refuse_early()
        interrupt_on_stop()
        try:
            self._keep_driving()
        except KeyboardInterrupt:
            log.info("no longer watching; the shards go on until `roamfs cluster stop`")
        else:
            log.info("stopped")

    def _refuse_early(self) -> None:
        folder = DataFolder(self.data)
        if files.exists(folder.map) and admin_client.has_shard(folder) and not admin_client.is_in_use(folder):
            return
        server = asyncio.run(admin_client.running_server(folder)) if files.exists(folder.map) else None
        if server is None:
            server_daemon.refuse_early(folder, self.listen)
            return
        overview = asyncio.run(server.ask(commands.Survey(is_fresh=False)))
        has_same_shards = self.shards in (None, len(overview.shards))
        if not (overview.is_on_ray and overview.listen == str(self.listen) and has_same_shards):
            raise InUse(f"another server is using {self.data}, with other settings; run `roamfs cluster stop` first")

    def _keep_driving(self) -> None:
        has_served = False
        last_cause = ""
        while True:
            reports: set[str] = set()
            try:
                if self.ray:
                    expect_head(self.ray)
                self._run_driver(reports)
                return
            except OSError as error:
                has_served |= _SERVING in reports
                if not has_served:
                    raise
                if _SERVING in reports or describe(error) != last_cause:
                    log.warning("not serving; will keep trying", cause=describe(error))
                last_cause = describe(error)
            time.sleep(_PAUSE_S)

    def _run_driver(self, reports: set[str]) -> None:
        """Returns once the server has been stopped on purpose."""
        context = multiprocessing.get_context("spawn")
        reading, writing = context.Pipe(duplex=False)
        driver = context.Process(target=self._drive, args=(writing,), daemon=True)
        driver.start()
        writing.close()
        try:
            timeout_s = _JOIN_S
            while wait([reading], timeout_s):
                report = reading.recv()
                reports.add(report)
                if report == _STOPPED:
                    return
                if report not in _TIMEOUT_S:
                    raise RoamfsError(report)
                timeout_s = _TIMEOUT_S[report]
            advice = "see `ray status`" if reports else "check its token, and that this machine is one of its nodes"
            raise Unreachable(f"Ray does not answer; {advice}")
        except EOFError:
            raise Unreachable("the connection to Ray was lost; see `ray status`") from None
        finally:
            driver.kill()
            driver.join()
            reading.close()

    def _drive(self, pipe: Connection) -> None:
        end_with_parent(signal.SIGKILL)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        self.logs.apply()
        try:
            join_ray(str(self.ray or "auto"))
            pipe.send(_JOINED)
            process.run(self._watch(pipe))
        except OSError as error:
            pipe.send(describe(error))
        sys.stderr.flush()
        os._exit(0)  # an orderly exit would wait for a head that may be gone

    async def _watch(self, pipe: Connection) -> None:
        folder = DataFolder(self.data)
        found_server(folder, Environment())
        host = server_daemon.ray_host(folder, self.logs)
        placement = await server_daemon.start(host, self.data, self.listen, self.shards)
        overview = await server_daemon.log_serving(placement, self.data)
        if self.listen.is_loopback and len({shard.node for shard in overview.shards}) > 1:
            log.warning("only this machine can reach the server, and volumes cannot move from it; pass --listen")
        pipe.send(_SERVING)
        ended = asyncio.ensure_future(placement.ended())
        while not (await asyncio.wait([ended], timeout=_PAUSE_S))[0]:
            with contextlib.suppress(ActorGone):  # with the head gone, this may hang instead
                await placement.ask(commands.Survey(is_fresh=False))
                pipe.send(_SERVING)
        failure = ended.result()
        pipe.send(str(failure) if failure else _STOPPED)
