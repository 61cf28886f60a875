"""Judges an experiment's claims from its rows, seed by seed."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from roamfs.experiments.engine.experiment import Claim, Row, Table, Verdict
from roamfs.experiments.engine.running import Results

NOT_MEASURED = "not measured"


@dataclass(frozen=True)
class Finding:
    claim: Claim
    values: Sequence[float]  # for each seed that has all its rows

    @property
    def verdict(self) -> str:
        """Of the mean."""
        return self.claim.verdict(statistics.fmean(self.values)) if self.values else NOT_MEASURED

    @property
    def seeds_held(self) -> int:
        return sum(self.claim.verdict(value) is Verdict.HOLDS for value in self.values)

    @property
    def figure(self) -> str:
        return self.claim.show(statistics.fmean(self.values)) if self.values else "-"

    @property
    def spread(self) -> str:
        if len(self.values) < 2:
            return "one seed" if self.values else "-"
        least = self.claim.show(min(self.values))
        most = self.claim.show(max(self.values))
        return "none" if least == most else f"{least} to {most}"

    @property
    def bar(self) -> str:
        claim = self.claim
        bounds = (("at least", claim.least), ("at most", claim.most))
        return ", ".join(f"{words} {claim.show(bound)}" for words, bound in bounds if math.isfinite(bound))


def findings(results: Results) -> list[Finding]:
    tables = [Table([row for row in results.rows if row["seed"] == seed]) for seed in results.whole_seeds]
    return [Finding(claim, [claim.measure(table) for table in tables]) for claim in results.experiment.claims]


def means(rows: Sequence[Row], settings: Sequence[str]) -> list[Row]:
    """Over seeds, of the rows that agree in those settings."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(name) for name in settings), []).append(row)
    return [
        {
            name: value if name in settings else statistics.fmean(row[name] for row in group if name in row)
            for row in group
            for name, value in row.items()
            if name != "seed"
        }
        for group in groups.values()
    ]


def figures_table(results: Results) -> list[list[str]]:
    """With a line of headings."""
    experiment = results.experiment
    names = dict.fromkeys(name for row in results.rows for name in row if name != "seed")
    axes = {name for plot in experiment.plots for name in (plot.x[0], *plot.series, *plot.panels)}
    axes |= {name for job in results.jobs for name in job.point}
    settings = [name for name in names if name in axes or any(isinstance(row.get(name), str) for row in results.rows)]
    columns = [*settings, *(name for name in names if name not in settings)]
    return [columns, *([_cell(row.get(name, "")) for name in columns] for row in means(results.rows, settings))]


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 5):.3g}"
