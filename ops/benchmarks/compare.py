"""`roamfs benchmark compare`: checks its arguments and prints its figures. experiments/compare does the work."""

import statistics
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import click

from roamfs.experiments.compare import running
from roamfs.experiments.compare.systems import NETWORK_SYSTEMS
from roamfs.experiments.compare.targets import TARGETS, Samples, Target
from roamfs.ops.daemons import signals
from roamfs.ops.terminal.output import count, json_result, remark, result, table
from roamfs.storage.errors import RoamfsError

_Results = Mapping[str, Mapping[str, Samples]]  # by scenario, then by figure


def compare(
    scenarios: Sequence[str],
    systems: Sequence[str],
    *,
    runs: int,
    check: bool,
    is_quick: bool,
    as_json: bool,
    parent: Path | None,
) -> None:
    scenarios = _chosen("scenario", scenarios, running.SCENARIOS)
    systems = _chosen("system", systems, NETWORK_SYSTEMS)
    if check and len(systems) < len(NETWORK_SYSTEMS):
        raise click.UsageError("--check compares roamfs with both sshfs and rclone; leave out --systems")
    if check and is_quick:
        raise click.UsageError("the targets are for the full inputs; leave out --quick or --check")
    running.check_machine(scenarios, systems)
    signals.interrupt_on_stop()  # so that the temporary folder is removed

    results = {}
    for scenario in scenarios:
        remark(f"measuring {scenario}")  # a spinner would take processor time from what is measured
        results[scenario] = running.measure(scenario, systems, runs=runs, is_quick=is_quick, parent=parent)
        if not as_json:
            table(_rows(scenario, results[scenario], check=check))
            result("")
    if as_json:
        json_result(_as_json(results, check=check), indent=2)
    if check:
        _fail_if_missed(results)


def _chosen(kind: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    """All that are known, if none is named."""
    for name in names:
        if name not in known:
            raise click.UsageError(f"there is no {kind} named {name!r}; choose from {', '.join(known)}")
    return list(dict.fromkeys(names or known))


def _rows(scenario: str, figures: Mapping[str, Samples], *, check: bool) -> list[list[str]]:
    systems = next(iter(figures.values()))
    header = [scenario, *systems]
    if check:
        header.append("target")
    rows = [header]
    for figure, samples in figures.items():
        row = [figure, *map(_median_and_range, samples.values())]
        if check:
            row.append(_verdict(TARGETS[scenario][figure], samples))
        rows.append(row)
    return rows


def _median_and_range(values: Sequence[float]) -> str:
    median = _rounded(statistics.median(values))
    if len(values) == 1:
        return median
    return f"{median} ({_rounded(min(values))} to {_rounded(max(values))})"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _verdict(target: Target, samples: Samples) -> str:
    outcome = "met" if target.is_met(samples) else "MISSED"
    return f"{outcome}: {target.ratio(samples):.3g} x {target.baseline}, at most {target.factor:g}"


def _as_json(results: _Results, *, check: bool) -> list[dict[str, object]]:
    entries = []
    for scenario, figures in results.items():
        for figure, samples in figures.items():
            entry: dict[str, object] = {
                "scenario": scenario,
                "figure": figure,
                "systems": {system: _summary(values) for system, values in samples.items()},
            }
            if check:
                target = TARGETS[scenario][figure]
                entry["target"] = target._asdict() | {"ratio": target.ratio(samples), "met": target.is_met(samples)}
            entries.append(entry)
    return entries


def _summary(values: Sequence[float]) -> dict[str, object]:
    return {"median": statistics.median(values), "min": min(values), "max": max(values), "runs": values}


def _fail_if_missed(results: _Results) -> None:
    missed = [
        f"{scenario}.{figure}"
        for scenario, figures in results.items()
        for figure, target in TARGETS[scenario].items()
        if not target.is_met(figures[figure])
    ]
    if missed:
        raise RoamfsError(f"missed {count(len(missed), 'target')}: {', '.join(missed)}")
