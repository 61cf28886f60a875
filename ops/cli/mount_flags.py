"""The flags of `mount` and `up`. Those that the config file also takes stay text, for its readers."""

import click

from roamfs.ops.cli import completion, flags
from roamfs.ops.cli.flags import Command, ValueType, one_of

_SIZE = ValueType("SIZE")
_RATE = ValueType("RATE")
_SHARE = ValueType("0..1")

# Each flag, with its kind, its default in words, and its help.
_WITH_VALUES = (
    ("state", flags.FOLDER, "in ~/.local/state/roamfs", "Where the cache and the unsent changes are kept."),
    ("config", flags.FILE, "~/.config/roamfs/config.toml", "Settings in TOML. A flag wins over the file."),
    ("name", ValueType("NAME"), "the host name", "This laptop's name, as others see it."),
    ("cache-size", _SIZE, "10G", "The most to cache."),
    ("writeback", one_of("async", "sync", "logged"), "async", "When changes are sent; sync makes close wait."),
    ("priorities", one_of("mfs", "mafs", "uniform"), "mfs", "How calls are ranked on the link."),
    (
        "invalidation",
        one_of("selective", "compulsory", "sync", "none"),
        "selective",
        "How other laptops hear of unsent changes.",
    ),
    ("prefetch", one_of("on", "off", "rescue"), "on", "Whether to fetch what is likely to be read next."),
    ("prefetch-lookahead", ValueType("N"), "4", "How many opens after a file count as following it."),
    ("prefetch-min-chance", _SHARE, "0.5", "How likely a file must be to be fetched ahead."),
    ("energy-weight", _SHARE, "0", "How much energy counts against time in choosing where to read."),
    ("read-from", one_of("cheapest", "devices"), "cheapest", "With devices, a device always goes before the server."),
    ("link-profile", flags.PROFILE, "wifi", "What the network costs in energy: a name, or a TOML file."),
    ("queue-memory", _SIZE, "64M", "The most memory for writes that wait for a device."),
    ("max-upload", _RATE, "off", "A cap on sending, in bytes a second, such as 500K."),
    ("max-download", _RATE, "off", "A cap on receiving, in bytes a second."),
    ("wait-for-writer", ValueType("SECONDS"), "120", "How long an open waits for a version that is still being sent."),
)
_OTHERS = (
    click.option("--metered/--no-metered", default=None, help="Fetch nothing that has not been asked for."),
    click.option(
        "--notify/--no-notify",
        default=None,
        help="Show conflicts, refused changes and lost files on the desktop.  [default: on]",
    ),
    click.option(
        "--on-conflict",
        type=ValueType("COMMAND", offer=completion.paths),
        help="Run this for each of them, with no shell. It gets ROAMFS_PATH and more, and JSON on standard input.",
    ),
    click.option(
        "--auto-merge",
        metavar="PATTERN",
        multiple=True,
        help="Merge conflicts on text files such as '*.md', when that is clean. May be repeated.",
    ),
    click.option(
        "--live",
        metavar="PATTERN|off",
        multiple=True,
        help="Share such files while they are open and growing, even if they were emptied first. May be repeated. "
        "With off, no open file is shared.  [default: *.log, *.out, *.err]",
    ),
    click.option("--foreground", is_flag=True, help="Stay attached, and log to standard error. Ctrl-C unmounts."),
    click.option("--allow-other", is_flag=True, help="Let other users in, and enforce stored owners."),
    flags.logging,
)


def laptop_flags(command: Command) -> Command:
    for option in reversed(_OTHERS):
        command = option(command)
    for flag, kind, default, words in reversed(_WITH_VALUES):
        command = click.option(f"--{flag}", type=kind, help=f"{words}  [default: {default}]")(command)
    return command
