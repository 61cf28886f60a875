"""What an experiment is: trials that give rows of figures, claims about those rows, and plots of them."""

import enum
import itertools
import math
import random
import statistics
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from roamfs.storage.errors import RoamfsError

Value = TypeVar("Value")
Row = dict[str, Any]  # a trial's settings and its figures. The unit ends a figure's name.


class Unavailable(RoamfsError):
    """This machine cannot run the experiment."""


@dataclass(frozen=True)
class Trial:
    root: Path  # an empty folder
    seed: int
    is_quick: bool = False

    def sized(self, full: Value, quick: Value) -> Value:
        return quick if self.is_quick else full

    def rng(self, purpose: str) -> random.Random:
        """The same for each trial of a seed, so that policies are compared on equal workloads."""
        return random.Random(f"{self.seed} {purpose}")


def grid(**choices: Iterable[object]) -> list[Row]:
    return [dict(zip(choices, point, strict=True)) for point in itertools.product(*choices.values())]


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[max(math.ceil(share * len(values)) - 1, 0)]


def mean(values: Iterable[float]) -> float:
    return statistics.fmean(list(values) or [0])


class Table:
    """The rows of one seed."""

    def __init__(self, rows: Sequence[Row], where: Row | None = None) -> None:
        self._rows = rows
        self._where = where or {}

    def at(self, **where: object) -> "Table":
        return Table(self._rows, self._where | where)

    def each(self, setting: str) -> list["Table"]:
        return [self.at(**{setting: value}) for value in dict.fromkeys(self.all(setting))]

    def all(self, name: str) -> list[Any]:
        rows = (row for row in self._rows if all(row.get(key) == value for key, value in self._where.items()))
        return [row[name] for row in rows if name in row]

    def one(self, figure: str, **where: object) -> float:
        (value,) = self.at(**where).all(figure)
        return float(value)

    def ratio(self, figure: str, **over_and_under: tuple[object, object]) -> float:
        """The figure with the first value of each setting, over the figure with the second."""
        over, under = (self.one(figure, **{k: pair[side] for k, pair in over_and_under.items()}) for side in (0, 1))
        if under:
            return over / under
        return math.inf if over else 1

    def saving(self, figure: str, **new_and_old: tuple[object, object]) -> float:
        return 1 - self.ratio(figure, **new_and_old)


class Verdict(enum.StrEnum):
    HOLDS = "holds"
    SMALLER = "does not hold: same direction, but smaller"
    FAILS = "does not hold"


@dataclass(frozen=True)
class Claim:
    """The bar is the paper's own figure. Where the paper gives only words, it is what they are taken to mean."""

    figure: str
    paper: str
    measure: Callable[[Table], float]
    unit: Literal["%", "x", "points", "ms", "KB", ""] = "%"
    least: float = -math.inf
    most: float = math.inf
    no_effect: float | None = None  # a figure between this and the bar has the right direction
    remark: str = ""

    def verdict(self, value: float) -> Verdict:
        if self.least <= value <= self.most:
            return Verdict.HOLDS
        if self.no_effect is not None and (self.no_effect < value < self.least or self.most < value < self.no_effect):
            return Verdict.SMALLER
        return Verdict.FAILS

    def show(self, value: float) -> str:
        if self.unit in ("%", "points"):
            return f"{round(100 * value, 1) + 0:g}{'%' if self.unit == '%' else ' points'}"
        return f"{float(f'{value:.3g}'):,g}{self.unit if self.unit == 'x' else f' {self.unit}'}".strip()


@dataclass(frozen=True)
class Plot:
    """Means over seeds, with the least and the most. Each mapping goes from a name in the rows to its label."""

    title: str
    x: tuple[str, str]
    y: Mapping[str, str]
    series: Sequence[str] = ()  # settings that tell lines or bars apart. For a heat map, the second axis.
    panels: Sequence[str] = ()
    kind: Literal["line", "bar", "heat"] = "line"
    where: Row = field(default_factory=dict)
    logarithmic: str = ""  # "x", "y" or both


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    source: str
    method: str
    # Takes a `Trial` and a point's settings. It is sent to other processes, so it is no lambda.
    trial: Callable[..., Coroutine[Any, Any, list[Row]]]
    points: Sequence[Row]
    quick_points: Sequence[Row] = ()  # if not the same
    claims: Sequence[Claim] = ()
    plots: Sequence[Plot] = ()
    real_at_once: int = 0  # if it runs in real time, and so by itself: how many of its trials at a time
    needs_ray: bool = False
    seeds: int | None = None  # if not the usual number

    def points_for(self, *, is_quick: bool) -> Sequence[Row]:
        return self.quick_points if is_quick and self.quick_points else self.points
