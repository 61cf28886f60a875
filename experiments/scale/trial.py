"""`scale`: starts shards and fleets on Ray, has the laptops work, and checks that nothing was lost."""

import asyncio
import contextlib
import functools
import math
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from roamfs.actors.runtime.actor import ActorRef, Host, Machine, Message, Reply, Supervision
from roamfs.actors.runtime.descriptor_limit import raise_descriptor_limit
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.ray_host import RayHost
from roamfs.actors.runtime.waiting import run_all
from roamfs.actors.server.auth.identity import found_server, make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement.cluster import Plan
from roamfs.actors.server.placement.placement import Placement
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Trial, grid, percentile
from roamfs.experiments.engine.running import prepare_process
from roamfs.experiments.engine.scenario import Shape
from roamfs.experiments.scale.fleet import Audit, Enlisted, Fleet, Join, Measure, Settle, Usage, Work
from roamfs.experiments.scale.team import Role, Tally
from roamfs.experiments.workloads.sharing import Habit
from roamfs.storage.errors import TimedOut
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

_LAPTOPS_A_PROCESS = 1000
_LAPTOPS_WORTH_A_PROCESS = 100  # for its descriptors; for its start
_PHASE_S = 1800  # beyond the work itself


class _Used(NamedTuple):
    at_s: float
    fleets: Usage
    shards: Usage

    def cpu_since(self, earlier: "_Used") -> tuple[float, float]:
        return self.fleets.cpu_s - earlier.fleets.cpu_s, self.shards.cpu_s - earlier.shards.cpu_s


class _Cluster:
    def __init__(self, data: DataFolder, placement: ActorRef, fleets: Sequence[tuple[Machine, ActorRef]]) -> None:
        self._data = data
        self._placement = placement
        self._fleets = fleets
        self._volumes = [FIRST_VOLUME]

    async def join(self, laptops: int, team: Sequence[Role], shards: int, seed: int) -> None:
        """Teams are dealt out over the volumes, of which each shard has one, and over the fleets."""
        for shard in range(1, shards):
            await self._placement.ask(commands.CreateVolume(f"v{shard}", None, shard))
            self._volumes.append(f"v{shard}")
        teams = []
        for number, first in enumerate(range(0, laptops, len(team))):
            volume = self._volumes[number % shards]
            roles = team[: laptops - first]
            teams.append(Enlisted(number, volume, roles, [self._invite(volume) for _ in roles]))
        await self.ask_each([Join(teams[at :: len(self._fleets)], seed) for at in range(len(self._fleets))])

    async def ask_all(self, message: Message[Reply], for_s: float = 0) -> list[Reply]:
        return await self.ask_each([message] * len(self._fleets), for_s)

    async def ask_each(self, messages: Sequence[Message[Reply]], for_s: float = 0) -> list[Reply]:
        async def ask(number: int, fleet: ActorRef) -> None:
            replies[number] = await fleet.ask(messages[number])

        replies: dict[int, Reply] = {}
        try:
            async with asyncio.timeout(for_s + _PHASE_S):
                await run_all(*(ask(number, fleet) for number, (_, fleet) in enumerate(self._fleets)))
            return list(replies.values())
        except TimeoutError:
            phase = type(messages[0]).__name__.lower()
            raise TimedOut(f"the fleets did not {phase} in time; give them more cores, or fewer laptops") from None

    async def used(self) -> _Used:
        on_node = {machine.address: fleet for machine, fleet in self._fleets}
        shards = [await on_node[shard.node].ask(Measure(shard.pid)) for shard in (await self.survey()).shards]
        return _Used(time.monotonic(), _total(await self.ask_all(Measure())), _total(shards))

    async def survey(self) -> commands.Overview:
        return await self._placement.ask(commands.Survey())

    async def audit(self) -> Row:
        audits = [Audit({volume: self._invite(volume) for volume in self._volumes}) for _ in self._fleets]
        lost, out_of_step = map(sum, zip(*await self.ask_each(audits), strict=True))
        checks = [await self._placement.ask(commands.Check(name)) for name in self._volumes]
        return {
            "conflicts": sum(volume.stats.conflicts for volume in (await self.survey()).volumes if volume.stats),
            "lost": lost,
            "out_of_step": out_of_step,
            "fsck_faults": sum(len(check.problems) for check in checks),
        }

    def _invite(self, volume: str) -> str:
        return make_invite(self._data, volume, env=Environment()).line()


