"""Experiments that a researcher describes in a TOML file, or that replay a trace."""

import functools
import itertools
import random
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from roamfs.actors.client.config.config_file import SETTINGS
from roamfs.experiments import description
from roamfs.experiments.description import STOCK, Description
from roamfs.experiments.engine.experiment import Experiment, Plot, Row, Trial, mean, percentile
from roamfs.experiments.engine.replay import CountingFiles
from roamfs.experiments.engine.scenario import Part, Played, Shape, snapshot_for
from roamfs.experiments.engine.snapshot import prepare
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.scale import trial as scale
from roamfs.experiments.scale.team import Role
from roamfs.experiments.workloads.lru import lru_misses
from roamfs.experiments.workloads.sharing import Habit
from roamfs.experiments.world import Laptop
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import MIB

_QUICK_SHARE = 1 / 16
_QUICK_STEPS = 300
_QUICK_LAPTOPS = 40
_QUICK_S = 3
_PLOTTED = {
    "Time": {"time_s": "Workload (s)", "on_server_s": "Until all is on the server (s)"},
    "Reads": {
        "read_p50_ms": "Read, median (ms)",
        "read_p95_ms": "Read, 95th percentile (ms)",
        "stale_percent": "Stale reads (%)",
    },
    "Traffic": {"up_mb": "Sent (MB)", "down_mb": "Received (MB)", "misses": "Opens that missed"},
}


def experiment_from(path: Path) -> Experiment:
    described = description.read(path) if path.suffix.lower() == ".toml" else description.of_trace(path)
    swept = list(described.sweep)
    points = described.points()
    x = (swept[0], swept[0]) if swept else ("laptops" if described.is_fleet else "laptop", "Laptops")
    series = swept[1:]
    name = description.name_for(path)
    source = f"your {path.name}"
    if described.is_fleet:
        run = functools.partial(_fleet_trial, described)
        plots = scale.plots(x, series)
        claims = scale.CHECKS
        at_once = 1
    else:
        run = functools.partial(_trial, described)
        claims = []
        at_once = 0
        plots = [
            Plot(title=title, x=x, y=y, series=series, panels=["laptop"] * bool(swept), kind="bar")
            for title, y in _PLOTTED.items()
        ]
    return Experiment(
        name=name,
        title=described.title,
        source=source,
        method=described.summary,
        trial=run,
        points=points,
        claims=claims,
        plots=plots,
        real_at_once=at_once,
        needs_ray=described.is_fleet,
        seeds=described.seeds,
    )


async def _fleet_trial(described: Description, trial: Trial, /, **point: object) -> list[Row]:
    kinds = described.at(point).values()
    team = [_role(values) for values in kinds for _ in range(values["count"])]
    top = next(iter(kinds))
    laptops = trial.sized(top["laptops"], min(top["laptops"], max(_QUICK_LAPTOPS, len(team))))
    (row,) = await scale.run_fleets(trial, laptops, top["shards"], team, trial.sized(top["seconds"], _QUICK_S))
    return [row | {"laptops": laptops}]


async def _trial(described: Description, trial: Trial, /, **point: object) -> list[Row]:
    parts = {
        kind: [_part(trial, name, values) for name in description.laptop_names(kind, values["count"])]
        for kind, values in described.at(point).items()
    }
    everyone = [part for group in parts.values() for part in group]
    async with Stage(trial).holding(snapshot_for(everyone)) as stage, stage.cast(everyone) as laptops:
        counting = [CountingFiles(laptop.client) for laptop in laptops]
        played = await stage.play(everyone, laptops, counting)
        figures = {one[0].name: _figures(*one) for one in zip(everyone, played, laptops, counting, strict=True)}
    rows = []
    for kind, group in parts.items():
        own = [figures[part.name] for part in group]
        rows.append({"laptop": kind} | {name: mean(r[name] for r in own if name in r) for row in own for name in row})
    return rows


def _role(values: Mapping[str, Any]) -> Role:
    return Role(
        Shape(*(values[key] for key in ("rate", "round-trip", "half-duplex", "offline", "outage"))),
        Habit(*(values[key] for key in ("files", "file-size", "writes", "sharing", "pause"))),
        {key: value for key, value in values.items() if key in SETTINGS},
    )


def _part(trial: Trial, name: str, values: Mapping[str, Any]) -> Part:
    role = _role(values)
    folder = (values["folder"] or name).encode()
    programs = []
    for number, workload in enumerate(values["workload"]):
        rng = trial.rng(f"{name} {number}")
        if workload == "random":
            count = trial.sized(values["operations"], min(values["operations"], _QUICK_STEPS))
            programs.append(list(itertools.islice(role.habit.steps(rng, folder, b"shared"), count)))
        else:
            programs.append(prepare(_moved(_steps(workload, rng, trial), folder), {}))
    return Part(name, role.shape, programs, role.settings)


def _steps(workload: str | Sequence[Step], rng: random.Random, trial: Trial) -> Sequence[Step]:
    if isinstance(workload, str):
        return STOCK[workload](rng, trial.sized(1, _QUICK_SHARE))
    return trial.sized(workload, workload[:_QUICK_STEPS])


def _moved(steps: Sequence[Step], folder: bytes) -> list[Step]:
    return [
        step._replace(path=(folder + b"/" + step.path).rstrip(b"/"), to=step.to and folder + b"/" + step.to)
        for step in steps
    ]


def _figures(part: Part, played: Played, laptop: Laptop, counting: CountingFiles) -> Row:
    reads = [done for done in played.done("read") if done.seen]
    up_bytes, down_bytes = laptop.link.carried_bytes
    reads_s = [done.took_s for done in reads]
    saves_s = [done.took_s for done in played.done("write")]
    waits = ("read_p50_ms", reads_s, 0.5), ("read_p95_ms", reads_s, 0.95), ("save_p95_ms", saves_s, 0.95)
    return {
        "time_s": played.took_s(),
        "waited_s": sum(done.took_s for done in played.done()),
        "on_server_s": played.on_server_s,
        **{name: 1000 * percentile(times_s, share) for name, times_s, share in waits if times_s},
        "stale_percent": 100 * mean(bool(done.seen and done.seen.behind) for done in reads),
        "failed_steps": sum(done.has_failed for done in played.done()),
        "conflicts": sum(map(laptop.client.is_mine, laptop.client.conflicts())),
        "up_mb": up_bytes / MIB,
        "down_mb": down_bytes / MIB,
        "misses": counting.outcomes.count("miss"),
        "ideal_lru_misses": lru_misses(itertools.chain(*part.programs), laptop.options.cache_bytes),
    }
