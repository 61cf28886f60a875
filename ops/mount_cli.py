"""The commands about a mount as a whole. What each does is elsewhere, and imported only when it runs."""

import os
from pathlib import Path
from typing import Any

import click

from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops import flags, mount_commands
from roamfs.ops.laptop_flags import laptop_flags
from roamfs.ops.output import command_line, remark, result
from roamfs.storage.errors import Invalid

commands = click.Group()


@commands.command()
@flags.mount
@click.option(
    "--data", type=flags.FOLDER, metavar="DATA", help="The server's folder.  [default: in ~/.local/share/roamfs]"
)
@flags.listen
@laptop_flags
def up(point: Path, data: Path | None, listen: Address | None, **laptop: Any) -> None:
    """Start a server and mount its volume, in one step.

    MOUNT is the folder where the files appear, and is made if new. Both run in the background until `roamfs unmount`.
    """
    from roamfs.ops import mounting, places

    earlier = mount_table.holding(point)
    if earlier and earlier.point == point and not (data or listen) and mounting.is_running(earlier):
        result(f"{point} is already mounted. Stop it with: {command_line('unmount', point)}")
    else:
        _launch(point=point, data=data or places.data_of_mount(point), listen=listen, **laptop)


@commands.command()
@click.argument("words", metavar="[INVITE] MOUNT", type=flags.INVITE_OR_FOLDER, nargs=-1, required=True)
@laptop_flags
def mount(words: tuple[str, ...], state: Path | None, **laptop: Any) -> None:
    """Mount a volume, and return once it is usable.

    MOUNT is the folder where the files appear, and is made if new. INVITE is the line that `roamfs invite` prints on
    the server. It is needed the first time only; - reads it from standard input.
    """
    from roamfs.ops import places

    line, point = flags.invite_and_folder(words)
    _launch(point=point, invite=line, state=state or places.state_of_mount(point), **laptop)


@commands.command()
@flags.mount
@click.option("--timeout", type=flags.SECONDS, help="The longest to spend sending first.  [default: while data moves]")
def unmount(point: Path, timeout: float | None) -> None:
    """Send what can be sent, unmount, and say what is left for next time."""
    mount_commands.unmount(point, timeout)


@commands.command()
@click.argument("point", metavar="MOUNT|PATH", type=flags.PATH)
@flags.as_json
@click.option("--watch", is_flag=True, help="Repeat every second, until Ctrl-C.")
def status(point: Path, as_json: bool, watch: bool) -> None:
    """Say whether the server is there, and what it does not have yet.

    For a path inside a mount: whether it is available offline, and whether the server has it.
    """
    mount_commands.status(point, as_json=as_json, watch=watch)


@commands.command()
@flags.mount
@click.option(
    "--timeout", type=flags.SECONDS, help="The longest to wait. Without it, a server that is away is not waited for."
)
def sync(point: Path, timeout: float | None) -> None:
    """Wait until the server has everything, and this laptop has caught up.

    Exits 0 only when every change closed before the call would survive power loss on the server.
    """
    mount_commands.sync(point, timeout)


def _launch(*, config: Path | None, log_format: str, log_level: str, **rest: Any) -> None:
    from roamfs.actors.client import Options
    from roamfs.actors.client.settings import SETTINGS, checked, read_config
    from roamfs.ops import places
    from roamfs.ops.background import detach
    from roamfs.ops.logs import LogSettings
    from roamfs.ops.mounting import Mount

    fields = read_config(config or places.config_file()) if config or places.config_file().exists() else {}
    for flag, (field, _) in SETTINGS.items():
        if (value := rest.pop(flag.replace("-", "_"))) not in (None, ()):
            try:
                fields[field] = checked(flag, value)
            except Invalid as error:
                raise click.UsageError(f"--{flag}: {error.message}") from None
    plan = Mount(options=Options(**fields), logs=LogSettings(log_format, log_level), **rest)
    plan.prepare()
    if plan.foreground:
        os.chdir("/")
        plan.run(lambda lines: result(*lines) if plan.data else None)
    else:
        (result if plan.data else remark)(*detach(plan.run))
