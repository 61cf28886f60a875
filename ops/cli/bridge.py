"""`bridge`."""

from pathlib import Path
from typing import Any

import click

from roamfs.ops.cli import flags, values

commands = click.Group()


@commands.command()
@click.argument("words", metavar="[INVITE] FOLDER", type=flags.INVITE_OR_FOLDER, nargs=-1, required=True)
@click.option(
    "--state",
    type=flags.FOLDER,
    help="Where it keeps what it knows of both sides.  [default: in ~/.local/state/roamfs]",
)
@click.option(
    "--name",
    type=flags.ValueType("NAME", values.parse_laptop_name),
    help="For conflict copies from the folder.  [default: the host name]",
)
@click.option("--poll", type=flags.SECONDS, default=10, show_default=True, help="The time between full scans.")
@click.option(
    "--settle", type=flags.SECONDS, default=2, show_default=True, help="How long a file must rest to be taken."
)
@click.option("--once", is_flag=True, help="Make the two equal, and exit: an import, an export, or both.")
@click.option("--confirm", is_flag=True, help="Go ahead with the deletions that made it pause.")
@click.option("--afresh", is_flag=True, help="Forget the past, and merge the two sides, deleting nothing.")
@click.option("--status", is_flag=True, help="Ask the running bridge how it is doing.")
@flags.as_json
@click.option("--of-server", is_flag=True, hidden=True)
@flags.logging
def bridge(words: tuple[str, ...], state: Path | None, log_format: str, log_level: str, **choices: Any) -> None:
    """Keep an ordinary folder and a volume equal, both ways.

    It runs in the foreground. INVITE is the line that `roamfs invite` prints. It is needed the first time only; - reads
    it from standard input. If a bridge is already running on FOLDER, --once, --confirm and --afresh have that one do
    it, and wait.
    """
    from roamfs.ops.daemons import bridge as bridge_daemon
    from roamfs.ops.states import default_paths
    from roamfs.ops.terminal.logs import LogSettings

    invite, folder = flags.invite_and_folder(words)
    state = state or default_paths.state_of_bridge(folder)
    logs = LogSettings(log_format, log_level)
    bridge_daemon.BridgeCommand(folder=folder, state=state, invite=invite, logs=logs, **choices).run()
