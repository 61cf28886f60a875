"""Draws a plot's description."""

import io
import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roamfs.experiments.engine.experiment import Plot, Row

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^vDPX*"
_HATCHES = ("", "//", "..", "xx")
_MOST_COLUMNS = 4
_MOST_TICKS = 12
_MOST_PANELS = 24
_LABELS = {
    "rate_kb": "{} KB/s",
    "cache_kb": "{} KB cache",
    "on_disk_percent": "{}% on the disk",
    "min_chance_percent": "{}%",
}
_TITLES = {"min_chance_percent": "Minimum chance", "world": ""}
_Key = tuple[Any, ...]


def draw(plot: Plot, all_rows: Sequence[Row]) -> bytes | None:
    """As PNG, if there is anything to draw."""
    wanted = (row for row in all_rows if all(row.get(name) == value for name, value in plot.where.items()))
    rows = [row for row in wanted if plot.x[0] in row and not row.keys().isdisjoint(plot.y)]
    if not rows:
        return None
    panels = _keys(rows, plot.panels)[:_MOST_PANELS]
    series = _keys(rows, plot.series)
    cells = list(itertools.product(plot.y, panels))
    columns = min(len(panels) if len(panels) > 1 else len(cells), _MOST_COLUMNS)
    lines = math.ceil(len(cells) / columns)
    figure = Figure(figsize=(max(3.4 * columns + 0.4, 7.5), 2.8 * lines + 1.3), dpi=100, layout="constrained")
    figure.suptitle(_plain(plot.title), fontweight="bold")
    handles: dict[str, Any] = {}
    for number, (y, panel) in enumerate(cells, 1):
        axes = figure.add_subplot(lines, columns, number)
        inside = [row for row in rows if y in row and _key(row, plot.panels) == panel]
        axes.set(title=_label(plot.panels, panel), xlabel=_plain(plot.x[1]), ylabel=plot.y[y])
        if not inside:
            axes.text(0.5, 0.5, "there were none", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
        elif plot.kind == "heat":
            _heat(axes, plot, y, inside)
        else:
            _series(axes, plot, y, inside, series)
            handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if plot.series and handles:
        title = _plain(", ".join(_TITLES.get(name, name) for name in plot.series))
        widest = max(map(len, handles)) * 0.09 + 1
        across = max(min(len(handles), int(figure.get_figwidth() / widest)), 1)
        figure.legend(
            handles.values(),
            handles,
            loc="outside lower center",
            ncols=across,
            title=title,
            frameon=False,
            handlelength=3,
        )
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    return png.getvalue()


def _series(axes: Axes, plot: Plot, y: str, rows: Sequence[Row], series: Sequence[_Key]) -> None:
    xs = list(dict.fromkeys(row[plot.x[0]] for row in rows))
    is_numeric = plot.kind == "line" and not any(isinstance(x, str) for x in xs)
    xs = sorted(xs) if is_numeric else xs
    firsts, rests = (list(dict.fromkeys(key[part] for key in series)) for part in (slice(1), slice(1, None)))
    for number, key in enumerate(series):
        own = [row for row in rows if _key(row, plot.series) == key]
        values = {x: found for x in xs if (found := [row[y] for row in own if row[plot.x[0]] == x])}
        if not values:
            continue
        middles = [statistics.fmean(found) for found in values.values()]
        ends = [
            [abs(end(v) - middle) for v, middle in zip(values.values(), middles, strict=True)] for end in (min, max)
        ]
        places = [x if is_numeric else xs.index(x) for x in values]
        label = _label(plot.series, key)
        colour = firsts.index(key[:1]) % len(_COLOURS)
        style = rests.index(key[1:]) % len(_DASHES)
        if plot.kind == "bar":
            width = 0.8 / len(series)
            shifted = [place - 0.4 + width * (number + 0.5) for place in places]
            bars = axes.bar(
                shifted, middles, width, yerr=ends, label=label, color=_COLOURS[colour], hatch=_HATCHES[style]
            )
            if len(series) * len(xs) <= _MOST_TICKS:
                axes.bar_label(bars, fmt=_short, fontsize=8, rotation=90 * (len(series) * len(xs) > 8), padding=2)
        else:
            marker = _MARKERS[colour] if len(xs) <= _MOST_TICKS else ""
            look = {"color": _COLOURS[colour], "linestyle": _DASHES[style], "marker": marker, "fillstyle": "none"}
            axes.errorbar(places, middles, ends, label=label, elinewidth=0.7, **look)  # type: ignore[arg-type]
    _scales(axes, plot, xs, is_numeric=is_numeric)


def _scales(axes: Axes, plot: Plot, xs: Sequence[Any], *, is_numeric: bool) -> None:
    if "x" in plot.logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    if not is_numeric or len(xs) <= _MOST_TICKS:
        labels = [_plain(str(x)) for x in xs]
        is_crowded = sum(map(len, labels)) > 10 * axes.get_position().width * axes.figure.bbox.width / 100
        axes.set_xticks(xs if is_numeric else range(len(xs)), labels, rotation=30 * is_crowded)
    axes.margins(y=0.12)
    if "y" in plot.logarithmic:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=_ticks_in_a_decade(low, high)))
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.set_ylim(0, 1.18 * axes.dataLim.y1 or 1)
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def _heat(axes: Axes, plot: Plot, y: str, rows: Sequence[Row]) -> None:
    names = plot.x[0], plot.series[0]
    xs, downs = (sorted({row[name] for row in rows}) for name in names)
    cells = [
        [statistics.fmean([r[y] for r in rows if _key(r, names) == (x, d)] or [math.nan]) for x in xs] for d in downs
    ]
    image = axes.imshow(cells, cmap="YlOrBr", aspect="auto", alpha=0.6)
    for (down, line), across in itertools.product(enumerate(cells), range(len(xs))):
        axes.text(across, down, f"{line[across]:.1f}", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(len(xs)), map(str, xs))
    axes.set_yticks(range(len(downs)), (_label(plot.series, (down,)) for down in downs))
    axes.set_ylabel(_TITLES.get(names[1], names[1]))
    axes.figure.colorbar(image, label=plot.y[y])


def _key(row: Row, names: Sequence[str]) -> _Key:
    return tuple(row.get(name) for name in names)


def _keys(rows: Sequence[Row], names: Sequence[str]) -> list[_Key]:
    return list(dict.fromkeys(_key(row, names) for row in rows))


def _label(names: Sequence[str], key: _Key) -> str:
    return _plain(", ".join(_LABELS.get(name, "{}").format(value) for name, value in zip(names, key, strict=True)))


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or it would be set as mathematics


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{round(value, 2):.3g}"


def _ticks_in_a_decade(low: float, high: float) -> tuple[float, ...]:
    if high < 10 * low:
        return (1, 1.5, 2, 3, 5, 7)
    return (1, 2, 5) if high < 1000 * low else (1,)
