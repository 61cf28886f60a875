"""MFS, Figure 7 and Table 4: prefetching while the bandwidth falls."""

import asyncio

from roamfs.actors.runtime.waiting import cancel_all
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid, mean
from roamfs.experiments.engine.replay import CountingFiles
from roamfs.experiments.engine.scenario import Part, perform, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.links import Link
from roamfs.experiments.papers.mfs_prefetch import grouped_workloads
from roamfs.experiments.papers.mfs_priorities import paper_link
from roamfs.storage.limits import KIB

_HIGH_KB = 512
_LOW_KB = 128
_HIGH_S = 4
_FALL_S = 10
_PERIODS = ("512 KB/s", "falling", "128 KB/s")


async def _fall(link: Link) -> None:
    await asyncio.sleep(_HIGH_S)
    for second in range(1, _FALL_S + 1):
        link.rate_bytes_per_s = (_HIGH_KB - (_HIGH_KB - _LOW_KB) * second / _FALL_S) * KIB
        await asyncio.sleep(1)


async def _trial(trial: Trial, prefetch: str) -> list[Row]:
    programs, files, groups = grouped_workloads(1, think_s=0.25)["Simultaneous writeback"]
    part = Part("laptop", paper_link(_HIGH_KB), programs, {"prefetch": prefetch})
    async with Stage(trial).holding(snapshot_for([part], files), groups) as stage, stage.cast([part]) as (laptop,):
        counting = CountingFiles(laptop.client)
        falling = asyncio.create_task(_fall(laptop.link))
        played = await perform(counting, programs, stage.contents, stage.now)
        await cancel_all([falling])
    rows: list[Row] = [{"foreground_s": played.took_s(0), "on_server_s": played.on_server_s}]
    by_period: dict[str, list[tuple[str, float]]] = {period: [] for period in _PERIODS}
    for number, (done, outcome) in enumerate(zip(played.programs[0], counting.outcomes, strict=True), 1):
        ended_s = done.began_s + done.took_s - played.began_s
        by_period[_PERIODS[(ended_s > _HIGH_S) + (ended_s > _HIGH_S + _FALL_S)]].append((outcome, done.took_s))
        rows.append({"file": number, "wait_ms": 1000 * done.took_s})
    for period, reads in by_period.items():
        counts = {kind: sum(outcome == kind for outcome, _ in reads) for kind in ("miss", "late", "hit")}
        waits = {"mean_wait_ms": 1000 * mean(took_s for _, took_s in reads), "reads": len(reads)}
        rows.append(
            {"period": period, "fetched": counts["miss"], "raised": counts["late"], "ready": counts["hit"]} | waits
        )
    return rows


def _share(table: Table, figure: str, period: str) -> float:
    table = table.at(prefetch="on", period=period)
    return table.one(figure) / max(table.one("reads"), 1)


EXPERIMENT = Experiment(
    name="mfs-varying",
    title="Prefetching under falling bandwidth",
    source="MFS, Figure 7 and Table 4",
    method="Simultaneous writeback, with 0.25 s of thought before each of 64 files. The link stays at 512 KB/s for an "
    "assumed 4 s, falls to 128 KB/s over ten, and stays there. Reads are counted by the period in which they end.",
    trial=_trial,
    points=grid(prefetch=["off", "on"]),
    claims=[
        Claim(
            "Reads at 512 KB/s that find their file already prefetched",
            "93% (13 of 14)",
            lambda t: _share(t, "ready", _PERIODS[0]),
            least=0.928,
            no_effect=0,
        ),
        Claim(
            "Reads at 128 KB/s that catch up with their prefetch and raise it",
            "100% (24 of 24)",
            lambda t: _share(t, "raised", _PERIODS[2]),
            least=1,
            no_effect=0,
        ),
        Claim(
            "Fetches that a read has to start, in the whole run with prefetching",
            "1",
            lambda t: sum(t.at(prefetch="on").all("fetched")),
            "",
            most=1,
            no_effect=64,
        ),
    ],
    plots=[
        Plot("The wait for each file", ("file", "File, in reading order"), {"wait_ms": "Wait (ms)"}, ["prefetch"]),
        Plot(
            "Reads by period",
            ("period", "Period"),
            {"fetched": "Started a fetch (reads)", "raised": "Raised a prefetch (reads)", "ready": "Had it (reads)"},
            ["prefetch"],
            kind="bar",
        ),
    ],
)
