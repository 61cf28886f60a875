"""The operator's changes to the map.

A volume changes hands in one durable write of the map, made when the old holder has stopped taking writes and the
new one has a complete copy. Whatever dies before or after that, the shards are brought into line with the map.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

from msgspec.structs import replace

from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement import overview as cluster_overview
from roamfs.actors.server.placement.cluster import Cluster
from roamfs.actors.server.placement.shard_monitor import LEASE_S, ShardMonitor
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.storage import limits
from roamfs.storage.errors import InUse, Invalid, RoamfsError, describe
from roamfs.storage.volume.cluster_map import VolumeAssignment
from roamfs.storage.volume.data_folder import check_volume_name

_QUICK_COPY_S = 3
_MOST_COPIES = 4
_LEASE_MARGIN_S = 2


class VolumeAdmin:
    def __init__(self, cluster: Cluster) -> None:
        self.moving: dict[str, int] = {}
        self._cluster = cluster
        self._now = cluster.env.clock.monotonic
        self._busy: set[str] = set()

    async def create(self, command: commands.CreateVolume) -> int:
        cluster = self._cluster
        name = command.name
        check_volume_name(name)
        if name in cluster.map.volumes:
            raise Invalid(f"there is a volume {name} already; choose another name")
        if len(cluster.map.volumes) >= limits.VOLUMES:
            raise Invalid(f"a server holds at most {limits.VOLUMES} volumes; start another")
        emptiest = min(cluster.monitors, key=lambda k: (bool(k.problem), len(cluster.map.volumes_on(k.number))))
        monitor = emptiest if command.shard is None else cluster.monitor(command.shard)
        copy = self._new_copy()
        with self._working_on(name):
            await monitor.ask(shard_messages.Make(name, copy))
            await cluster.set_home(name, lambda: VolumeAssignment(monitor.number, copy, command.quota_bytes))
            await self._spread_news(monitor)
        return monitor.number

    async def set_quota(self, command: commands.SetQuota) -> None:
        cluster = self._cluster
        name = command.name
        await cluster.set_home(name, lambda: replace(cluster.home(name), quota_bytes=command.quota_bytes))
        await cluster.monitor_of(name).try_refresh()

    async def revoke(self, command: commands.Revoke) -> tuple[str, bool]:
        cluster = self._cluster
        name, laptop, words = await cluster_overview.find_laptop(cluster, command.laptop, command.volume)
        await cluster.set_home(name, lambda: replace(cluster.home(name), revoked=cluster.home(name).revoked | {laptop}))
        return words, await cluster.monitor_of(name).try_refresh()

    async def move(self, command: commands.MoveVolume) -> float:
        cluster = self._cluster
        name = command.name
        source = cluster.monitor_of(name)
        target = cluster.monitor(command.shard)
        if source is target:
            raise Invalid(f"{name} is on shard {target.number} already; `roamfs cluster status` lists the others")
        await self.tidy()
        with self._working_on(name):
            self.moving[name] = target.number
            try:
                await self._copy_ahead(name, source, target)
                began_s = self._now()
                copy = self._new_copy()
                async with self._paused(name, source):
                    await source.refresh()
                    await target.ask(shard_messages.Pull(name, cluster.address_between(source, target), copy))
                    moved = {"shard": target.number, "copy": copy, "left_on": source.number}
                    await cluster.set_home(name, lambda: replace(cluster.home(name), **moved))
            except OSError as error:
                raise RoamfsError(f"{name} stays on shard {cluster.home(name).shard}: {describe(error)}") from None
            finally:
                del self.moving[name]
        paused_s = self._now() - began_s
        await self.tidy()
        return paused_s

    async def adopt(self, command: commands.AdoptVolume) -> None:
        cluster = self._cluster
        name = command.name

        def adopted() -> VolumeAssignment:
            home = cluster.map.volumes.get(name) or VolumeAssignment(0, quota_bytes=command.quota_bytes)
            return VolumeAssignment(0, command.copy, home.quota_bytes, home.revoked | command.revoked)

        check_volume_name(name)
        if not cluster.folder.is_complete(name, command.copy):
            raise Invalid(f"the data folder has no such copy of {name}; run `roamfs recover` again")
        holder = cluster.monitor_of(name) if name in cluster.map.volumes else cluster.monitors[0]
        with self._working_on(name):
            async with self._paused(name, holder):
                lease_end_s = holder.heard_at_s + LEASE_S + _LEASE_MARGIN_S
                while not await holder.try_refresh() and self._now() < lease_end_s:
                    await asyncio.sleep(1)
                await cluster.set_home(name, adopted)

    async def tidy(self) -> None:
        """Removes what a move has left behind, once the new copy is being served."""
        cluster = self._cluster
        for name in [name for name, home in cluster.map.volumes.items() if home.left_on is not None]:
            left_on = cluster.home(name).left_on
            if left_on is None or cluster.monitor_of(name).problem_of(name) or cluster.monitors[left_on].problem:
                continue
            with contextlib.suppress(OSError), self._working_on(name):
                await cluster.monitors[left_on].ask(shard_messages.Drop(name))
                await cluster.set_home(name, lambda: replace(cluster.home(name), left_on=None))  # noqa: B023 - used at once

    async def _copy_ahead(self, name: str, source: ShardMonitor, target: ShardMonitor) -> None:
        """While laptops go on writing, until what is left is little."""
        for monitor in (source, target):
            await monitor.refresh()
        if problem := source.problem_of(name) or target.problem:
            raise RoamfsError(problem)
        for _ in range(_MOST_COPIES):
            began_s = self._now()
            await target.ask(shard_messages.Pull(name, self._cluster.address_between(source, target), None))
            if self._now() - began_s < _QUICK_COPY_S:
                break

    @contextlib.asynccontextmanager
    async def _paused(self, name: str, holder: ShardMonitor) -> AsyncIterator[None]:
        cluster = self._cluster
        cluster.paused.add(name)
        try:
            yield
        finally:
            cluster.paused.remove(name)
            await self._spread_news(cluster.monitor_of(name) if name in cluster.map.volumes else holder, holder)

    async def _spread_news(self, holder: ShardMonitor, *others: ShardMonitor) -> None:
        """The holder first, so that nobody is sent there too soon. The rest hear in their next round."""
        await holder.try_refresh()
        for monitor in dict.fromkeys((*others, self._cluster.monitors[0])):
            if monitor is not holder and not monitor.problem:
                await monitor.try_refresh()

    @contextlib.contextmanager
    def _working_on(self, name: str) -> Iterator[None]:
        if name in self._busy:
            raise InUse(f"{name} is being made, moved or recovered; try again when that has ended")
        self._busy.add(name)
        try:
            yield
        finally:
            self._busy.remove(name)

    def _new_copy(self) -> int:
        return self._cluster.env.rng.randrange(1, 1 << 48)
