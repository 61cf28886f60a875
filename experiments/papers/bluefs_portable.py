"""BlueFS, Figure 6: replaying a trace with and without a portable disk that holds its files."""

from collections.abc import Iterator, Sequence

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.replay import ClientFiles
from roamfs.experiments.engine.scenario import perform, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.bluefs_andrew import LATENCY, wireless
from roamfs.experiments.papers.devices import Device
from roamfs.experiments.workloads.stand_ins import CODA, coda
from roamfs.storage.access.traces import Step

_STORAGES = "none", "lookaside", "roamfs"
_NONE, _LOOKASIDE, _OURS = _STORAGES
_RATE_KB = 200
_QUICK_OPERATIONS = 400


def _validating(steps: Sequence[Step]) -> Iterator[Step]:
    seen = set()
    for step in steps:
        if step.path not in seen:
            seen.add(step.path)
            yield Step("validate", b"")
        yield step


async def _trial(trial: Trial, trace: str, latency_ms: int, storage: str) -> list[Row]:
    steps = coda(trace, trial.rng(trace), trial.sized(1, _QUICK_OPERATIONS / CODA[trace].operations))
    files = {step.path: step.size_bytes or 0 for step in steps}
    settings = {"prefetch": False, "read-from": "devices" if storage == _LOOKASIDE else "cheapest"}
    async with Stage(trial).holding(snapshot_for([], files)) as stage:
        disk = None if storage == _NONE else await Device.holding(stage, trial.root / "disk", "disk", list(files))
        async with stage.laptop("laptop", wireless(latency_ms, _RATE_KB), settings) as laptop:
            if disk:
                await disk.plug_into(laptop)
            program = list(_validating(steps)) if storage == _LOOKASIDE else steps
            played = await perform(ClientFiles(laptop.client), [program], stage.contents, stage.now, syncs=False)
    return [{"replay_s": played.took_s()}]


def _least(table: Table, latency_ms: int, other: str) -> float:
    return min(one.ratio("replay_s", storage=(other, _OURS)) for one in table.at(latency_ms=latency_ms).each("trace"))


EXPERIMENT = Experiment(
    name="bluefs-portable",
    title="Portable storage",
    source="BlueFS, Figures 5 and 6",
    method=(
        "Synthetic stand-ins for four Coda traces, with their operations, share of updates and working sets, replayed "
        "with no pauses on a link of an assumed 200 KB/s. Also assumed: a quarter of operations are opens, and a "
        "file is opened four times. The laptop starts empty. Lookaside stands for Coda's: it reads the portable disk "
        "first, and validates each file with the server once. The simulated disk is faster than the paper's, and CPU "
        "time is not simulated."
    ),
    trial=_trial,
    points=grid(trace=CODA, latency_ms=[0, 30, 60], storage=_STORAGES),
    quick_points=grid(trace=["berlioz"], latency_ms=[0, 30, 60], storage=_STORAGES),
    claims=[
        Claim(
            "Time saved over no portable storage at 0 ms, on the worst trace",
            "34% to 50%",
            lambda t: 1 - 1 / _least(t, 0, _NONE),
            least=0.34,
            no_effect=0,
        ),
        Claim(
            "Time saved over lookaside at 0 ms, on the best trace",
            "44%, and none on two of the four",
            lambda t: max(
                one.saving("replay_s", storage=(_OURS, _LOOKASIDE)) for one in t.at(latency_ms=0).each("trace")
            ),
            least=0.44,
            no_effect=0,
        ),
        Claim(
            "Speed-up over lookaside at 30 ms, on the worst trace",
            "at least 2x",
            lambda t: _least(t, 30, _LOOKASIDE),
            "x",
            least=2,
            no_effect=1,
        ),
        Claim("The same at 60 ms", "over 3x", lambda t: _least(t, 60, _LOOKASIDE), "x", least=3, no_effect=1),
        Claim(
            "Speed-up over no portable storage at 60 ms, on the worst trace",
            "5x to 7x",
            lambda t: _least(t, 60, _NONE),
            "x",
            least=5,
            no_effect=1,
        ),
        Claim(
            "Time at 60 ms over time at 30 ms, on the worst trace",
            "not affected",
            lambda t: max(one.ratio("replay_s", latency_ms=(60, 30)) for one in t.at(storage=_OURS).each("trace")),
            "x",
            most=1.05,
        ),
    ],
    plots=[
        Plot(
            title="Replay time",
            x=LATENCY,
            y={"replay_s": "Time (s)"},
            series=["storage"],
            panels=["trace"],
            kind="bar",
            logarithmic="y",
        )
    ],
)
