"""`roamfs experiment run`."""

import asyncio
import contextlib
import difflib
import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from roamfs.actors.runtime.ray_host import NO_RAY, expect_head, expect_ray, has_ray, join_ray, private_ray
from roamfs.actors.runtime.waiting import run_all
from roamfs.actors.wire.address import Address
from roamfs.experiments.catalogue import EXPERIMENTS
from roamfs.experiments.described import experiment_from
from roamfs.experiments.engine import running
from roamfs.experiments.engine.experiment import Experiment, Verdict
from roamfs.experiments.engine.running import Results
from roamfs.experiments.reports.findings import figures_table, findings
from roamfs.ops.daemons.signals import interrupt_on_stop
from roamfs.ops.terminal.output import remark, result, table
from roamfs.ops.terminal.progress import bars
from roamfs.storage.errors import Invalid, RoamfsError, describe
from roamfs.storage.io import durable, files

Ray = Address | str


def run(names: Sequence[str], out: Path, seed: int, seeds: int | None, ray: Ray | None, *, is_quick: bool) -> None:
    everything = [Results.awaited(one, seed, seeds, is_quick=is_quick) for one in _experiments(names)]
    if ray:
        expect_ray("--ray")
    _do_without_ray(everything, names)
    if isinstance(ray, Address):
        expect_head(ray)
    _expect_writable(out)
    running.prepare_process()
    interrupt_on_stop()  # so that what has ended is kept
    possible = [one for one in everything if not one.unavailable]
    try:
        with bars({one.experiment.name: len(one.jobs) for one in possible}) as advance:
            _gather(possible, ray, advance)
    finally:
        if any(one.rows or one.failures or one.unavailable for one in everything):
            from roamfs.experiments.reports import report

            report.write(out, everything, is_quick=is_quick)
            for one in everything:
                _show(one)
            caveat = "; a quick run's verdicts mean little." if is_quick else ""
            remark(f"The report is {out / 'report.html'}{caveat}")
    _expect_success(everything, names)


def _experiments(names: Sequence[str]) -> list[Experiment]:
    found: dict[str, Experiment] = {}
    for name in dict.fromkeys(names):
        if name == "all":
            chosen = list(EXPERIMENTS.values())
        elif name in EXPERIMENTS:
            chosen = [EXPERIMENTS[name]]
        elif "." in name or "/" in name or files.is_file(Path(name)):
            chosen = [experiment_from(Path(name))]
        else:
            near = [one for one in EXPERIMENTS if one.startswith(name)]
            near = near or difflib.get_close_matches(name, EXPERIMENTS, 1)
            advice = f"did you mean {' or '.join(near)}?" if near else "see `roamfs experiment list`"
            raise Invalid(f"there is no experiment {name!r}; {advice}")
        for one in chosen:
            if found.setdefault(one.name, one) is not one:
                raise Invalid(f"two experiments are called {one.name}; give one's file another name")
    return list(found.values())


def _do_without_ray(everything: Sequence[Results], names: Sequence[str]) -> None:
    """If there is none, `all` goes on without what needs it. What was asked for by name is refused."""
    for one in everything:
        name = one.experiment.name
        if one.experiment.needs_ray and not has_ray():
            if name in names or EXPERIMENTS.get(name) is not one.experiment:
                expect_ray(f"the experiment {name}")
            one.unavailable = NO_RAY


def _expect_writable(out: Path) -> None:
    """Now, and not after hours of work."""
    try:
        durable.make_folder(out / "plots")
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise Invalid(f"cannot write the results ({describe(error)}); name another folder with --out") from None


def _gather(everything: Sequence[Results], ray: Ray | None, advance: Callable[[str], None]) -> None:
    """What runs in real time has the machine to itself."""

    async def gather(chosen: Sequence[Results], workers: running.Workers, at_once: int) -> None:
        slots = asyncio.Semaphore(at_once)
        await run_all(*(one.gather(workers, slots, functools.partial(advance, one.experiment.name)) for one in chosen))

    virtual = [one for one in everything if not one.experiment.real_at_once]
    with contextlib.ExitStack() as held:
        if virtual and ray:
            held.enter_context(_connected(ray))
            asyncio.run(gather(virtual, *running.ray_workers()))
        elif virtual:
            with running.local_workers() as workers:
                asyncio.run(gather(virtual, *workers))
        is_connected = bool(virtual and ray)
        for one in sorted(everything, key=lambda one: one.experiment.needs_ray):
            if one.experiment.needs_ray and not is_connected:
                held.enter_context(_connected(ray or "local"))
                is_connected = True
            if one.experiment.real_at_once:
                asyncio.run(gather([one], running.in_real_time, one.experiment.real_at_once))


@contextlib.contextmanager
def _connected(ray: Ray) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        if ray == "local":
            home = held.enter_context(tempfile.TemporaryDirectory(prefix="roamfs-"))
            held.enter_context(private_ray(Path(home), len(os.sched_getaffinity(0))))
        else:
            join_ray(str(ray))
        interrupt_on_stop()  # Ray sets its own
        yield


def _show(results: Results) -> None:
    experiment = results.experiment
    result(f"{experiment.name}: {experiment.title}")
    if results.rows and results.experiment.name not in EXPERIMENTS and not experiment.needs_ray:
        table(figures_table(results))
    elif results.rows and experiment.needs_ray:
        table([list(column) for column in zip(*figures_table(results), strict=True)])
    if results.whole_seeds and experiment.claims:
        words: dict[str, str] = {Verdict.HOLDS: "holds", Verdict.SMALLER: "smaller", Verdict.FAILS: "does not hold"}
        rows = []
        for finding in findings(results):
            claim = finding.claim
            rows.append((f"  {words[finding.verdict]}", finding.figure, f"{claim.figure} (claimed: {claim.paper})"))
        table(rows)
    for problem in results.problems[:3]:
        result(f"  {problem}")


def _expect_success(everything: Sequence[Results], names: Sequence[str]) -> None:
    """A paper's claim that does not hold is a result. A trial that broke, or lost work, is not."""
    for one in everything:
        name = one.experiment.name
        if one.failures or (one.unavailable and name in names):
            raise RoamfsError(f"{name} did not finish ({one.problems[0]}); the report has the rest")
        if any(row.get("lost") or row.get("out_of_step") or row.get("fsck_faults") for row in one.rows):
            raise RoamfsError(
                f"{name} lost or damaged data, which is a bug in roamfs; keep results.json, and report it"
            )
