"""MFS, Table 5 and Figure 8: a writer on a slow link and a reader, in seven configurations."""

import asyncio
import itertools
from collections.abc import Callable, Sequence

from roamfs.actors.client import ROOT, Client
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid, mean
from roamfs.experiments.engine.replay import ClientFiles, Done, replay
from roamfs.experiments.engine.scenario import Part, perform, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.mfs_priorities import RATES_KB, WRITER_RATE, paper_link
from roamfs.experiments.workloads import sharing
from roamfs.storage.cache.view import Changed

_OURS = "MFS/CC"
_CONFIGURATIONS = {"sync writes": {"writeback": "sync"}} | {
    _OURS if (when, ranks) == ("async", "diff") else f"{when}+{ranks}": {
        "invalidation": policy,
        "priorities": priorities,
    }
    for when, policy in (("async", "selective"), ("sync", "sync"), ("none", "none"))
    for ranks, priorities in (("diff", "mfs"), ("unif", "mafs"))
}


class _Bystander:
    """A laptop on a perfect link that only lists, and so learns when each version reaches the server."""

    def __init__(self, client: Client, now: Callable[[], float]) -> None:
        self._client = client
        self._now = now
        self._arrivals: dict[int, list[tuple[float, int]]] = {}  # by node: when, and with what modification time
        self._looks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        tree = self._client.tree
        for name in await tree.list(ROOT):
            await tree.list((await self._client.stat(name)).node)
        self._client.subscribe(lambda changed: self._looks.append(asyncio.create_task(self._look(changed))))

    async def store_times_s(self, writes: Sequence[Done], start_ns: int) -> list[float]:
        """From each write until the server has it, or a later version."""
        await self._client.catch_up()
        await asyncio.gather(*self._looks)
        times_s = []
        for write in writes:
            arrivals = self._arrivals[(await self._client.stat(write.step.path)).node]
            began_ns = start_ns + round(1e9 * write.began_s)
            times_s.append(next(at_s for at_s, ns in arrivals if ns >= began_ns) - write.began_s)
        return times_s

    async def _look(self, changed: Changed) -> None:
        for node in sorted(changed.nodes):
            found = await self._client.tree.attributes(node)
            if not found.is_dir and found.version:
                self._arrivals.setdefault(node, []).append((self._now(), found.mtime_ns))


async def _trial(trial: Trial, configuration: str, rate_kb: int) -> list[Row]:
    design = sharing.modules(trial.rng("design"), trial.sized(40, 4))
    files = {path: size_bytes for module in design for path, size_bytes in module.items()}
    steps = sharing.module_writer(trial.rng("writer"), design, trial.sized(120, 8))
    parts = [
        Part(
            name="writer",
            shape=paper_link(rate_kb),
            programs=[steps],
            settings=_CONFIGURATIONS[configuration] | {"prefetch": "off"},
            cached=list(files),
        ),
        Part(name="reader", shape=paper_link(1024), programs=[], settings={"prefetch": "off"}, cached=list(files)),
    ]
    async with Stage(trial).holding(snapshot_for(parts, files)) as stage, stage.laptop("bystander") as third:
        for path in files:
            await third.client.tree.set_sharing((await third.client.stat(path)).node, True)
        await third.client.sync()
        async with stage.cast(parts) as (writer, reader):
            bystander = _Bystander(third.client, stage.now)
            await bystander.start()
            start_ns = writer.clock.now_ns() - round(1e9 * stage.now())
            writing = asyncio.create_task(perform(ClientFiles(writer.client), [steps], stage.contents, stage.now))
            wanted = itertools.takewhile(lambda _: not writing.done(), sharing.module_reader(trial.rng("r"), design))
            try:
                reads = await replay(ClientFiles(reader.client), wanted, stage.contents, stage.now)
                played = await writing
                status = writer.client.status()
            finally:
                await cancel_all([writing])
            writes = list(played.done("write"))
            stores_s = await bystander.store_times_s(writes, start_ns)
    return [
        {
            "writes_per_s": len(writes) / played.on_server_s,
            "store_s": mean(stores_s),
            "read_ms": 1000 * mean(done.took_s for done in reads),
            "stale_percent": 100 * mean(bool(done.seen and done.seen.behind) for done in reads),
            "invalidations": status.invalidations_sent,
            "pulls": status.pulls_served,
        }
    ]


