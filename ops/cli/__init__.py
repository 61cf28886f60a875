"""The `roamfs` command. Each family of subcommands is declared in a file of its own, which imports little.

It may use `messages`, `terminal`, `control`, `states`, `alerts`, `daemons`, `benchmarks` and `commands`.
"""

import sys

import click

from roamfs.ops.cli import activity as activity_cli
from roamfs.ops.cli import benchmark as benchmark_cli
from roamfs.ops.cli import bridge as bridge_cli
from roamfs.ops.cli import device as device_cli
from roamfs.ops.cli import experiment as experiment_cli
from roamfs.ops.cli import mount as mount_cli
from roamfs.ops.cli import paths as path_cli
from roamfs.ops.cli import prefetch as prefetch_cli
from roamfs.ops.cli import server as server_cli
from roamfs.ops.cli.shells import SHELLS
from roamfs.ops.terminal import failures
from roamfs.ops.terminal.output import result

_shell = click.Group()
_SECTIONS = {
    "Mounts": [mount_cli.commands],
    "Files in a mount": [path_cli.commands, activity_cli.commands, prefetch_cli.commands],
    "Other disks and folders": [device_cli.commands, bridge_cli.commands],
    "Servers": [server_cli.commands],
    "Measuring": [experiment_cli.commands, benchmark_cli.commands],
    "This shell": [_shell],
}


@_shell.command("completion")
@click.argument("name", metavar="bash|zsh|fish", type=click.Choice(list(SHELLS)))
def print_completion_script(name: str) -> None:
    """Print the script that makes Tab complete roamfs commands.

    \b
    bash, in ~/.bashrc:                   eval "$(roamfs completion bash)"
    zsh, in ~/.zshrc after compinit:      eval "$(roamfs completion zsh)"
    fish, in ~/.config/fish/config.fish:  roamfs completion fish | source
    """
    result(*SHELLS[name](roamfs, {}, "roamfs", "_ROAMFS_COMPLETE").source().splitlines())


class _Sectioned(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, groups in _SECTIONS.items():
            commands = [pair for group in groups for pair in group.commands.items()]
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), one.get_short_help_str(200)) for name, one in commands])


@click.group(
    cls=_Sectioned,
    commands=[one for groups in _SECTIONS.values() for group in groups for one in group.commands.values()],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    epilog="Each command has its own --help. Exit status: 0 done, 1 failed or not finished, 2 wrong usage.",
)
@click.version_option(package_name="roamfs", message="roamfs %(version)s")
def roamfs() -> None:
    """A shared folder that feels local on any network, including none.

    \b
    To try it here:  roamfs up ~/roamfs
    On a server:     roamfs serve DATA --listen 0.0.0.0:7700
                     roamfs invite DATA
    On a laptop:     roamfs mount INVITE MOUNT

    MOUNT is the folder where a laptop sees the files, and PATH is anything inside it. Where a command shows
    [MOUNT], it can be left out inside a mount. DATA is the folder where a server keeps its volumes.
    Sizes read as 512M, 10G or 1.5GiB.
    """


def main() -> None:
    with failures.explained():
        sys.exit(roamfs(prog_name="roamfs", standalone_mode=False))
