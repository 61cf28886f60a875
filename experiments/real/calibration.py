"""`calibration`: two of the papers' tests, both in virtual time and on real mounts."""

import asyncio
from collections.abc import Sequence

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.scenario import Part, Played
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.papers.mafs import staleness_figures, writer_and_readers
from roamfs.experiments.papers.mfs_priorities import contending, contention_figures
from roamfs.experiments.real.mounts import play_on_mounts
from roamfs.experiments.virtual_time import VirtualLoop

_RW = "RW"
_STALE = "stale reads"
_COMPARED = {
    _RW: {"foreground_s": "Read (s)", "on_server_s": "Write, until on the server (s)"},
    _STALE: {
        "current_percent": "Up to date (%)",
        "last_closed_percent": "Got the last closed version (%)",
        "writer_s": "Writer (s)",
        "reader_s": "Readers, mean (s)",
    },
}


def _simulate(trial: Trial, parts: Sequence[Part]) -> list[Played]:
    root = trial.root / "simulated"
    root.mkdir()
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(simulate(Trial(root, trial.seed, trial.is_quick), parts))


async def _trial(trial: Trial, test: str, policy: str) -> list[Row]:
    if test == _RW:
        parts = [contending(trial, "RW", 1024, "async", policy, trial.sized(1, 1 / 4))]
    else:
        parts = writer_and_readers(trial, policy, trial.sized(128, 512), trial.sized(20, 4), trial.sized(50, 2))
    real = await play_on_mounts(trial, parts)
    simulated = await asyncio.to_thread(_simulate, trial, parts)
    return [_row(test, "simulated", parts, simulated), _row(test, "real", parts, real)]


def _row(test: str, world: str, parts: Sequence[Part], played: Sequence[Played]) -> Row:
    figures = contention_figures(played[0]) if test == _RW else staleness_figures(parts, played)
    row: Row = {"world": world}
    for name in _COMPARED[test]:
        row[name] = figures[name]
    if test == _STALE:
        row["stale_percent"] = 100 - row["current_percent"]
    return row


def _gap(table: Table, test: str, *figures: str) -> float:
    """The largest relative difference between a simulated figure and the real one."""
    cases = table.at(test=test).each("policy")
    compared = figures or _COMPARED[test]
    ratios = [case.ratio(figure, world=("simulated", "real")) for case in cases for figure in compared]
    return max(abs(ratio - 1) for ratio in ratios)


EXPERIMENT = Experiment(
    name="calibration",
    title="The simulation against real mounts",
    source="roamfs's own targets",
    method=(
        "RW from mfs-priorities at 1024 KB/s, and mafs-staleness with the writer at 128 KB/s, each run twice: in "
        "virtual time, and through the roamfs command, FUSE, TLS and the kernel's TCP, over links shaped packet by "
        "packet on a TUN device."
    ),
    trial=_trial,
    points=grid(test=[_STALE], policy=["async", "SIRP"]) + grid(test=[_RW], policy=["uniform", "mfs"]),
    quick_points=grid(test=[_STALE], policy=["SIRP"]) + grid(test=[_RW], policy=["mfs"]),
    claims=[
        Claim("The widest gap between simulated and real, in RW", "15% at most", lambda t: _gap(t, _RW), most=0.15),
        Claim("The same, in the stale-read test", "15% at most", lambda t: _gap(t, _STALE), most=0.15),
        Claim(
            "The same, for the share of reads that are not up to date",
            "15% at most",
            lambda t: _gap(t, _STALE, "stale_percent"),
            most=0.15,
            remark="Under SIRP that share is small and chaotic: a link 2% slower can make it several times smaller.",
        ),
    ],
    plots=[
        Plot(f"Simulated and real: {test}", ("policy", "Policy"), figures, ["world"], kind="bar", where={"test": test})
        for test, figures in _COMPARED.items()
    ],
    real_at_once=4,
)
