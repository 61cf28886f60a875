"""Griffioen and Appleton, Figures 5 to 7: misses with the probability graph, against LRU."""

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.replay import CountingFiles
from roamfs.experiments.engine.scenario import Part, Shape, perform, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.workloads.lru import lru_misses
from roamfs.experiments.workloads.stand_ins import SIZE_FACTOR, daily_work
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB, MIB

_DISK = Shape(2 * MIB * SIZE_FACTOR, 0.015)  # the paper's
_SMALL_KB = 400
_LARGE_KB = 4000
_LARGEST_KB = 20_000
_POLICIES = {"prefetching": "on", "rescue only": "rescue", "no prefetching": "off"}
_METHOD = (
    "The trace is a synthetic stand-in for a tenth of the paper's: 10,000 opens among 650 files, 200 ms apart, 94% of "
    "them following from the one before. Assumed: tasks of 3 to 30 files, picked by Zipf's law, and files of 10 KB on "
    "average. The link has the paper's disk's 15 ms and 2 MB/s. roamfs's least cache is 1 MiB, so files, caches and "
    "that rate are all 2.56 times the paper's; sizes are shown as the paper's. A miss is an open that had to wait, "
    "even for a prefetch under way; the paper counts pages."
)


async def _miss_percent(trial: Trial, cache_kb: int, settings: Row) -> float:
    steps = _trace(trial)
    part = Part("laptop", _DISK, [steps], settings | {"cache-size": _bytes(cache_kb)})
    async with Stage(trial).holding(snapshot_for([part])) as stage, stage.cast([part]) as (laptop,):
        counting = CountingFiles(laptop.client)
        await perform(counting, [steps], stage.contents, stage.now)
    return 100 * (1 - counting.outcomes.count("hit") / len(steps))


def _trace(trial: Trial) -> list[Step]:
    return daily_work(trial.rng("trace"), *trial.sized((), (250, 100)))


def _bytes(cache_kb: int) -> int:
    return round(cache_kb * KIB * SIZE_FACTOR)


async def _size_trial(trial: Trial, cache_kb: int, policy: str) -> list[Row]:
    rows: list[Row] = [{"miss_percent": await _miss_percent(trial, cache_kb, {"prefetch": _POLICIES[policy]})}]
    if policy == "no prefetching":
        steps = _trace(trial)
        for name, times in (("ideal LRU", 1), ("ideal LRU, twice the space", 2)):
            rows.append(
                {"policy": name, "miss_percent": 100 * lru_misses(steps, times * _bytes(cache_kb)) / len(steps)}
            )
    return rows


async def _grid_trial(trial: Trial, cache_kb: int, lookahead: int, min_chance_percent: int) -> list[Row]:
    settings = {"prefetch-lookahead": lookahead, "prefetch-min-chance": f"{min_chance_percent}%"}
    return [{"miss_percent": await _miss_percent(trial, cache_kb, settings)}]


def _against(table: Table, policy: str) -> list[float]:
    return [one.ratio("miss_percent", policy=(policy, "prefetching")) for one in table.each("cache_kb")]


def _rescue_share(table: Table) -> float:
    on, rescue, off = (sum(table.at(policy=policy).all("miss_percent")) for policy in _POLICIES)
    return float((off - rescue) / (off - on)) if off != on else 0


def _best(table: Table, cache_kb: int, setting: str) -> float:
    table = table.at(cache_kb=cache_kb)
    return float(min(zip(table.all("miss_percent"), table.all(setting), strict=True))[1])


def _range(table: Table, cache_kb: int) -> float:
    misses = table.at(cache_kb=cache_kb).all("miss_percent")
    return float(max(misses) - min(misses)) / 100


SIZES = Experiment(
    name="prefetch-cache",
    title="Misses against cache size",
    source="Automatic prefetching, Figure 7 and section 6",
    method=f"{_METHOD} roamfs runs with its default settings, where the paper tuned them for each size.",
    trial=_size_trial,
    points=grid(cache_kb=[_SMALL_KB, 800, 1600, _LARGE_KB, 8000, _LARGEST_KB], policy=_POLICIES),
    quick_points=grid(cache_kb=[_SMALL_KB, _LARGEST_KB], policy=_POLICIES),
    claims=[
        Claim(
            "Ideal LRU's misses over prefetching's, at the worst size",
            "prefetching wins at every size",
            lambda t: min(_against(t, "ideal LRU")),
            "x",
            least=1,
        ),
        Claim(
            "The same, at the best size",
            "280% better, which is taken as 3.8x",
            lambda t: max(_against(t, "ideal LRU")),
            "x",
            least=3.8,
            no_effect=1,
        ),
        Claim(
            "The same with twice the space for LRU, at the worst size up to 4 MB",
            "prefetching does as well or better",
            lambda t: min(
                one.ratio("miss_percent", policy=("ideal LRU, twice the space", "prefetching"))
                for one in t.each("cache_kb")
                if one.all("cache_kb")[0] <= _LARGE_KB
            ),
            "x",
            least=1,
        ),
        Claim(
            "Misses that prefetching saves over ideal LRU at 20 MB",
            "11%",
            lambda t: t.at(cache_kb=_LARGEST_KB).saving("miss_percent", policy=("prefetching", "ideal LRU")),
            least=0.11,
            no_effect=0,
        ),
        Claim(
            "The share of the gain, over all sizes, that rescue gives without any fetching",
            "5% to 30%",
            _rescue_share,
            least=0.05,
            most=0.3,
            no_effect=0,
        ),
    ],
    plots=[
        Plot(
            "Misses",
            ("cache_kb", "Cache (KB, as the paper's)"),
            {"miss_percent": "Misses (% of opens)"},
            ["policy"],
            logarithmic="x",
        )
    ],
)

GRID = Experiment(
    name="prefetch-grid",
    title="Lookahead and minimum chance",
    source="Automatic prefetching, Figures 5 and 6",
    method=_METHOD,
    trial=_grid_trial,
    points=grid(
        cache_kb=[_SMALL_KB, _LARGE_KB], lookahead=[1, 3, 5, 9, 13, 17], min_chance_percent=[50, 60, 70, 80, 90, 95]
    ),
    quick_points=grid(cache_kb=[_SMALL_KB, _LARGE_KB], lookahead=[1, 17], min_chance_percent=[50, 95]),
    claims=[
        Claim(
            "The best lookahead for the large cache, less that for the small",
            "16 (17 against 1): it grows with the cache",
            lambda t: _best(t, _LARGE_KB, "lookahead") - _best(t, _SMALL_KB, "lookahead"),
            "",
            least=16,
            no_effect=0,
        ),
        Claim(
            "The higher of the two caches' best minimum chances",
            "50% for both",
            lambda t: max(_best(t, size, "min_chance_percent") for size in (_SMALL_KB, _LARGE_KB)) / 100,
            most=0.5,
            no_effect=0.7,
        ),
        Claim(
            "The range of the small cache's miss rate over the grid, less the large one's",
            "11 points (13 against 2)",
            lambda t: _range(t, _SMALL_KB) - _range(t, _LARGE_KB),
            "points",
            least=0.11,
            no_effect=0,
        ),
    ],
    plots=[
        Plot(
            title="Misses over the grid",
            x=("lookahead", "Lookahead (opens)"),
            y={"miss_percent": "Misses (% of opens)"},
            series=["min_chance_percent"],
            panels=["cache_kb"],
            kind="heat",
        )
    ],
)
