"""MAFS, Figures 7 and 8: how stale three readers' reads are, under four ways of propagating a slow writer's updates."""

from collections.abc import Sequence

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid, mean
from roamfs.experiments.engine.scenario import Part, Played
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.papers.mfs_priorities import WRITER_RATE, paper_link
from roamfs.experiments.workloads import sharing

_POLICIES = {
    "sync": {"writeback": "sync"},
    "async": {"invalidation": "none"},
    "SIRP-C": {"invalidation": "compulsory"},
    "SIRP": {"invalidation": "selective"},
}
_RATES_KB = (32, 128, 512)
_READERS = 3
_MOST_BEHIND = 10


def writer_and_readers(trial: Trial, policy: str, rate_kb: int, sets: int, visits: int) -> list[Part]:
    files = sharing.file_sets(trial.rng("sets"), sets)
    common = {"priorities": "mafs", "prefetch": "off"}
    writing = sharing.set_user(trial.rng("writer"), files, visits, is_writer=True)
    return [Part("writer", paper_link(rate_kb), [writing], common | _POLICIES[policy])] + [
        Part(name, paper_link(1024), [sharing.set_user(trial.rng(name), files, visits, is_writer=False)], common)
        for name in (f"reader{number}" for number in range(_READERS))
    ]


def versions_behind_ideal(parts: Sequence[Part], played: Sequence[Played]) -> list[int]:
    return [
        max(ideal - done.seen.version, 0)
        for part, reader in zip(parts[1:], played[1:], strict=True)
        for ideal, done in zip(
            sharing.ideal_versions(parts[0].programs[0], part.programs[0]), reader.done(), strict=True
        )
        if done.seen
    ]


def staleness_figures(parts: Sequence[Part], played: Sequence[Played]) -> Row:
    reads = [done.seen for reader in played[1:] for done in reader.done() if done.seen]
    return {
        "writer_s": played[0].took_s(),
        "reader_s": mean(reader.took_s() for reader in played[1:]),
        "current_percent": 100 * mean(not behind for behind in versions_behind_ideal(parts, played)),
        "last_closed_percent": 100 * mean(not seen.behind for seen in reads),
    }


async def _trial(trial: Trial, policy: str, rate_kb: int) -> list[Row]:
    parts = writer_and_readers(trial, policy, rate_kb, *trial.sized((20, 50), (4, 3)))
    played = await simulate(trial, parts)
    behind = versions_behind_ideal(parts, played)
    return [staleness_figures(parts, played)] + [
        {"versions": most, "within_percent": 100 * mean(one <= most for one in behind)}
        for most in range(_MOST_BEHIND + 1)
    ]


def _lead(table: Table, versions: int, policy: str, *others: str) -> float:
    shares = [table.one("within_percent", versions=versions, policy=one) / 100 for one in (policy, *others)]
    return shares[0] - max(shares[1:])


def _total(table: Table, policy: str) -> float:
    return float(sum(table.at(policy=policy).all("reader_s")))


def _worst(table: Table, figure: str, over: str, under: str) -> float:
    return max(one.ratio(figure, policy=(over, under)) for one in table.each("rate_kb")) - 1


EXPERIMENT = Experiment(
    name="mafs-staleness",
    title="Staleness under selective invalidation with reader pull",
    source="MAFS, Figures 7 and 8",
    method=(
        "A writer and three readers at 1 MB/s each make 50 visits to 20 sets of 8 files, of 128 KB on average. Caches "
        "start empty, which is assumed. As in the paper, a read is stale by how many versions it is behind a run in "
        "which no step takes any time. The last plot also gives the stricter measure: whether it got the last version "
        "that had been closed."
    ),
    trial=_trial,
    points=grid(policy=_POLICIES, rate_kb=_RATES_KB),
    quick_points=grid(policy=_POLICIES, rate_kb=[32, 512]),
    claims=[
        Claim(
            "SIRP's lead in up-to-date reads over sync and async, at 32 KB/s",
            "5 points",
            lambda t: _lead(t.at(rate_kb=32), 0, "SIRP", "sync", "async"),
            "points",
            least=0.05,
            no_effect=0,
        ),
        Claim(
            "The same, for reads within three versions",
            "9 points",
            lambda t: _lead(t.at(rate_kb=32), 3, "SIRP", "sync", "async"),
            "points",
            least=0.09,
            no_effect=0,
        ),
        Claim(
            "SIRP's lead in up-to-date reads over SIRP-C, at 32 KB/s",
            "a small one",
            lambda t: _lead(t.at(rate_kb=32), 0, "SIRP", "SIRP-C"),
            "points",
            least=0.001,
        ),
        Claim(
            "SIRP's lead in up-to-date reads over async, at 512 KB/s",
            "async does as well",
            lambda t: _lead(t.at(rate_kb=512), 0, "SIRP", "async"),
            "points",
            most=0.02,
        ),
        Claim(
            "Async's lead in up-to-date reads over sync, at 512 KB/s",
            "sync does worse",
            lambda t: _lead(t.at(rate_kb=512), 0, "async", "sync"),
            "points",
            least=0.001,
        ),
        Claim(
            "The writer's extra time with SIRP over async, at worst",
            "little or none",
            lambda t: _worst(t, "writer_s", "SIRP", "async"),
            most=0.05,
        ),
        Claim(
            "The writer's extra time with SIRP-C over SIRP, at most",
            "14%",
            lambda t: _worst(t, "writer_s", "SIRP-C", "SIRP"),
            least=0.14,
            no_effect=0.01,
            remark="An invalidation is a few dozen bytes in roamfs, and nothing waits for it.",
        ),
        Claim(
            "Readers' extra time with SIRP over the slowest other policy's, summed over bandwidths",
            "SIRP's readers take the longest",
            lambda t: min(_total(t, "SIRP") / _total(t, other) for other in _POLICIES if other != "SIRP") - 1,
            least=0.001,
        ),
    ],
    plots=[
        Plot(
            title="Staleness of reads",
            x=("versions", "Versions behind the ideal run"),
            y={"within_percent": "Reads within that (%)"},
            series=["policy"],
            panels=["rate_kb"],
        ),
        Plot(
            "Execution times",
            WRITER_RATE,
            {
                "writer_s": "Writer (s)",
                "reader_s": "Readers, mean (s)",
                "last_closed_percent": "Got the last closed version (%)",
            },
            ["policy"],
            kind="bar",
        ),
    ],
)
