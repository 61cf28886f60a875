"""MFS, Table 2 and Figure 3: a foreground and a background program on one link."""

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.scenario import Part, Played, Shape
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.workloads import contention
from roamfs.storage.limits import KIB

RATES_KB = (64, 128, 256, 512, 1024)
RATE = "rate_kb", "Bandwidth (KB/s)"
WRITER_RATE = "rate_kb", "Writer's bandwidth (KB/s)"
_WRITEBACKS = ("sync", "logged", "async")
_PRIORITIES = ("uniform", "mfs")


def paper_link(rate_kb: float) -> Shape:
    """In Table 2, reading beside writing takes twice as long as reading alone. So both ways share the rate."""
    return Shape(rate_kb * KIB, 0.001, half_duplex=True)


def contending(trial: Trial, test: str, rate_kb: int, writeback: str, priorities: str, scale: float) -> Part:
    programs = [workload(trial.rng(test), scale) for workload in contention.PAIRS[test]]
    settings = {"writeback": writeback, "priorities": priorities, "prefetch": "off"}
    cached = list(contention.grepped_files(scale)) if test.startswith("G") else []
    return Part(name="laptop", shape=paper_link(rate_kb), programs=programs, settings=settings, cached=cached)


def contention_figures(played: Played) -> Row:
    return {"foreground_s": played.took_s(0), "background_s": played.took_s(1), "on_server_s": played.on_server_s}


async def _trial(trial: Trial, test: str, rate_kb: int, writeback: str, priorities: str) -> list[Row]:
    (played,) = await simulate(trial, [contending(trial, test, rate_kb, writeback, priorities, trial.sized(1, 1 / 16))])
    return [contention_figures(played)]


def _gain(table: Table, **where: object) -> float:
    return table.at(**where).saving("foreground_s", priorities=("mfs", "uniform"))


def _fast(table: Table, **where: object) -> Table:
    return table.at(rate_kb=1024, priorities="mfs").at(**where)


EXPERIMENT = Experiment(
    name="mfs-priorities",
    title="Priorities and writeback under contention",
    source="MFS, Table 2 and Figure 3",
    method=(
        "Grep (G) or Read (R) runs beside Compile (C) or Write (W), on a link whose rate both directions share. Grep "
        "validates each of 256 cached 8 KB files and reads it three times. Read and Write move sixteen 1 MB files. "
        "Compile is a synthetic stand-in: 253 files of 1,223 KB give 7.21 MB, with an assumed 50 s of computing. "
        "roamfs's logged writeback holds a change for 10 s, where the paper's held it for at least 1 s."
    ),
    trial=_trial,
    points=grid(test=contention.PAIRS, rate_kb=RATES_KB, writeback=_WRITEBACKS, priorities=_PRIORITIES),
    quick_points=grid(test=contention.PAIRS, rate_kb=[1024], writeback=_WRITEBACKS, priorities=_PRIORITIES)
    + grid(test=contention.PAIRS, rate_kb=[64], writeback=["sync"], priorities=_PRIORITIES),
    claims=[
        Claim(
            "Read time that priorities save in RW, with sync writes at 1024 KB/s",
            "38%",
            lambda t: _gain(t, test="RW", rate_kb=1024, writeback="sync"),
            least=0.38,
            no_effect=0,
        ),
        Claim(
            "The same, with async writeback",
            "40% (35.4 s to 21.4 s)",
            lambda t: _gain(t, test="RW", rate_kb=1024, writeback="async"),
            least=0.395,
            no_effect=0,
        ),
        Claim(
            "Grep time that priorities save in GW, with async writeback at 1024 KB/s",
            "5% (8.5 s to 8.1 s)",
            lambda t: _gain(t, test="GW", rate_kb=1024, writeback="async"),
            least=0.047,
            no_effect=0,
        ),
        Claim(
            "The most that priorities change the foreground of GC or RC, at 1024 KB/s",
            "negligible: 17% at most",
            lambda t: max(abs(_gain(t, test=c, rate_kb=1024, writeback=w)) for c in ("GC", "RC") for w in _WRITEBACKS),
            most=0.17,
        ),
        Claim(
            "The least that priorities save any foreground, with sync writes at 64 KB/s",
            "all improve substantially",
            lambda t: min(_gain(one, rate_kb=64, writeback="sync") for one in t.each("test")),
            least=0.1,
            no_effect=0.01,
            remark="Even with uniform priorities, short calls take turns with long ones, so Grep gains little.",
        ),
        Claim(
            "Write's time that async writeback saves in RW, at 1024 KB/s",
            "92% (40.3 s to 3.1 s)",
            lambda t: _fast(t, test="RW").saving("background_s", writeback=("async", "sync")),
            least=0.92,
            no_effect=0,
            remark="Copying into the cache takes no virtual time.",
        ),
        Claim(
            "Compile's time that async writeback saves in RC, at 1024 KB/s",
            "14% (78.7 s to 68.0 s)",
            lambda t: _fast(t, test="RC").saving("background_s", writeback=("async", "sync")),
            least=0.136,
            no_effect=0,
        ),
        Claim(
            "Foreground time with async writeback over that with logging, at worst, at 1024 KB/s",
            "as good or better: 1.00x at most",
            lambda t: max(_fast(one).ratio("foreground_s", writeback=("async", "logged")) for one in t.each("test")),
            "x",
            most=1.005,
            remark="Logging keeps writes off the link for the first 10 s here.",
        ),
    ],
    plots=[
        Plot(
            title="Each pair at 1024 KB/s",
            x=("writeback", "Writeback"),
            y={"foreground_s": "Foreground (s)", "background_s": "Background (s)"},
            series=["priorities"],
            panels=["test"],
            kind="bar",
            where={"rate_kb": 1024},
        ),
        Plot(
            title="Time against bandwidth",
            x=RATE,
            y={"foreground_s": "Foreground (s)", "on_server_s": "Background on the server (s)"},
            series=["writeback", "priorities"],
            panels=["test"],
            logarithmic="xy",
        ),
    ],
)
