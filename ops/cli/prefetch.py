"""`prefetch` and `group`."""

from pathlib import Path

import click

from roamfs.ops.cli import flags
from roamfs.ops.commands import prefetch as prefetch_commands

commands = click.Group()


@commands.command()
@flags.paths
@click.option("--wait", is_flag=True, help="Return only when it is on this laptop.")
def prefetch(paths: tuple[Path, ...], wait: bool) -> None:
    """Fetch files or folders once, behind all other traffic.

    Unlike a pin, it stops when the cache has no spare room, and what it fetches can be evicted.
    """
    prefetch_commands.prefetch(paths, wait=wait)


@commands.group()
def group() -> None:
    """Name files that are used together, so that opening one fetches the rest."""


@group.command()
@flags.name
@flags.paths
def add(name: str, paths: tuple[Path, ...]) -> None:
    """Put files, or the files now in folders, at the end of a group. A file is in one group at most."""
    prefetch_commands.add_to_group(name, paths)


@group.command()
@flags.name
@flags.paths
def remove(name: str, paths: tuple[Path, ...]) -> None:
    """Take files, or all under folders, out of a group. Name the mount to end the group."""
    prefetch_commands.remove_from_group(name, paths)


@group.command("list")
@flags.optional_mount
@click.argument("name", required=False)
@flags.as_json
def list_groups(point: Path, name: str | None, as_json: bool) -> None:
    """List the volume's groups, or the files of one, in order."""
    prefetch_commands.list_groups(point, name, as_json=as_json)
