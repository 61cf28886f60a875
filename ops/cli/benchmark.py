"""`benchmark`."""

from pathlib import Path

import click

from roamfs.ops.cli import flags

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
