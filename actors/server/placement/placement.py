"""The placement actor: it owns the data folder and its map, keeps the shards running, and takes commands."""

import asyncio
import contextlib
import functools
from collections.abc import Callable
from typing import Any, NoReturn

from roamfs.actors.runtime.actor import Actor, ActorRef, Host, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.actors.server.auth.identity import found_server, last_address
from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement import overview as cluster_overview
from roamfs.actors.server.placement.cluster import Cluster, Plan
from roamfs.actors.server.placement.volume_admin import VolumeAdmin
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.storage.errors import Damaged, RoamfsError, describe
from roamfs.storage.io.folders import FolderLock
from roamfs.storage.maintenance.gc import Collected
from roamfs.storage.volume.data_folder import DataFolder

_ROUND_S = 1
_ROUND_IN_ONE_PROCESS_S = 5
_TIDY_S = 30
_OTHERS_FIRST_S = 30
Attend = Callable[[ActorRef], contextlib.AbstractAsyncContextManager[object]]


async def start_server(
    host: Host, plan: Plan, env: Environment | None = None, attend: Attend | None = None
) -> ActorRef:
    """Make the data folder if it is new, and serve it. The port opens last. `attend` runs beside the actor."""
    found_server(DataFolder(plan.data), env or Environment())
    return await host.start("placement", functools.partial(Placement, plan, host, env, attend))


class Placement(Actor):
    """The only writer of the cluster map. Laptops never talk to it, and no file's data passes through it."""

    def __init__(self, plan: Plan, host: Host, env: Environment | None, attend: Attend | None) -> None:
        self._plan = plan
        self._host = host
        self._env = env
        self._attend = attend
        self._opened = contextlib.AsyncExitStack()
        self._rounds = SideTasks()
        self._ends_shards = not host.has_processes  # else they go on serving through a restart of this actor
        self._stopping: asyncio.Task[None] | None = None

    async def start(self) -> None:
        folder = DataFolder(self._plan.data)
        folder.expect_ready()
        lock = self._opened.enter_context(contextlib.closing(folder.lock()))
        cluster = Cluster(self._plan, self._host, self._env)
        self._cluster = cluster
        self._volume_admin = VolumeAdmin(cluster)
        await cluster.assign_nodes()
        if self._attend:
            await self._opened.enter_async_context(self._attend(self.ref))
        self._opened.push_async_callback(self._let_go)
        try:
            await self._open_listeners()
        except OSError:
            self._ends_shards = True
            raise
        for monitor in cluster.monitors:
            self.spawn(monitor.run(_ROUND_S if self._host.has_processes else _ROUND_IN_ONE_PROCESS_S))
        self.spawn(self._keep_tidy())
        self.spawn(self._watch_folder(lock))

    def receive(self, message: Message[Any]) -> object:
        volume_admin = self._volume_admin
        match message:
            case commands.Survey():
                return self._survey(message)
            case commands.CreateVolume():
                return volume_admin.create(message)
            case commands.SetQuota():
                return volume_admin.set_quota(message)
            case commands.MoveVolume():
                return volume_admin.move(message)
            case commands.AdoptVolume():
                return volume_admin.adopt(message)
            case commands.Revoke():
                return volume_admin.revoke(message)
            case commands.Collect(retention_ns):
                return self._collect(retention_ns)
            case commands.Check(name):
                return self._cluster.monitor_of(name).ask(shard_messages.Verify(name))
            case commands.Recheck(name, chunks):
                return self._cluster.monitor_of(name).ask(shard_messages.RecheckChunks(name, chunks))
            case commands.GiveUpPacks(name):
                return self._give_up_packs(name)
            case commands.Stop():
                self._stopping = asyncio.create_task(self.ref.stop())
                self._ends_shards = True
                return None
        return super().receive(message)

    async def stop(self) -> None:
        await self._opened.aclose()

    async def _open_listeners(self) -> None:
        """The other shards first, so that the front knows where they are. Only the front has to come up."""
        cluster = self._cluster
        front = self._cluster.monitors[0]
        await self._refresh(range(1, len(cluster.monitors)), _OTHERS_FIRST_S)
        await front.refresh()
        if front.problem:
            raise RoamfsError(front.problem)
        problems = [front.problem_of(name) if not home.shard else None for name, home in cluster.map.volumes.items()]
        if problems and all(problems) and not self._plan.is_temporary:
            raise RoamfsError(str(problems[0]))
        assert front.report
        if not self._plan.is_temporary and front.report.address != last_address(cluster.folder):
            cluster.env.disk.replace_file(cluster.folder.address, f"{front.report.address}\n".encode(), "address")
        await self._refresh(range(1, len(cluster.monitors)), cluster_overview.TIMEOUT_S)

    async def _refresh(self, numbers: range, timeout_s: float) -> None:
        """A round that takes longer goes on by itself."""
        monitors = (self._cluster.monitors[number] for number in numbers)
        rounds = [self._rounds.start(monitor.try_refresh()) for monitor in monitors if not monitor.is_stuck]
        if rounds:
            await asyncio.wait(rounds, timeout=timeout_s)

    async def _survey(self, command: commands.Survey) -> commands.Overview:
        if command.is_fresh:
            await self._refresh(range(len(self._cluster.monitors)), cluster_overview.TIMEOUT_S)
        return await cluster_overview.overview(
            self._cluster, self._volume_admin.moving, with_laptops=command.with_laptops
        )

    async def _collect(self, retention_ns: int) -> dict[str, Collected | str]:
        results: dict[str, Collected | str] = {}
        for name in sorted(self._cluster.map.volumes):
            try:
                collected = await self._cluster.monitor_of(name).ask(shard_messages.Sweep(name, retention_ns))
                results[name] = collected
            except OSError as error:
                results[name] = describe(error)
        return results

    async def _give_up_packs(self, name: str) -> None:
        monitor = self._cluster.monitor_of(name)
        await monitor.refresh()  # a shard that has not noticed yet closes the volume
        await monitor.ask(shard_messages.MarkMissingPacks(name))
        await monitor.refresh()

    async def _watch_folder(self, lock: FolderLock) -> NoReturn:
        """Else the shards would go on from a map that is gone, beside a server recovered in its place."""
        while lock.is_in_place:
            await asyncio.sleep(_ROUND_S if self._host.has_processes else _ROUND_IN_ONE_PROCESS_S)
        self._ends_shards = True
        raise Damaged(f"{self._plan.data} has gone; put it back, or make a new one with `roamfs recover`")

    async def _keep_tidy(self) -> NoReturn:
        while True:
            await asyncio.sleep(_TIDY_S)
            await self._volume_admin.tidy()

    async def _let_go(self) -> None:
        await self._rounds.end()
        if self._ends_shards:
            await asyncio.gather(*(monitor.stop() for monitor in self._cluster.monitors))
