"""The commands that say who changed what."""

import time
from pathlib import Path

import click

from roamfs.ops.cli import flags
from roamfs.ops.commands import paths as path_commands
from roamfs.storage import limits
from roamfs.storage.times import parse_time

commands = click.Group()
_TIME = flags.ValueType("TIME", lambda text: parse_time(text, time.time_ns()))


@commands.command()
@flags.path
@click.option("--since", type=_TIME, help="Only from then on: 2026-03-14T09:30, or an age such as 90m or 2d.")
@click.option(
    "--limit",
    type=click.IntRange(1, limits.LISTED_CHANGES),
    default=limits.LISTED_CHANGES,
    metavar="N",
    show_default=True,
    help="Only the newest N.",
)
@flags.as_json
def log(path: Path, since: int | None, limit: int, as_json: bool) -> None:
    """List who changed what under a path, newest first.

    PATH is a file or a folder, and may have been deleted. Times are when each change reached the server.
    """
    path_commands.log(path, since, limit, as_json=as_json)


@commands.command()
@flags.path
@flags.as_json
def watch(path: Path, as_json: bool) -> None:
    """Print each change under a path as it happens, until Ctrl-C.

    Use it in place of inotify, which does not report other laptops' changes. With --json, each line is one object.
    """
    path_commands.watch(path, as_json=as_json)
