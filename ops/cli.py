"""The commands. What each does is elsewhere, and imported only when it runs."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops import (
    benchmark_cli,
    bridge_cli,
    device_cli,
    experiment_cli,
    flags,
    mount_commands,
    path_commands,
    prefetch_cli,
    server_cli,
)
from roamfs.ops.output import remark, result
from roamfs.storage.errors import Invalid, describe


@click.group(
    commands={
        **server_cli.commands.commands,
        **prefetch_cli.commands.commands,
        **experiment_cli.commands.commands,
        "device": device_cli.device,
        "bridge": bridge_cli.bridge,
        "benchmark": benchmark_cli.benchmark,
    },
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(package_name="roamfs", message="roamfs %(version)s")
def roamfs() -> None:
    """A shared folder that feels local on any network, including none."""


@roamfs.command()
@flags.mount
@click.option("--data", type=flags.FOLDER, metavar="DATA", help="The server's folder.")
@flags.listen
@flags.laptop
def up(point: Path, data: Path | None, listen: Address | None, **laptop: Any) -> None:
    """Start a server and mount its volume, in one step."""
    from roamfs.ops import mounting, places

    earlier = mount_table.holding(point)
    if earlier and earlier.point == point and not (data or listen) and mounting.is_running(earlier):
        result(f"{point} is already mounted. Stop it with: roamfs unmount {point}")
    else:
        _launch(point=point, data=data or places.data_of_mount(point), listen=listen, **laptop)


@roamfs.command()
@click.argument("words", metavar="[INVITE] MOUNT", nargs=-1, required=True)
@flags.laptop
def mount(words: tuple[str, ...], state: Path | None, **laptop: Any) -> None:
    """Mount a volume, and return once it is usable.

    The invite is needed the first time only; - reads it from standard input.
    """
    from roamfs.ops import places

    line, point = flags.invite_and_folder(words, "roamfs mount [INVITE] MOUNT")
    _launch(point=point, invite=line, state=state or places.state_of_mount(point), **laptop)


@roamfs.command()
@flags.mount
@click.option("--timeout", type=flags.SECONDS, help="The longest to spend sending first.")
def unmount(point: Path, timeout: float | None) -> None:
    """Send what can be sent, unmount, and say what is left for next time."""
    mount_commands.unmount(point, timeout)


@roamfs.command()
@click.argument("point", metavar="MOUNT|PATH", type=flags.FOLDER)
@flags.as_json
@click.option("--watch", is_flag=True, help="Repeat every second.")
def status(point: Path, as_json: bool, watch: bool) -> None:
    """Say whether the server is there, and what it does not have yet.

    For a path inside a mount: whether it is available offline, and whether the server has it.
    """
    mount_commands.status(point, as_json=as_json, watch=watch)


@roamfs.command()
@flags.mount
@click.option("--timeout", type=flags.SECONDS, help="The longest to wait, even for a server that is away.")
def sync(point: Path, timeout: float | None) -> None:
    """Wait until the server has everything, and this laptop has caught up.

    Exits 0 only when every change closed before the call would survive power loss on the server.
    """
    mount_commands.sync(point, timeout)


@roamfs.command()
@flags.mount
@flags.as_json
@click.option("--clear", is_flag=True, help="Empty the list afterwards, for all laptops. The copies stay.")
def conflicts(point: Path, as_json: bool, clear: bool) -> None:
    """List the volume's conflicts, and where each side is kept."""
    path_commands.conflicts(point, as_json=as_json, clear=clear)


@roamfs.command()
@flags.paths
@click.option("--keep", type=click.Choice(["mine", "theirs", "both", "merge"]), required=True, help="What to keep.")
def resolve(paths: tuple[Path, ...], keep: str) -> None:
    """End conflicts. Name the file or its copy.

    merge joins the two sides of a text file, if they changed different lines. What is not kept stays in history.
    """
    path_commands.resolve(paths, keep)


@roamfs.command()
@flags.paths
@click.option("--wait", is_flag=True, help="Return only when all of it is there.")
@flags.device
def pin(paths: tuple[Path, ...], wait: bool, device: Path | None) -> None:
    """Keep files or folders on this laptop, or on a device, with all that they come to hold."""
    path_commands.pin(paths, device, wait=wait)