def _total_ratio(table: Table, figure: str, over: str, under: str) -> float:
    return float(
        sum(table.at(configuration=over).all(figure)) / max(sum(table.at(configuration=under).all(figure)), 1e-9)
    )


def _against_best_other(table: Table) -> float:
    return max(_total_ratio(table, "store_s", _OURS, other) for other in _CONFIGURATIONS if other != _OURS)


EXPERIMENT = Experiment(
    name="mfs-consistency",
    title="Cache consistency with a slow writer",
    source="MFS, Table 5 and Figure 8",
    method=(
        "A writer updates 40 modules of shared files, and makes private ones, for a nominal two minutes, while a "
        "reader at 1024 KB/s reads them. Both start with full caches, which is assumed. The configurations are sync "
        "writes, and async, sync or no invalidations with differentiated (--priorities mfs) or uniform (mafs) "
        "writeback; async+diff is MFS/CC. A store lasts from the write until the server has that version or a later "
        "one. Sums are over all bandwidths."
    ),
    trial=_trial,
    points=grid(configuration=_CONFIGURATIONS, rate_kb=RATES_KB),
    quick_points=grid(configuration=_CONFIGURATIONS, rate_kb=[128, 1024]),
    claims=[
        Claim(
            "MFS/CC's gain in completed writes a second over sync writes, at the worst bandwidth",
            "at least 20%",
            lambda t: (
                min(one.ratio("writes_per_s", configuration=(_OURS, "sync writes")) for one in t.each("rate_kb")) - 1
            ),
            least=0.2,
            no_effect=0,
            remark="On a fast link roamfs's sync writes cost little beside the pauses, so there is little to gain.",
        ),
        Claim(
            "MFS/CC's store time over the best other configuration's",
            "the lowest of all",
            _against_best_other,
            "x",
            most=1,
            remark="Time in the queue counts here, and a writer that waits for each store has no queue.",
        ),
        Claim(
            "MFS/CC's invalidations over those of sync+diff",
            "significantly fewer",
            lambda t: _total_ratio(t, "invalidations", _OURS, "sync+diff"),
            "x",
            most=0.9,
            no_effect=1,
        ),
        Claim(
            "Invalidations of async+unif over MFS/CC's",
            "more",
            lambda t: _total_ratio(t, "invalidations", "async+unif", _OURS),
            "x",
            least=1.01,
        ),
        Claim(
            "Pulls of async+unif over MFS/CC's",
            "more",
            lambda t: _total_ratio(t, "pulls", "async+unif", _OURS),
            "x",
            least=1.01,
        ),
        Claim(
            "The reader's wait with MFS/CC over that with async+unif",
            "shorter",
            lambda t: _total_ratio(t, "read_ms", _OURS, "async+unif"),
            "x",
            most=0.99,
        ),
        Claim(
            "Stale reads with MFS/CC, at the worst bandwidth",
            "only transient inconsistency",
            lambda t: max(t.at(configuration=_OURS).all("stale_percent")) / 100,
            most=0.01,
        ),
    ],
    plots=[
        Plot(
            "The writer",
            WRITER_RATE,
            {
                "writes_per_s": "Completed writes (per s)",
                "store_s": "Store time, mean (s)",
                "invalidations": "Invalidations sent",
            },
            ["configuration"],
            logarithmic="x",
        ),
        Plot(
            "The reader",
            WRITER_RATE,
            {"read_ms": "Read time, mean (ms)", "stale_percent": "Stale reads (%)", "pulls": "Pulls from the writer"},
            ["configuration"],
            logarithmic="x",
        ),
    ],
)
