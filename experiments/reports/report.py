"""Writes results.json, the plots, and one page that holds them all."""

import base64
import importlib.metadata
import json
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from roamfs.experiments.engine.experiment import Verdict
from roamfs.experiments.engine.running import Results
from roamfs.experiments.reports.findings import NOT_MEASURED, Finding, figures_table, findings
from roamfs.experiments.reports.plots import draw
from roamfs.storage.io import durable

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.5rem 0 0; padding-top: 1rem; border-top: 1px solid #bbb } p { max-width: 56rem }
table { border-collapse: collapse; margin: 1rem 0 } img { max-width: 100%; display: block; margin: 1rem 0 }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem; border-bottom: 1px solid #ddd }
small, .source { color: #555 } details { overflow-x: auto }
.holds { background: #dcf2e3 } .smaller, .warning { background: #fdf0cd } .fails { background: #fbdedb }
.warning { padding: .6rem }
"""
_CLASSES: dict[str, str] = {Verdict.HOLDS: "holds", Verdict.SMALLER: "smaller", Verdict.FAILS: "fails"}
_ABOUT = (
    "Every experiment drives roamfs's production code through its client API. Unless one says that it ran in real "
    "time, its links, disks and clock are simulated, and computing takes no time. Workloads are synthetic, except for "
    "traces that you brought. Every version of every file is distinct noise, so compression and deduplication save "
    "nothing. A figure is the mean over seeds. Spreads and error bars run from the least to the most. A claim holds "
    "if that mean meets the bar, which is the paper's own figure or, where the paper gives only words, what they are "
    "taken to mean."
)
_QUICK = (
    "This was a quick run: far fewer files and points than the descriptions below give. It shows that everything "
    "works. For verdicts, run without --quick."
)


def write(folder: Path, all_results: Sequence[Results], *, is_quick: bool) -> None:
    durable.make_folder(folder / "plots")
    judged = [(results, findings(results)) for results in all_results]
    version = importlib.metadata.version("roamfs")
    record = {"format": 1, "roamfs": version, "quick": is_quick, "experiments": [_record(*one) for one in judged]}
    durable.write_file(folder / "results.json", json.dumps(record, indent=1, allow_nan=False).encode() + b"\n")
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>roamfs experiments</title><style>{_STYLE}</style><h1>roamfs {escape(version)}: experiments</h1>",
        f'<p class="warning">{_QUICK}</p>' * is_quick + f"<p>{escape(_ABOUT)}</p>",
        _summary(judged),
        *(part for results, found in judged for part in _section(folder, results, found)),
    ]
    durable.write_file(folder / "report.html", "\n".join(page).encode(errors="replace") + b"</html>\n")


def _record(results: Results, found: Sequence[Finding]) -> dict[str, object]:
    experiment = results.experiment
    claims = [
        {
            "figure": one.claim.figure,
            "paper": one.claim.paper,
            "bar": one.bar,
            "ours": one.figure,
            "by_seed": [value if math.isfinite(value) else None for value in one.values],
            "verdict": one.verdict,
        }
        for one in found
    ]
    return {name: getattr(experiment, name) for name in ("name", "title", "source", "method")} | {
        "clock": "real" if experiment.real_at_once else "virtual",
        "seeds": results.whole_seeds,
        "problems": results.problems,
        "claims": claims,
        "rows": results.rows,
    }


def _summary(judged: Sequence[tuple[Results, Sequence[Finding]]]) -> str:
    lines = [
        _line("th", ["Experiment", "From", "Claims that hold", "Smaller than claimed", "Otherwise", "Not measured"])
    ]
    for results, found in judged:
        experiment = results.experiment
        tally = Counter(one.verdict for one in found)
        link = f'<a href="#{escape(experiment.name)}">{escape(experiment.title)}</a>'
        lines.append(
            _line("td", [link, escape(experiment.source), *(str(tally[v] or "") for v in (*Verdict, NOT_MEASURED))])
        )
    return f"<table>{''.join(lines)}</table>"


def _section(folder: Path, results: Results, found: Sequence[Finding]) -> Iterable[str]:
    experiment = results.experiment
    seeds = ", ".join(map(str, results.whole_seeds)) or "none"
    clock = "real time" if experiment.real_at_once else "simulated, in virtual time"
    yield f'<h2 id="{escape(experiment.name)}">{escape(experiment.title)}</h2>'
    yield f'<p class="source">{escape(f"{experiment.name} · {experiment.source} · {clock} · seeds: {seeds}")}</p>'
    yield f"<p>{escape(experiment.method)}</p>"
    yield from (f'<p class="warning">{escape(problem)}</p>' for problem in results.problems)
    if found:
        yield "<table>" + _line("th", ["Figure", "Claimed", "Bar", "Ours", "Spread", "Verdict"])
        yield from map(_claim_line, found)
        yield "</table>"
    for number in range(10):  # an earlier run may have had more plots
        (folder / "plots" / f"{experiment.name}.{number}.png").unlink(missing_ok=True)
    for number, plot in enumerate(experiment.plots, 1):
        if png := draw(plot, results.rows):
            durable.write_file(folder / "plots" / f"{experiment.name}.{number}.png", png)
            yield f'<img alt="{escape(plot.title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    if results.rows:
        headings, *lines = ([escape(cell) for cell in line] for line in figures_table(results))
        yield f"<details{'' if found else ' open'}><summary>All figures</summary><table>{_line('th', headings)}"
        yield "".join(_line("td", line) for line in lines) + "</table></details>"


def _claim_line(found: Finding) -> str:
    claim = found.claim
    is_split = 0 < found.seeds_held < len(found.values)
    remark = f"<br><small>{escape(claim.remark)}</small>" if claim.remark else ""
    cells = [escape(claim.figure) + remark, escape(claim.paper), found.bar, f"<b>{found.figure}</b>", found.spread]
    seeds = f"<br><small>holds for {found.seeds_held} of {len(found.values)} seeds</small>" * is_split
    verdict = f'<td class="{_CLASSES.get(found.verdict, "")}">{found.verdict}{seeds}</td>'
    return _line("td", cells).removesuffix("</tr>") + verdict + "</tr>"


def _line(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"
