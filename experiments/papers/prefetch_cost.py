"""roamfs's own promises about prefetching: bad hints cost little, and a routine is learnt."""

import random
import shutil

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.scenario import Part, Shape, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.mfs_prefetch import Grouped, grouped_workloads
from roamfs.experiments.papers.mfs_priorities import RATE
from roamfs.experiments.workloads.files import each
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB

_ROUTINE = "Routine"
_REHEARSALS = 3
_HOSTILE = ("Bad groups", "Bad order", "Random, 128 KB", "Random, 4 KB", "Random, in groups")


def _workload(test: str, rng: random.Random, scale: float) -> Grouped:
    def at_random(size_bytes: int, share: float, groups: list[bytes]) -> Grouped:
        paths = rng.choices(list(bad.files), k=round(share * len(bad.files)))
        return Grouped(
            [[Step("read", path, size_bytes) for path in paths]], dict.fromkeys(bad.files, size_bytes), groups
        )

    papers = grouped_workloads(scale, think_s=0)
    bad = papers["Bad groups"]
    if test == _ROUTINE:
        files = {b"a%d/b%d/f%d" % (n % 5, n % 30, n): rng.randrange(KIB, 16 * KIB) for n in range(300)}
        return Grouped([rng.sample(each("read", files), 40)], files, [])
    if test == "Random, 128 KB":
        return at_random(128 * KIB, 1 / 8, [])
    return papers.get(test) or at_random(4 * KIB, 1 / 2, bad.groups if test == "Random, in groups" else [])


async def waits(trial: Trial, test: str, rate_kb: int, scale: float | None = None) -> list[Row]:
    programs, files, groups = _workload(test, trial.rng(test), scale or trial.sized(1, 1 / 4))
    waited_s = {}
    async with Stage(trial).holding(snapshot_for([], files), groups) as stage:
        for prefetch in ("on", "off"):
            parts = [Part("laptop", Shape(rate_kb * KIB, 0.06), programs, {"prefetch": prefetch})]
            async with stage.cast(parts) as (laptop,):
                if test == _ROUTINE:
                    for _ in range(_REHEARSALS):
                        await stage.play(parts, [laptop])
                    await laptop.stop()
                    shutil.rmtree(laptop.folder / "cache")
                    await laptop.start()
                waited_s[prefetch] = (await stage.play(parts, [laptop]))[0].took_s()
    return [{"on_s": waited_s["on"], "off_s": waited_s["off"], "ratio": waited_s["on"] / waited_s["off"]}]


def _worst(table: Table) -> float:
    return float(max(ratio for test in _HOSTILE for ratio in table.at(test=test).all("ratio")))


EXPERIMENT = Experiment(
    name="prefetch-cost",
    title="What wrong guesses cost, and what a routine saves",
    source="roamfs's own targets",
    method=(
        "Opens with no pause between them, on a 60 ms link. Bad groups and Bad order are MFS's. The routine reads 40 "
        "of 300 scattered files, on its fourth run, with the cache emptied."
    ),
    trial=waits,
    points=grid(test=[*_HOSTILE, _ROUTINE], rate_kb=[64, 256, 1024]),
    quick_points=grid(test=["Bad order", "Random, in groups", _ROUTINE], rate_kb=[1024]),
    claims=[
        Claim("Time with prefetching over time without, for the worst hints", "1.03x at most", _worst, "x", most=1.03),
        Claim(
            "The same for the routine, at 1024 KB/s",
            "under 0.25x",
            lambda t: t.one("ratio", test=_ROUTINE, rate_kb=1024),
            "x",
            most=0.25,
            no_effect=1,
        ),
    ],
    plots=[Plot("The cost of prefetching", RATE, {"ratio": "Time with it over time without"}, ["test"], kind="bar")],
)