async def run_fleets(trial: Trial, laptops: int, shards: int, team: Sequence[Role], seconds: float) -> list[Row]:
    async with contextlib.AsyncExitStack() as stopping:
        cluster = await _start(DataFolder(trial.root / "data"), laptops, shards, stopping)
        empty = await cluster.used()
        await cluster.join(laptops, team, shards, trial.seed)
        joined = await cluster.used()
        await asyncio.sleep(seconds / 6)  # for the tidying that follows a sync
        calm = await cluster.used()
        await asyncio.sleep(seconds / 3)
        idle = await cluster.used()
        await cluster.ask_all(Work(seconds), seconds)
        worked = await cluster.used()
        tallies = await cluster.ask_all(Settle())
        audit = await cluster.audit()
    operations = max(sum(len(tally.reads_s) + len(tally.writes_s) for tally in tallies), 1)
    fleets_idle, shards_idle = (cpu_s / (idle.at_s - calm.at_s) for cpu_s in idle.cpu_since(calm))
    busy_s = worked.at_s - idle.at_s
    fleets_busy, shards_busy = worked.cpu_since(idle)
    return [
        {
            "operations_per_s": operations / seconds,
            "offered_per_s": sum(1 / team[at % len(team)].habit.pause_s for at in range(laptops)),
            **_waits(tallies),
            **audit,
            "join_s": joined.at_s - empty.at_s,
            "shards_mb": worked.shards.resident_bytes / MIB,
            "fleets_mb": worked.fleets.resident_bytes / MIB,
            "shard_kb_per_laptop": (worked.shards.resident_bytes - empty.shards.resident_bytes) / KIB / laptops,
            "fleet_kb_per_laptop": (worked.fleets.resident_bytes - empty.fleets.resident_bytes) / KIB / laptops,
            "shard_idle_us_per_laptop_s": 1e6 * shards_idle / laptops,
            "fleet_idle_us_per_laptop_s": 1e6 * fleets_idle / laptops,
            "shard_cpu_ms_per_operation": 1000 * max(shards_busy - shards_idle * busy_s, 0) / operations,
            "fleet_cpu_ms_per_operation": 1000 * max(fleets_busy - fleets_idle * busy_s, 0) / operations,
        }
    ]


