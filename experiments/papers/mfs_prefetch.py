"""MFS, Figure 6: eight small workloads, with and without prefetching from file groups."""

from typing import NamedTuple

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.scenario import Part
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.papers.mfs_priorities import RATE, RATES_KB, paper_link
from roamfs.experiments.workloads.files import Sizes, each, equal_files
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB, MIB

_THINK_S = 0.05  # assumed


class Grouped(NamedTuple):
    programs: list[list[Step]]  # the first is the foreground
    files: Sizes
    groups: list[bytes]


def grouped_workloads(scale: float, think_s: float = _THINK_S) -> dict[str, Grouped]:
    """`scale` shrinks the number of files, and not their sizes."""

    def files(folder: bytes, count: int, size_bytes: int) -> Sizes:
        return equal_files(folder, max(round(count * scale), 1), size_bytes)

    def reading(group: Sizes, *others: list[Step]) -> Grouped:
        return Grouped([each("read", group, think_s), *others], group, [b"g"])

    group = files(b"g", 64, 64 * KIB)
    other = files(b"other", 64, 64 * KIB)
    paused = reading(files(b"g", 256, 32 * KIB))
    steps = paused.programs[0]
    steps[len(steps) // 2] = steps[len(steps) // 2]._replace(pause_s=4 * scale)
    bad = {b"g%02d" % n: files(b"g%02d" % n, 64, 128 * KIB) for n in range(max(round(16 * scale), 2))}
    provoking = {list(one)[turn * len(one) // 2]: 128 * KIB for turn in (0, 1) for one in bad.values()}
    return {
        "Read-write": reading(files(b"g", 16, MIB), each("write", files(b"other", 16, MIB), program=2)),
        "Multigrep": reading(files(b"g", 75, 2 * MIB // 75)),
        "Pause": paused,
        "Simultaneous fetch": reading(group, each("read", other, think_s, program=2)),
        "Simultaneous writeback": reading(group, each("write", other, think_s, program=2)),
        "Good order": reading(group),
        "Bad order": Grouped([each("read", group, think_s)[::-1]], group, [b"g"]),
        "Bad groups": Grouped(
            [each("read", provoking, think_s)], {p: s for one in bad.values() for p, s in one.items()}, list(bad)
        ),
    }


async def _trial(trial: Trial, test: str, rate_kb: int, prefetch: str) -> list[Row]:
    programs, files, groups = grouped_workloads(trial.sized(1, 1 / 8))[test]
    part = Part("laptop", paper_link(rate_kb), programs, {"prefetch": prefetch})
    return [{"foreground_s": (await simulate(trial, [part], files, groups))[0].took_s(0)}]


def _speedups(table: Table, **where: object) -> list[float]:
    tests = table.at(**where).each("test")
    return [one.ratio("foreground_s", prefetch=("off", "on")) - 1 for test in tests for one in test.each("rate_kb")]


_TESTS = list(grouped_workloads(0))
EXPERIMENT = Experiment(
    name="mfs-prefetch",
    title="Prefetching from file groups",
    source="MFS, Figure 6",
    method=(
        "The paper's eight plotted workloads, on the link of mfs-priorities. Assumed: 50 ms of thought before each "
        "file, 32 KB files in Pause, and 64 files of 64 KB in Good order and Bad order. Prefetching on means all of "
        "roamfs's sources of hints, of which groups are one."
    ),
    trial=_trial,
    points=grid(test=_TESTS, rate_kb=RATES_KB, prefetch=["off", "on"]),
    quick_points=grid(test=_TESTS, rate_kb=[1024], prefetch=["off", "on"])
    + grid(test=["Multigrep", "Bad groups", "Good order", "Bad order"], rate_kb=[64], prefetch=["off", "on"]),
    claims=[
        Claim(
            "Workloads, of eight, that run at least 10% faster at 1024 KB/s",
            "6",
            lambda t: sum(speedup >= 0.1 for speedup in _speedups(t, rate_kb=1024)),
            "",
            least=6,
            no_effect=0,
        ),
        Claim(
            "The best speed-up at 1024 KB/s", "70%", lambda t: max(_speedups(t, rate_kb=1024)), least=0.7, no_effect=0
        ),
        Claim("The best speed-up at 64 KB/s", "10%", lambda t: max(_speedups(t, rate_kb=64)), least=0.1, no_effect=0),
        Claim(
            "Bad groups' speed-up, at its best bandwidth",
            "slower at every bandwidth",
            lambda t: max(_speedups(t, test="Bad groups")),
            most=-0.01,
            remark="roamfs holds back a source of hints until it has been right, as the paper proposes in section 4.4.",
        ),
        Claim(
            "Bad order's time over Good order's, with prefetching, at worst",
            "Bad order is always the faster",
            lambda t: max(
                one.ratio("foreground_s", test=("Bad order", "Good order"))
                for one in t.at(prefetch="on").each("rate_kb")
            ),
            "x",
            most=1,
            remark="roamfs keeps several prefetches in flight, so a scan in order does not wait for each in turn.",
        ),
    ],
    plots=[
        Plot(
            title="Foreground time",
            x=RATE,
            y={"foreground_s": "Time (s)"},
            series=["prefetch"],
            panels=["test"],
            logarithmic="xy",
        )
    ],
)
