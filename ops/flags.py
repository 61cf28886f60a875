"""The kinds of value that commands take, and the flags that several of them share."""

import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from roamfs.actors.wire.address import DEFAULT_PORT, Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops.output import remark
from roamfs.storage import limits
from roamfs.storage.errors import Invalid
from roamfs.storage.sizes import parse_size

Command = TypeVar("Command", bound=Callable[..., Any])
_LONGEST_TIMEOUT_S, _LONGEST_INVITE = 1e8, 4096


class _Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except Invalid as error:
            raise click.UsageError(error.message) from None


def _parse_device(text: str) -> Path:
    """Links are not followed, since a device that hangs must still be named to detach it."""
    if not text:
        raise Invalid("a path is empty; name a folder")
    return Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111


def parse_path(text: str) -> Path:
    """Unlike click's own, this does not touch the path, which may be a dead mount."""
    if not text:
        raise Invalid("a path is empty; name a folder")
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path's raises for an unknown user
    try:
        return mount_table.resolve(path.absolute())
    except FileNotFoundError:  # the shell is in a folder that has been deleted, perhaps the one to restore
        if not os.environ.get("PWD", "").startswith("/"):
            raise Invalid("the working folder has been deleted; give the path in full") from None
        return mount_table.resolve(os.environ["PWD"] / path)


def invite_and_folder(words: tuple[str, ...], usage: str) -> tuple[str | None, Path]:
    from roamfs.actors.wire.invite import PREFIX, Invite

    if len(words) > 2 or words[-1].startswith(PREFIX) or words[-1] in ("", "-"):
        raise click.UsageError(f"give the invite, if any, and then the folder: {usage}")
    line = Invite.parse(_read_invite() if words[0] == "-" else words[0]).line() if len(words) == 2 else None
    return line, parse_path(words[-1])


def _read_invite() -> str:
    if sys.stdin.isatty():
        remark("Paste the invite:")
        return sys.stdin.readline(_LONGEST_INVITE)
    data = sys.stdin.buffer.read(_LONGEST_INVITE)
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", errors="replace")


def _parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise Invalid(f"{text!r} is not a time to wait; give a number of seconds")
    return min(seconds, _LONGEST_TIMEOUT_S)


def _parse_age(text: str) -> int:
    """In nanoseconds. A bare number is days."""
    match = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]{1,6})?) ?(s|m|h|d|days?|)", text.strip().lower())
    if not match:
        raise Invalid(f"{text!r} is not an age; write one like 30d, 12h, 10m or 0")
    return round(float(match[1]) * {"s": 1, "m": 60, "h": 3600}.get(match[2], 86_400) * 10**9)


def _parse_seeds(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text.strip())
    if not match or not (seeds := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise Invalid(f"{text!r} is not a seed or a range; write one like 7 or 1-1000")
    return seeds


def _parse_ray(text: str) -> Address | str:
    if text in ("local", "auto"):
        return text
    try:
        return Address.parse(text)
    except Invalid:
        raise Invalid(f"{text!r} is not a Ray to use; write local, auto, or its head's HOST:PORT") from None


def _parse_quota(text: str) -> int | None:
    if text.strip().lower() in ("off", "none"):
        return None
    if not 0 < (size_bytes := parse_size(text)) <= 1 << 62:
        raise Invalid(f"{text!r} is not a quota; give a size from 1 byte to 4096P, or off")
    return size_bytes


RAY = _Parsed("local|ADDRESS", _parse_ray)
SIZE = _Parsed("SIZE", parse_size)
QUOTA = _Parsed("SIZE", _parse_quota)
SHARDS, SHARD = click.IntRange(1, limits.SHARDS), click.IntRange(0, limits.SHARDS - 1)
SEEDS = _Parsed("N[-M]", _parse_seeds)
AGE = _Parsed("AGE", _parse_age)
FOLDER = _Parsed("DIR", parse_path)
DEVICE = _Parsed("DIR", _parse_device)
ADDRESS = _Parsed("HOST:PORT", Address.parse)
SECONDS = _Parsed("SECONDS", _parse_seconds)

data = click.argument("data", type=FOLDER)
mount = click.argument("point", metavar="MOUNT", type=FOLDER)
path = click.argument("path", type=FOLDER)
paths = click.argument("paths", metavar="PATH...", type=FOLDER, nargs=-1, required=True)
device = click.option("--device", type=DEVICE, help="On this attached device, not on the laptop.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
listen = click.option("--listen", type=ADDRESS, help=f"Where to listen.  [default: 127.0.0.1:{DEFAULT_PORT}]")


def logging(command: Command) -> Command:
    for flag, choices in (("level", ["info", "debug", "warning", "error"]), ("format", ["readable", "json"])):
        variable = f"ROAMFS_LOG_{flag.upper()}"
        kind = click.Choice(choices)
        option = click.option(f"--log-{flag}", type=kind, default=choices[0], envvar=variable, show_envvar=True)
        command = option(command)
    return command


def laptop(command: Command) -> Command:
    options = [
        click.option("--state", type=FOLDER, help="Where this laptop keeps its cache and its unsent changes."),
        click.option(
            "--config", type=FOLDER, metavar="FILE", help="Settings in TOML.  [default: ~/.config/roamfs/config.toml]"
        ),
        click.option("--name", metavar="NAME", help="This laptop's name.  [default: the host name]"),
        click.option("--cache-size", metavar="SIZE", help="The most to cache.  [default: 10G]"),
        click.option("--writeback", metavar="async|sync|logged", help="When changes are sent; sync makes close wait."),
        click.option("--priorities", metavar="mfs|mafs|uniform", help="How calls are ranked on the link."),
        click.option(
            "--invalidation", metavar="selective|compulsory|sync|none", help="How others hear of unsent changes."
        ),
        click.option("--prefetch", metavar="on|off|rescue", help="Whether to fetch what is likely to be read next."),
        click.option("--prefetch-lookahead", metavar="N", help="How many opens count as soon after.  [default: 4]"),
        click.option("--prefetch-min-chance", metavar="0..1", help="The least that is worth a guess.  [default: 0.5]"),
        click.option("--energy-weight", metavar="0..1", help="How much energy counts against time.  [default: 0]"),
        click.option("--read-from", metavar="cheapest|devices", help="devices never prefers the server to a device."),
        click.option("--link-profile", metavar="NAME", help="What the network costs in energy.  [default: wifi]"),
        click.option("--queue-memory", metavar="SIZE", help="For writes to extra devices.  [default: 64M]"),
        click.option("--max-upload", metavar="RATE", help="A cap in bytes a second, such as 500K."),
        click.option("--max-download", metavar="RATE", help="The same, for what the server sends."),
        click.option("--metered/--no-metered", default=None, help="Fetch nothing that has not been asked for."),
        click.option(
            "--auto-merge", metavar="PATTERN", multiple=True, help="Merge conflicts on such text files, if clean."
        ),
        click.option("--foreground", is_flag=True, help="Stay attached, and log to standard error."),
        click.option("--allow-other", is_flag=True, help="Let other users in, and enforce stored owners."),
    ]
    command = logging(command)
    for option in reversed(options):
        command = option(command)
    return command