async def _start(data: DataFolder, laptops: int, shards: int, stopping: contextlib.AsyncExitStack) -> _Cluster:
    async def start_fleet(number: int, machine: Machine) -> None:
        make = functools.partial(Fleet, None if machine.is_home else data.path.parent)
        fleets.append((machine, await host.start(f"fleet {number}", make, Supervision(restarts=0), machine)))

    async def start_server() -> None:
        plan = Plan(data.path, Address(home.address, 0), WebSocketTransport(), shards)
        placements.append(await LocalHost().start("placement", functools.partial(Placement, plan, host, None, None)))

    async def stop() -> None:
        for placement in placements:
            with contextlib.suppress(OSError):
                await placement.ask(commands.Stop())
                await placement.ended()
        await asyncio.gather(*(fleet.stop() for _, fleet in fleets))

    host: Host = RayHost(f"roamfs-scale-{secrets.token_hex(6)}", _prepare, is_lasting=False)
    fleets = list[tuple[Machine, ActorRef]]()
    placements = list[ActorRef]()
    machines = await host.machines()
    home = next(machine for machine in machines if machine.is_home)
    cores = [machine for turn in range(max(m.cores for m in machines)) for machine in machines if turn < machine.cores]
    count = max(
        len(machines), math.ceil(laptops / _LAPTOPS_A_PROCESS), min(len(cores), laptops // _LAPTOPS_WORTH_A_PROCESS)
    )
    found_server(data, Environment())
    stopping.push_async_callback(stop)
    await run_all(start_server(), *(start_fleet(number, cores[number % len(cores)]) for number in range(count)))
    return _Cluster(data, placements[0], fleets)


def _prepare() -> None:
    prepare_process()
    raise_descriptor_limit()


def _total(usages: Sequence[Usage]) -> Usage:
    return Usage(sum(usage.cpu_s for usage in usages), sum(usage.resident_bytes for usage in usages))


def _waits(tallies: Sequence[Tally]) -> Row:
    times_s = {
        kind: [time_s for tally in tallies for time_s in getattr(tally, f"{field}_s")]
        for kind, field in (("read", "reads"), ("save", "writes"), ("durable", "durable"), ("staleness", "stale"))
    }
    failures = sum(tally.failures for tally in tallies)
    return {
        f"{kind}_p{n}_ms": 1000 * percentile(times, n / 100)
        for kind, times in times_s.items()
        for n in (50, 95, 99)
        if times
    } | {
        "stale_percent": 100 * len(times_s["staleness"]) / max(len(times_s["read"]), 1),
        "failed_percent": 100 * failures / max(failures + len(times_s["read"]) + len(times_s["save"]), 1),
    }


async def _trial(trial: Trial, laptops: int, shards: int) -> list[Row]:
    links = [(10 * MIB, 0.005), (MIB, 0.06), (256 * KIB, 0.15)]
    team = [
        Role(
            Shape(*links[number % 3], offline_share=0.02, outage_s=trial.sized(10, 1)),
            Habit(5, 8 * KIB, write_share=0.5 * (number < 2), pause_s=trial.sized(10, 1)),
        )
        for number in range(10)
    ]
    return await run_fleets(trial, laptops, shards, team, trial.sized(60, 3))


CHECKS = [
    Claim("Versions that were closed and are lost", "none", lambda t: sum(t.all("lost")), "", most=0),
    Claim("Laptops left with old versions", "none", lambda t: sum(t.all("out_of_step")), "", most=0),
    Claim("Faults that fsck finds afterwards", "none", lambda t: sum(t.all("fsck_faults")), "", most=0),
]


def plots(x: tuple[str, str], series: Sequence[str]) -> list[Plot]:
    figures = {
        "Throughput and staleness": {
            "operations_per_s": "Reads and saves (per s)",
            "stale_percent": "Stale reads (%)",
            "staleness_p50_ms": "Age of stale reads, median (ms)",
        },
        "Reads": {f"read_p{n}_ms": f"Read, {n}th percentile (ms)" for n in (50, 95, 99)},
        "Saves": {
            "save_p95_ms": "Save, 95th percentile (ms)",
            "durable_p50_ms": "To server, median (ms)",
            "durable_p95_ms": "To server, 95th percentile (ms)",
        },
        "Memory": {"shards_mb": "All shards (MB)", "fleets_mb": "All fleets (MB)"},
    }
    return [Plot(title, x, y, series) for title, y in figures.items()]


EXPERIMENT = Experiment(
    name="scale",
    title="Fleets of laptops on real shards",
    source="roamfs's own targets",
    method=(
        "Whole laptops, packed into Ray actors, work for 60 s of real time over TLS connections to real shards. In "
        "each team of ten, two also write. Each opens an 8 KB file every 10 s, half the time one of five that the "
        "team shares. Links are simulated, from 10 MB/s and 5 ms to 256 KB/s and 150 ms, and are out 2% of the time, "
        "for 10 s. A read is stale if another laptop had already replaced what it got. At the end a new laptop looks "
        "for every version that nobody replaced."
    ),
    trial=_trial,
    points=grid(laptops=[100, 300, 1000], shards=[1, 2]),
    quick_points=grid(laptops=[10, 40], shards=[1]),
    claims=CHECKS,
    plots=plots(("laptops", "Laptops"), ["shards"]),
    real_at_once=1,
    needs_ray=True,
)
