"""The flags of `roamfs benchmark`."""

from pathlib import Path

import click
from click.shell_completion import CompletionItem

from roamfs.ops.cli import completion, flags

commands = click.Group()
_folder = click.option("--folder", type=flags.FOLDER, help="On the disk to measure.  [default: the temporary folder]")


@commands.group()
def benchmark() -> None:
    """Measure roamfs on this machine, with a server of its own. Run nothing else meanwhile."""


@benchmark.command()
@click.option(
    "--files", type=click.IntRange(1, 10**7), default=10_000, show_default=True, metavar="N", help="How many."
)
@click.option(
    "--per-directory", type=click.IntRange(1), default=100, show_default=True, metavar="N", help="Files in each."
)
@_folder
def tree(files: int, per_directory: int, folder: Path | None) -> None:
    """Write many small files on one mount, then list them and read up to 100,000 on another."""
    from roamfs.ops.benchmarks import mounts as mounts_benchmark

    mounts_benchmark.tree(files, per_directory, folder)


@benchmark.command()
@click.option("--size", type=flags.SIZE, default="1G", show_default=True, help="It needs three times that on disk.")
@_folder
def file(size: int, folder: Path | None) -> None:
    """Write one big file on one mount, patch it, and read it on another."""
    from roamfs.ops.benchmarks import mounts as mounts_benchmark

    mounts_benchmark.file(size, folder)


@benchmark.command()
@click.option(
    "--laptops", type=click.IntRange(1, 4000), default=1000, show_default=True, metavar="N", help="How many connect."
)
@click.option("--writers", type=click.IntRange(1), default=100, show_default=True, metavar="N", help="How many write.")
@click.option(
    "--seconds", type=click.FloatRange(0.1, 30), default=10, show_default=True, metavar="N", help="For each load."
)
@_folder
@click.option("--ray", type=click.Choice(["local"]), help="Run the shard as a Ray actor.")
def shard(laptops: int, writers: int, seconds: float, folder: Path | None, ray: str | None) -> None:
    """Load one real shard with many laptops, over TLS on loopback."""
    from roamfs.ops.benchmarks import shard as shard_benchmark

    shard_benchmark.shard(laptops, writers, seconds, folder, on_ray=bool(ray))


def _offer_scenarios(typed: str) -> list[CompletionItem]:
    from roamfs.experiments.compare.running import SCENARIOS

    return completion.words(*SCENARIOS)(typed)


@benchmark.command()
@click.argument("scenarios", metavar="[SCENARIO]...", type=flags.ValueType("WORD", offer=_offer_scenarios), nargs=-1)
@click.option("--systems", default="roamfs,sshfs,rclone", show_default=True, metavar="NAMES", help="Which to measure.")
@click.option(
    "--runs",
    type=click.IntRange(1, 100),
    default=1,
    show_default=True,
    metavar="N",
    help="Run each N times, and print the median and the range.",
)
@click.option("--check", is_flag=True, help="Exit 1 if roamfs misses one of its targets.")
@click.option("--quick", is_flag=True, help="Use small inputs, only to see that it works.")
@flags.as_json
@_folder
def compare(
    *, scenarios: tuple[str, ...], systems: str, runs: int, check: bool, quick: bool, as_json: bool, folder: Path | None
) -> None:
    """Do the same work on real mounts of roamfs, sshfs and rclone. It needs root.

    Lower is better in every row. The weak link is simulated, at 1 MiB/s and 60 ms. With no SCENARIO, it runs them all:

    \b
    everyday            git, tar, grep, SQLite and others, also on the local disk
    lan_tree            Copy Python's library in, and read it on another laptop
    lan_stream          The same with one 512 MiB file
    weak_tree           The same with six packages, on the weak link
    lossy_link          4 MiB each way, on a weak link that loses 2% of packets
    under_upload        Open small files during an upload on the weak link
    read_while_writing  Read 8 MiB and write 8 MiB at once, on a half-duplex weak link
    small_edit          The traffic for one new line in a 32 MiB file
    handover            How soon another laptop sees a save made behind an upload
    """
    from roamfs.ops.benchmarks import compare as compare_benchmark

    compare_benchmark.compare(
        scenarios, systems.split(","), runs=runs, check=check, is_quick=quick, as_json=as_json, parent=folder
    )
