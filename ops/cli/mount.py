"""The commands about a mount as a whole. What each does is elsewhere, and imported only when it runs."""

import os
from pathlib import Path
from typing import Any

import click

from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops.cli import flags
from roamfs.ops.cli.mount_flags import laptop_flags
from roamfs.ops.commands import mount as mount_commands
from roamfs.ops.terminal.output import command_line, remark, result
from roamfs.storage.errors import Invalid
from roamfs.storage.io import files

commands = click.Group()


@commands.command()
@flags.mount
@click.option(
    "--data", type=flags.FOLDER, metavar="DATA", help="The server's folder.  [default: in ~/.local/share/roamfs]"
)
@flags.listen
@laptop_flags
def up(point: Path, data: Path | None, listen: Address | None, state: Path | None, **laptop: Any) -> None:
    """Start a server and mount its volume, in one step.

    MOUNT is the folder where the files appear, and is made if new. Both run in the background until `roamfs unmount`.
    """
    from roamfs.ops.daemons import mount as mount_daemon
    from roamfs.ops.states import state_choice

    earlier = mount_table.holding(point)
    is_same = earlier and earlier.point == point and not (data or listen) and state in (None, earlier.state)
    if earlier and is_same and mount_daemon.is_running(earlier):
        warnings = mount_commands.warnings_about(earlier)
        result(f"{point} is already mounted. Stop it with: {command_line('unmount', point)}")
        _warn(warnings)
        return
    is_data_named = data is not None
    if data is None:
        data, last_state = state_choice.folders_of_up(point)
        state = state or last_state
    _launch(point=point, data=data, is_data_named=is_data_named, listen=listen, state=state, **laptop)


@commands.command()
@click.argument("words", metavar="[INVITE] MOUNT", type=flags.INVITE_OR_FOLDER, nargs=-1, required=True)
@click.option("--from-unit", is_flag=True, hidden=True)  # the last name of MOUNT is a systemd instance's
@click.option(
    "--at",
    "at_ns",
    type=flags.PAST_TIME,
    help="Show the volume as it was then, read-only: ISO 8601, or an age such as 2d.",
)
@laptop_flags
def mount(words: tuple[str, ...], from_unit: bool, at_ns: int | None, state: Path | None, **laptop: Any) -> None:
    """Mount a volume, and return once it is usable.

    MOUNT is the folder where the files appear, and is made if new. INVITE is the line that `roamfs invite` prints on
    the server. It is needed the first time only; - reads it from standard input.

    With --at, no invite is needed beside a running mount: the one that you are in, or the only one.
    """
    from roamfs.ops.states import default_paths, state_choice, systemd_instance

    line, point = flags.invite_and_folder(words)
    if from_unit:
        point = systemd_instance.point_of(Path(words[-1]))
    if not state and not line:
        state = state_choice.joined_at(point)
    if not state and not line and at_ns is not None:
        state = state_choice.state_to_view()
    _launch(point=point, invite=line, at_ns=at_ns, state=state or default_paths.state_of_mount(point), **laptop)


@commands.command()
@flags.mount
@click.option("--timeout", type=flags.SECONDS, help="The longest to spend sending first.  [default: while data moves]")
def unmount(point: Path, timeout: float | None) -> None:
    """Send what can be sent, unmount, and say what is left for next time.

    A mount that programs still use is left as it is, and they are named.
    """
    mount_commands.unmount(point, timeout)


@commands.command()
@click.argument("point", metavar="[MOUNT|PATH]", type=flags.PATH, required=False, callback=flags.or_current_mount)
@click.option(
    "-v", "--verbose", is_flag=True, help="Add the link, the queue, the cache, reads, prefetching and policies."
)
@flags.as_json
@click.option("--watch", is_flag=True, help="Repeat every second, until Ctrl-C.")
def status(point: Path, verbose: bool, as_json: bool, watch: bool) -> None:
    """Say whether your work is on the server, what is waiting, and what needs you.

    For a path inside a mount: whether it is available offline, and whether the server has it.
    """
    mount_commands.status(point, as_json=as_json, watch=watch, verbose=verbose)


@commands.command()
@flags.optional_mount
@click.option(
    "--timeout", type=flags.SECONDS, help="The longest to wait. Without it, a server that is away is not waited for."
)
def sync(point: Path, timeout: float | None) -> None:
    """Wait until the server has everything, and this laptop has caught up.

    Exits 0 only when every change closed before the call would survive power loss on the server.
    """
    mount_commands.sync(point, timeout)


@commands.command()
@click.argument("path", metavar="[MOUNT|STATE]", type=flags.FOLDER, required=False)
@click.option("--to", type=flags.FOLDER, help="Recover the files into this folder. Nothing in it is overwritten.")
@click.option("--set", "only", metavar="NAME", multiple=True, help="Only this set. May be repeated.")
@click.option("--clear", is_flag=True, help="Delete the sets. With --to, only if every file was recovered whole.")
@flags.as_json
def salvage(path: Path | None, to: Path | None, only: tuple[str, ...], clear: bool, as_json: bool) -> None:
    """List and recover what was set aside after damage.

    STATE is a state folder, which need not be mounted. While it is, data that is missing is asked of the server.
    """
    from roamfs.ops.commands import salvage as salvage_commands

    salvage_commands.salvage(path, to=to, only=only, clear=clear, as_json=as_json)


def _launch(*, config: Path | None, log_format: str, log_level: str, **rest: Any) -> None:
    from roamfs.actors.client import Options
    from roamfs.actors.client.config.config_file import SETTINGS, checked, read_config
    from roamfs.ops.alerts import hook
    from roamfs.ops.daemons.daemonize import detach
    from roamfs.ops.daemons.mount import Mount
    from roamfs.ops.states import default_paths
    from roamfs.ops.terminal.logs import LogSettings

    fields: dict[str, Any] = {}
    if config or files.exists(default_paths.config_file()):
        fields = read_config(config or default_paths.config_file())
    for flag, (field, _) in SETTINGS.items():
        value = rest.pop(flag.replace("-", "_"))
        if value not in (None, ()):
            try:
                fields[field] = checked(flag, value)
            except Invalid as error:
                raise click.UsageError(f"--{flag}: {error.message}") from None
    fields["on_conflict"] = hook.located(fields.get("on_conflict", ()), rest["point"])
    plan = Mount(options=Options(**fields), logs=LogSettings(log_format, log_level), **rest)
    plan.prepare()
    if plan.foreground:
        os.chdir("/")
        plan.run(lambda lines, _: result(*lines) if plan.data else None)  # the warnings are in its log
    else:
        lines, warnings = detach(plan.run)
        if plan.data:
            result(*lines)
        else:
            remark(*lines)
        _warn(warnings)


def _warn(sentences: list[str]) -> None:
    remark(*(f"Warning: {sentence}." for sentence in sentences))
