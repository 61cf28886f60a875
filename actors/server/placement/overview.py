"""The whole server at a glance. A shard that does not answer soon is shown as it last was."""

import asyncio
import contextlib
import copy
import re
from collections.abc import Mapping

from roamfs.actors.server.placement.cluster import Fleet
from roamfs.actors.server.placement.commands import Overview, ShardView, VolumeView
from roamfs.actors.server.placement.shard_monitor import Keeper
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.actors.server.shard.inspection import CONFLICTS_SHOWN
from roamfs.actors.server.shard.messages import ConflictView, LaptopView, VolumeFigures
from roamfs.storage.errors import Invalid

PATIENCE_S = 3


async def overview(fleet: Fleet, moving: Mapping[str, int], *, with_laptops: bool) -> Overview:
    laptops, conflicts = await _inspect(fleet, list(fleet.map.volumes) if with_laptops else [])
    front = fleet.keepers[0].report
    return Overview(
        fleet.env.clock.now_ns(),
        fleet.host.has_processes,
        str(fleet.plan.listen),
        str(front.address) if front and front.address else None,
        [_shard(fleet, keeper) for keeper in fleet.keepers],
        [_volume(fleet, name, moving.get(name)) for name in sorted(fleet.map.volumes)],
        *copy.deepcopy((fleet.traffic.total, list(fleet.traffic.steps.items()))),
        sorted(laptops, key=lambda laptop: (laptop.volume, laptop.name, laptop.enrolled_ns)),
        sorted(conflicts, key=lambda conflict: -conflict.time_ns)[:CONFLICTS_SHOWN],
    )


async def find_laptop(fleet: Fleet, wanted: str, volume: str | None) -> tuple[str, int, str]:
    """Its volume, its id, and words for it."""
    names = [volume] if volume else list(fleet.map.volumes)
    down = [name for name in names if fleet.keeper_of(name).problem_of(name)]
    laptops, _ = await _inspect(fleet, names)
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


async def _inspect(fleet: Fleet, names: list[str]) -> tuple[list[LaptopView], list[ConflictView]]:
    laptops: list[LaptopView] = []
    conflicts: list[ConflictView] = []

    async def add(name: str) -> None:
        with contextlib.suppress(OSError):
            async with asyncio.timeout(PATIENCE_S):
                found = await fleet.keeper_of(name).ask(shard_messages.Inspect(name))
            laptops.extend(found[0])
            conflicts.extend(found[1])

    await asyncio.gather(*(add(name) for name in names if not fleet.keeper_of(name).problem_of(name)))
    return laptops, conflicts


def _shard(fleet: Fleet, keeper: Keeper) -> ShardView:
    seat, machine, report = fleet.map.seats[keeper.number], keeper.machine, keeper.report
    node = (machine.address, machine.name) if machine else (seat.address, seat.name)
    if keeper.problem or report is None:
        return ShardView(keeper.number, *node, None, None, None, keeper.problem)
    return ShardView(keeper.number, *node, str(report.address), report.pid, report.free_bytes, None)


def _volume(fleet: Fleet, name: str, moving_to: int | None) -> VolumeView:
    home, keeper = fleet.home(name), fleet.keeper_of(name)
    state = keeper.report.volumes.get(name) if keeper.report and not keeper.problem else None
    figures = state if isinstance(state, VolumeFigures) else None
    return VolumeView(name, home.shard, home.quota_bytes, moving_to, keeper.problem_of(name), figures)
