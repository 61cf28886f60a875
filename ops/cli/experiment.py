"""`experiment`, `trace` and `simulate`."""

import os
from pathlib import Path

import click

from roamfs.actors.wire.address import Address
from roamfs.ops.cli import completion, flags
from roamfs.ops.terminal.output import table

commands = click.Group()
_EXPERIMENT = flags.ValueType("NAME", offer=completion.experiments)


@commands.group()
def experiment() -> None:
    """Reproduce the papers behind roamfs, or try a workload of your own."""


@experiment.command("list")
def list_experiments() -> None:
    """List the experiments that come with roamfs."""
    from roamfs.experiments.catalogue import EXPERIMENTS

    table([(one.name, one.title, one.source) for one in EXPERIMENTS.values()])


@experiment.command()
@click.argument("names", metavar="NAME...", type=_EXPERIMENT, nargs=-1, required=True)
@click.option("--out", type=flags.FOLDER, default="roamfs-results", show_default=True, help="Where the results go.")
@click.option("--quick", is_flag=True, help="Shrink the workloads, to see that it all works.")
@click.option(
    "--seed", type=click.IntRange(0, 10**15), default=1, show_default=True, metavar="N", help="The first seed."
)
@click.option(
    "--seeds", type=click.IntRange(1, 100), metavar="N", help="How many seeds.  [default: 3, or fewer if quick]"
)
@click.option("--ray", type=flags.RAY, help="Run trials as Ray tasks.  [default: as processes of this machine]")
def run(
    names: tuple[str, ...], out: Path, quick: bool, seed: int, seeds: int | None, ray: Address | str | None
) -> None:
    """Run experiments, and write results.json, plots and report.html.

    NAME is one from `roamfs experiment list`, or all, or a .toml file that describes one, or a trace to replay.
    """
    from roamfs.ops.commands import experiment as experiment_commands

    experiment_commands.run(names, out, seed, seeds, ray, is_quick=quick)


@commands.group()
def trace() -> None:
    """Make a trace of real work, for an experiment to replay.

    A trace holds names and sizes, and no content. Replay it with `roamfs experiment run FILE`.
    """


@trace.command()
@flags.mount
@click.argument("file", type=flags.FILE)
@click.argument("command", metavar="[-- COMMAND...]", type=flags.COMMAND, nargs=-1)
def record(point: Path, file: Path, command: tuple[str, ...]) -> None:
    """Record in FILE what all programs do in a mount.

    It goes on while the command runs, or without one until Ctrl-C.
    """
    from roamfs.ops.commands import trace as trace_commands

    trace_commands.record(point, file, command)


@trace.command("import")
@click.argument("strace", type=flags.FILE)
@click.argument("file", type=flags.FILE)
@click.option("--under", type=flags.FOLDER, default=".", help="Keep only what is in this folder.  [default: this one]")
@click.option("--cwd", type=flags.FOLDER, help="Where the command began, if strace had no -y.  [default: --under]")
def import_strace(strace: Path, file: Path, under: Path, cwd: Path | None) -> None:
    """Make the trace FILE from STRACE, the output of `strace -f`.

    With -y it gets paths right through symlinks, and with -ttt it keeps the pauses.
    """
    from roamfs.ops.commands import trace as trace_commands

    trace_commands.import_strace(strace, file, under, cwd or under)


@commands.command()
@click.option("--seeds", type=flags.SEEDS, default="1-100", show_default=True, help="One seed, or a range.")
@click.option(
    "--jobs", type=click.IntRange(1, 256), metavar="N", help="How many processes.  [default: one for each core]"
)
@click.option("--trace", is_flag=True, help="Print every step.")
def simulate(seeds: range, jobs: int | None, trace: bool) -> None:
    """Check that simulated laptops lose nothing under random faults."""
    from roamfs.ops.commands import simulate as simulate_commands

    simulate_commands.run(seeds, jobs or len(os.sched_getaffinity(0)), with_trace=trace)
