"""The whole server at a glance. A shard that does not answer soon is shown as it last was."""

import asyncio
import contextlib
import copy
import re
from collections.abc import Mapping

from roamfs.actors.server.placement.cluster import Cluster
from roamfs.actors.server.placement.commands import Overview, ShardView, VolumeView
from roamfs.actors.server.placement.shard_monitor import ShardMonitor
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.actors.server.shard.inspection import CONFLICTS_SHOWN
from roamfs.actors.server.shard.messages import ConflictView, LaptopView, VolumeStats
from roamfs.storage.errors import Invalid

TIMEOUT_S = 3


async def overview(cluster: Cluster, moving: Mapping[str, int], *, with_laptops: bool) -> Overview:
    laptops, conflicts = await _inspect(cluster, list(cluster.map.volumes) if with_laptops else [])
    front = cluster.monitors[0].report
    return Overview(
        time_ns=cluster.env.clock.now_ns(),
        is_on_ray=cluster.host.has_processes,
        listen=str(cluster.plan.listen),
        address=str(front.address) if front and front.address else None,
        shards=[_shard(cluster, monitor) for monitor in cluster.monitors],
        volumes=[_volume(cluster, name, moving.get(name)) for name in sorted(cluster.map.volumes)],
        traffic=copy.deepcopy(cluster.traffic.total),
        recent_traffic=copy.deepcopy(list(cluster.traffic.steps.items())),
        laptops=sorted(laptops, key=lambda laptop: (laptop.volume, laptop.name, laptop.enrolled_ns)),
        conflicts=sorted(conflicts, key=lambda conflict: -conflict.time_ns)[:CONFLICTS_SHOWN],
    )


async def find_laptop(cluster: Cluster, wanted: str, volume: str | None) -> tuple[str, int, str]:
    """Its volume, its id, and words for it."""
    names = [volume] if volume else list(cluster.map.volumes)
    down = [name for name in names if cluster.monitor_of(name).problem_of(name)]
    laptops, _ = await _inspect(cluster, names)
    found = [laptop for laptop in laptops if wanted in (laptop.id, laptop.name)]
    found = [laptop for laptop in found if laptop.phase != "revoked"] or found[:1]
    if len(found) == 1 and (not down or found[0].id == wanted):
        return found[0].volume, int(found[0].id, 16), f"{found[0].name} ({found[0].id}) on {found[0].volume}"
    if volume and down and re.fullmatch("[0-9a-f]{16}", wanted):
        return volume, int(wanted, 16), f"{wanted} on {volume}"
    if len(found) > 1:
        choices = ", ".join(f"{laptop.id} on {laptop.volume}" for laptop in found[:8])
        raise Invalid(f"{len(found)} laptops are called {wanted}; give the id of one: {choices}")
    if down:
        raise Invalid(
            f"the laptops of {down[0]} cannot be listed now; give --volume, with the laptop's id if it is there"
        )
    raise Invalid(f"there is no laptop {wanted!r}; `roamfs client list` shows the names and ids")


async def _inspect(cluster: Cluster, names: list[str]) -> tuple[list[LaptopView], list[ConflictView]]:
    laptops: list[LaptopView] = []
    conflicts: list[ConflictView] = []

    async def add(name: str) -> None:
        with contextlib.suppress(OSError):
            async with asyncio.timeout(TIMEOUT_S):
                found = await cluster.monitor_of(name).ask(shard_messages.Inspect(name))
            laptops.extend(found[0])
            conflicts.extend(found[1])

    await asyncio.gather(*(add(name) for name in names if not cluster.monitor_of(name).problem_of(name)))
    return laptops, conflicts


def _shard(cluster: Cluster, monitor: ShardMonitor) -> ShardView:
    node = monitor.machine or cluster.map.seats[monitor.number]
    report = None if monitor.problem else monitor.report
    return ShardView(
        number=monitor.number,
        node=node.address,
        host_name=node.name,
        address=str(report.address) if report else None,
        pid=report.pid if report else None,
        free_bytes=report.free_bytes if report else None,
        problem=monitor.problem,
    )


def _volume(cluster: Cluster, name: str, moving_to: int | None) -> VolumeView:
    home = cluster.home(name)
    monitor = cluster.monitor_of(name)
    state = monitor.report.volumes.get(name) if monitor.report and not monitor.problem else None
    stats = state if isinstance(state, VolumeStats) else None
    return VolumeView(
        name=name,
        shard=home.shard,
        quota_bytes=home.quota_bytes,
        moving_to=moving_to,
        problem=monitor.problem_of(name),
        stats=stats,
    )
