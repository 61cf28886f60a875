"""The status page: one document with no script and nothing to fetch. Whatever a user named is escaped."""

import html
import time
from collections.abc import Sequence

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.server.placement.commands import Overview
from roamfs.actors.server.placement.traffic import SPAN_S, STEP_S
from roamfs.ops.terminal import overview_text
from roamfs.ops.terminal.output import visible
from roamfs.storage.sizes import show_size

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_REFRESH_S = 10
_LEAST_SPAN_S = 600
_LAPTOPS_SHOWN = 2000
_WIDTH = 480
_HEIGHT = 110
_COLOURS = ("#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7")  # apart to colour-blind eyes too
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 66rem; margin: 1.5rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; margin: 0 } h2 { font-size: 1.05rem; margin: 1.6rem 0 .4rem }
section { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1rem .25rem 0; border-bottom: 1px solid #8883; vertical-align: top }
td { overflow-wrap: break-word; max-width: 28rem } th, .quiet, figcaption { font-weight: normal; opacity: .7 }
.bad { color: light-dark(#b3261e, #ff8a80) } .good { color: light-dark(#1b6e3c, #7bd99a) }
.charts { display: flex; flex-wrap: wrap; gap: 1.5rem } figure { margin: 0; flex: 1 1 20rem }
svg { width: 100%; background: #8881; display: block } .axis { display: flex; justify-content: space-between }
.key { white-space: nowrap; margin-right: 1rem } .key i { display: inline-block; width: .75em; height: .75em }
"""


def render(overview: Overview) -> str:
    verdict = "".join(f'<p class="bad">{_html(problem)}</p>' for problem in overview.problems)
    sections = {
        "Shards": _table(overview_text.shard_rows(overview)),
        "Volumes": _table(overview_text.volume_rows(overview)),
    }
    damage = overview_text.damage_rows(overview)
    if len(damage) > 1:
        sections["Damaged files"] = _table(damage)
    sections["Traffic by priority"] = _traffic(overview)
    sections["Recent conflicts"] = _table(overview_text.conflict_rows(overview))
    sections["Laptops"] = _laptops(overview)
    when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(overview.time_ns // 10**9))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>roamfs status</title>'
        f'<meta name="viewport" content="width=device-width"><meta http-equiv="refresh" content="{_REFRESH_S}">'
        f'<link rel="icon" href="data:,"><style>{_STYLE}</style><h1>roamfs</h1><div class="quiet">{when}</div>'
        + (verdict or '<p class="good">Every volume is being served.</p>')
        + "".join(f"<h2>{title}</h2><section>{body}</section>" for title, body in sections.items())
        + "</html>"
    )


def _laptops(overview: Overview) -> str:
    busiest = sorted(overview.laptops, key=lambda laptop: (-laptop.pending_ops, laptop.phase != "connected"))
    text = _table(overview_text.laptop_rows(busiest[:_LAPTOPS_SHOWN], overview.time_ns))
    more = len(busiest) - _LAPTOPS_SHOWN
    if more > 0:
        text += f'<p class="quiet">And {more:,} more: see roamfs client list.</p>'
    return text


def _html(words: str) -> str:
    return html.escape(visible(words))


def _table(rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        is_bad = cells[-1].startswith("down: ")
        return ('<tr class="bad">' if is_bad else "<tr>") + "".join(f"<{tag}>{_html(cell)}</{tag}>" for cell in cells)

    if len(rows) == 1:
        return '<p class="quiet">None.</p>'
    return f"<table><thead>{line(rows[0], 'th')}<tbody>{''.join(line(row, 'td') for row in rows[1:])}</table>"


def _traffic(overview: Overview) -> str:
    end_s = overview.time_ns // 10**9 // STEP_S * STEP_S + STEP_S
    recent = [(began_s, tally) for began_s, tally in overview.recent_traffic if 0 < end_s - began_s <= SPAN_S]
    span_s = SPAN_S if any(end_s - began_s > _LEAST_SPAN_S for began_s, _ in recent) else _LEAST_SPAN_S
    received = _chart("From laptops", [(end_s - at_s, tally.received_bytes) for at_s, tally in recent], span_s)
    sent = _chart("To laptops", [(end_s - at_s, tally.sent_bytes) for at_s, tally in recent], span_s)
    keys = (f'<span class="key"><i style="background:{_COLOURS[p]}"></i> {p.name}</span> ' for p in Priority)
    return f'<div class="charts">{received}{sent}</div><p>{"".join(keys)}</p>'


def _chart(title: str, steps: list[tuple[int, list[int]]], span_s: int) -> str:
    peak_bytes = max((sum(sizes) for _, sizes in steps), default=0)
    width = _WIDTH * STEP_S / span_s
    bars = []
    for age_s, sizes in steps:
        top = float(_HEIGHT)
        for priority, size_bytes in zip(Priority, sizes, strict=True):
            if size_bytes:
                height = (_HEIGHT - 4) * size_bytes / peak_bytes
                top -= height
                bars.append(
                    f'<rect x="{_WIDTH * (1 - age_s / span_s):.1f}" y="{top:.1f}" width="{width * 0.9:.1f}" '
                    f'height="{height:.1f}" fill="{_COLOURS[priority]}">'
                    f"<title>{priority.name}: {show_size(size_bytes // STEP_S)}/s</title></rect>"
                )
    caption = f"{title}; at most {show_size(peak_bytes // STEP_S)}/s"
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{caption}">{"".join(bars)}</svg>'
        f'<div class="axis quiet"><span>{span_s // 60} min ago</span><span>now</span></div></figure>'
    )