@roamfs.command()
@flags.paths
@flags.device
def unpin(paths: tuple[Path, ...], device: Path | None) -> None:
    """Let pinned files be evicted again."""
    path_commands.unpin(paths, device)


@roamfs.command()
@flags.mount
@flags.as_json
@flags.device
def pins(point: Path, as_json: bool, device: Path | None) -> None:
    """List the pins, and what each still has to fetch."""
    path_commands.pins(point, device, as_json=as_json)


@roamfs.command()
@flags.paths
def evict(paths: tuple[Path, ...]) -> None:
    """Free the space that files take on this laptop. What is pinned or unsent stays."""
    path_commands.evict(paths)


@roamfs.command()
@flags.path
@flags.as_json
def history(path: Path, as_json: bool) -> None:
    """List a path's earlier versions, and for a folder what has been deleted from it."""
    path_commands.history(path, as_json=as_json)


@roamfs.command()
@flags.path
@click.option(
    "--version", type=click.IntRange(1), metavar="N", help="As `history` numbers it.  [default: the one before]"
)
@click.option("--to", type=flags.FOLDER, metavar="PATH", help="Put it here instead, in the same mount.")
def restore(path: Path, version: int | None, to: Path | None) -> None:
    """Bring back an earlier version, or a deleted file or folder."""
    path_commands.restore(path, version, to)


@roamfs.command()
@flags.path
@click.option("--timeout", type=flags.SECONDS, help="The longest to wait for another holder.")
@click.argument("command", metavar="-- COMMAND...", nargs=-1, required=True)
def lock(path: Path, timeout: float | None, command: tuple[str, ...]) -> None:
    """Run a command under a lease that excludes other laptops.

    The command sees fresh data, and its changes are on the server before the next holder starts. If the lease is
    lost, the command is stopped. Otherwise the exit status is the command's.
    """
    from roamfs.ops import lock_command

    sys.exit(lock_command.lock(path, timeout, command))


@roamfs.command()
@flags.paths
@click.option("--auto", is_flag=True, help="Leave it to the server's guess again.")
def share(paths: tuple[Path, ...], auto: bool) -> None:
    """Mark files as shared: their saves go ahead of other uploads."""
    path_commands.share(paths, None if auto else True)


@roamfs.command()
@flags.paths
def unshare(paths: tuple[Path, ...]) -> None:
    """Mark files as private: their saves wait their turn, unless someone asks for them."""
    path_commands.share(paths, False)


@roamfs.command()
@click.option("--seeds", type=flags.SEEDS, default="1-100", show_default=True, help="One seed, or a range.")
@click.option("--jobs", type=click.IntRange(1, 256), metavar="N", help="Processes.  [default: one for each core]")
@click.option("--trace", is_flag=True, help="Print every step.")
def simulate(seeds: range, jobs: int | None, trace: bool) -> None:
    """Run simulated laptops through random work and faults, and check that nothing is lost."""
    from roamfs.ops import simulate_command

    simulate_command.run(seeds, jobs or len(os.sched_getaffinity(0)), with_trace=trace)


def main() -> None:
    try:
        roamfs(prog_name="roamfs")
    except OSError as error:
        remark(f"roamfs: {describe(error)}")
        sys.exit(1)


def _launch(*, config: Path | None, log_format: str, log_level: str, **rest: Any) -> None:
    from roamfs.actors.client import Options
    from roamfs.actors.client.settings import SETTINGS, read_config
    from roamfs.ops import places
    from roamfs.ops.background import detach
    from roamfs.ops.logs import LogSettings
    from roamfs.ops.mounting import Mount

    fields = read_config(config or places.config_file()) if config or places.config_file().exists() else {}
    try:
        for flag, (field, read) in SETTINGS.items():
            if (value := rest.pop(flag.replace("-", "_"))) not in (None, ()):
                fields[field] = read(value)
        options = Options(**fields)
    except Invalid as error:
        raise click.UsageError(error.message) from None
    plan = Mount(options=options, logs=LogSettings(log_format, log_level), **rest)
    plan.prepare()
    if plan.foreground:
        os.chdir("/")
        plan.run(result if plan.data else lambda _: None)
    else:
        (result if plan.data else remark)(detach(plan.run))
