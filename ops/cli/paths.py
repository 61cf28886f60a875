"""The commands about paths inside a mount."""

import sys
from pathlib import Path
from typing import get_args

import click

from roamfs.ops.cli import flags
from roamfs.ops.commands import paths as path_commands
from roamfs.ops.messages.requests import Keep

commands = click.Group()


@commands.command()
@flags.optional_mount
@flags.as_json
@click.option("--clear", is_flag=True, help="Empty the list afterwards, for all laptops. The copies stay.")
def conflicts(point: Path, as_json: bool, clear: bool) -> None:
    """List the volume's conflicts, and where each side is kept."""
    path_commands.conflicts(point, as_json=as_json, clear=clear)


@commands.command()
@flags.paths
@click.option("--keep", type=click.Choice(get_args(Keep)), required=True, help="Which side to keep.")
def resolve(paths: tuple[Path, ...], keep: Keep) -> None:
    """End conflicts, by keeping one side, both, or their merge.

    PATH is the file, its conflict copy, or a folder for all the conflicts under it. merge joins the two sides of a
    text file, if they changed different lines. What is not kept stays in history.
    """
    path_commands.resolve(paths, keep)


@commands.command()
@flags.paths
@click.option("--wait", is_flag=True, help="Return only when all of it is there.")
@flags.device
def pin(paths: tuple[Path, ...], wait: bool, device: Path | None) -> None:
    """Keep files or folders on this laptop or a device, for use offline.

    They are fetched in the background and kept up to date, with all that a folder comes to hold.
    """
    path_commands.pin(paths, device, wait=wait)


@commands.command()
@flags.paths
@flags.device
def unpin(paths: tuple[Path, ...], device: Path | None) -> None:
    """Let pinned files be evicted again."""
    path_commands.unpin(paths, device)


@commands.command()
@flags.optional_mount
@flags.as_json
@flags.device
def pins(point: Path, as_json: bool, device: Path | None) -> None:
    """List the pins, and what each still has to fetch."""
    path_commands.pins(point, device, as_json=as_json)


@commands.command()
@click.argument("paths", metavar="[PATH]...", type=flags.PATH, nargs=-1)
@click.option("--undo", is_flag=True, help="Share them again, with what this laptop has there.")
@click.option("--remove-from-server", is_flag=True, help="Also move what the server has there to this laptop.")
@click.option("--common", is_flag=True, help="Add the usual list: .venv, node_modules, tool caches, trash folders.")
@click.option("--list", "lists", is_flag=True, help="List the patterns, and what is local-only here.")
@flags.as_json
@click.pass_context
def ignore(
    ctx: click.Context,
    paths: tuple[Path, ...],
    undo: bool,
    remove_from_server: bool,
    common: bool,
    lists: bool,
    as_json: bool,
) -> None:
    """Keep files or folders on the laptop that makes them.

    It edits .roamfsignore, which all laptops obey. Local-only files have no other copy. What the server has already
    stays shared. With --common or --list, PATH is the mount.
    """
    if undo + remove_from_server + common + lists > 1:
        raise click.UsageError("--undo, --remove-from-server, --common and --list exclude each other; give one")
    if as_json and not lists:
        raise click.UsageError("--json is for --list; add that, or leave it out")
    if common or lists:
        if len(paths) > 1:
            raise click.UsageError("--common and --list are about a whole mount; name just that")
        point = flags.or_current_mount(ctx, ctx.command.params[0], paths[0] if paths else None)
        assert point
        if common:
            path_commands.ignore_common(point)
        else:
            path_commands.list_ignored(point, as_json=as_json)
    elif not paths:
        raise click.UsageError("there is nothing to ignore; name a file or folder, or use --common or --list")
    elif undo:
        path_commands.unignore(paths)
    else:
        path_commands.ignore(paths, remove_from_server=remove_from_server)


@commands.command()
@flags.paths
def evict(paths: tuple[Path, ...]) -> None:
    """Free the space that files take on this laptop. What is pinned, unsent or local-only stays."""
    path_commands.evict(paths)


@commands.command()
@flags.path
@flags.as_json
def history(path: Path, as_json: bool) -> None:
    """List a file's earlier versions, or what has been deleted from a folder."""
    path_commands.history(path, as_json=as_json)


@commands.command()
@flags.paths
@click.option("--at", "at_ns", type=flags.PAST_TIME, help="As it was then: ISO 8601, or an age such as 90m or 2d.")
@click.option(
    "--version", type=click.IntRange(1), metavar="N", help="As `history` numbers it.  [default: the one before]"
)
@click.option("--to", type=flags.PATH, help="Put it here instead, in the same mount. Several go into this folder.")
@click.option("--dry-run", is_flag=True, help="With --at, list what would change, and change nothing.")
def restore(paths: tuple[Path, ...], at_ns: int | None, version: int | None, to: Path | None, dry_run: bool) -> None:
    """Bring back an earlier version, a deleted file or folder, or all as it was at a time.

    With --at, a folder becomes exactly as it was, so what has been added since goes. That can be undone in the same
    way. Without it, a deleted folder comes back with what the command that deleted it removed.
    """
    if at_ns is not None and version is not None:
        raise click.UsageError("--at and --version each say which version; give only one of them")
    if at_ns is not None:
        path_commands.restore_at(paths, at_ns, to, dry_run=dry_run)
        return
    if dry_run:
        raise click.UsageError("--dry-run needs --at; without a time, `roamfs history` shows what can come back")
    if len(paths) > 1 and version is not None:
        raise click.UsageError("--version numbers the versions of one path; name only one, or use --at")
    for path in paths:
        path_commands.restore(path, version, to / path.name if to and len(paths) > 1 else to)


@commands.command()
@flags.path
@click.option("--timeout", type=flags.SECONDS, help="The longest to wait for another holder.  [default: no limit]")
@click.argument("command", metavar="-- COMMAND...", type=flags.COMMAND, nargs=-1, required=True)
def lock(path: Path, timeout: float | None, command: tuple[str, ...]) -> None:
    """Run a command under a lease that excludes other laptops.

    The command sees fresh data, and its changes are on the server before the next holder starts. If the lease is
    lost, the command is stopped. Otherwise the exit status is the command's.
    """
    from roamfs.ops.commands import lock as lock_commands

    sys.exit(lock_commands.lock(path, timeout, command))


@commands.command()
@flags.paths
@click.option("--auto", is_flag=True, help="Leave it to the server's guess again.")
def share(paths: tuple[Path, ...], auto: bool) -> None:
    """Mark files as shared: their saves go ahead of other uploads."""
    path_commands.share(paths, None if auto else True)


@commands.command()
@flags.paths
def unshare(paths: tuple[Path, ...]) -> None:
    """Mark files as private: their saves wait their turn.

    Other laptops can still read them, and a save that someone asks for goes at once.
    """
    path_commands.share(paths, False)
