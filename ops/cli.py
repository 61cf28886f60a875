"""The commands and their flags. What each does is elsewhere, and imported only when it runs."""

import enum
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from typer import Argument, Option

from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops import mount_commands
from roamfs.ops.output import remark, result
from roamfs.ops.sizes import parse_size
from roamfs.storage.errors import Invalid, describe

if TYPE_CHECKING:
    from roamfs.actors.client import Options
    from roamfs.ops.logs import LogSettings
    from roamfs.ops.mounting import Mount

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None, no_args_is_help=True)
Value = TypeVar("Value")
_LONGEST_INVITE = 4096
_LONGEST_TIMEOUT_S = 10**8


class _LogFormat(enum.StrEnum):
    readable = enum.auto()
    json = enum.auto()


class _LogLevel(enum.StrEnum):
    debug = enum.auto()
    info = enum.auto()
    warning = enum.auto()
    error = enum.auto()


class _WrongUsage(Invalid):
    pass


# Nothing may look at a path before we do, since it may be a dead mount.
_Data = Annotated[str, Argument(metavar="DATA", help="The server's folder.", show_default=False)]
_Mount = Annotated[str, Argument(metavar="MOUNT", help="The mount point.", show_default=False)]
_Listen = Annotated[str | None, Option(metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:7700]")]
_State = Annotated[str | None, Option(metavar="DIR", help="Where this laptop keeps its cache and its unsent changes.")]
_Name = Annotated[str | None, Option("--name", metavar="NAME", help="This laptop's name.  [default: the host name]")]
_CacheSize = Annotated[str, Option(metavar="SIZE", help="The most to keep of what the server also has.")]
_Foreground = Annotated[bool, Option("--foreground", help="Stay attached, and log to standard error.")]
_AllowOther = Annotated[bool, Option("--allow-other", help="Let other users in, and enforce stored owners.")]
_Json = Annotated[bool, Option("--json", help="Print JSON.")]
_Format = Annotated[_LogFormat, Option(envvar="ROAMFS_LOG_FORMAT", help="How to write the log.")]
_Level = Annotated[_LogLevel, Option(envvar="ROAMFS_LOG_LEVEL", help="The least that is logged.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        result(f"roamfs {version('roamfs')}")
        raise typer.Exit


@app.callback()
def roamfs(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A shared folder that feels local on any network, including none."""


@app.command()
def up(
    mount: _Mount,
    data: Annotated[str | None, Option("--data", metavar="DATA", help="The server's folder.")] = None,
    listen: _Listen = None,
    state: _State = None,
    name: _Name = None,
    cache_size: _CacheSize = "10G",
    foreground: _Foreground = False,
    allow_other: _AllowOther = False,
    log_format: _Format = _LogFormat.readable,
    log_level: _Level = _LogLevel.info,
) -> None:
    """Start a server and mount its volume, in one step."""
    from roamfs.ops import mounting, places

    point = _path(mount)
    earlier = mount_table.holding(point)
    if earlier and earlier.point == point and not (data or listen) and mounting.is_running(earlier):
        result(f"{point} is already mounted. Stop it with: roamfs unmount {point}")
        return
    plan = mounting.Mount(
        point=point,
        state=_path(state) if state else None,
        options=_options(name, cache_size),
        logs=_logs(log_format, log_level),
        foreground=foreground,
        allow_other=allow_other,
        data=_path(data) if data else _path(str(places.data_of_mount(point))),
        listen=_address(listen),
    )
    _launch(plan, result)


@app.command()
def serve(
    data: _Data,
    listen: _Listen = None,
    ray: Annotated[str | None, Option(metavar="local", help="Run the shard as a Ray actor on this machine.")] = None,
    log_format: _Format = _LogFormat.readable,
    log_level: _Level = _LogLevel.info,
) -> None:
    """Serve in the foreground. Makes DATA and the volume `main` if they are new."""
    if ray not in (None, "local"):
        raise _WrongUsage("this roamfs cannot join a Ray cluster; pass --ray local, or leave --ray out")
    from roamfs.ops import serving

    serving.serve(_path(data), _address(listen), _logs(log_format, log_level), on_ray=bool(ray))


@app.command()
def invite(
    data: _Data,
    volume: Annotated[str, Option(metavar="NAME", help="The volume to join.")] = "main",
    read_only: Annotated[bool, Option("--read-only", help="The laptop may not change anything.")] = False,
    host: Annotated[str | None, Option(metavar="HOST:PORT", help="The server's address, as laptops see it.")] = None,
) -> None:
    """Print the line that lets one laptop join, once, within 7 days."""
    from roamfs.ops import data_commands

    data_commands.invite(_path(data), volume, _address(host), read_only=read_only)


@app.command()
def mount(
    words: Annotated[
        list[str],
        Argument(
            metavar="[INVITE] MOUNT", help="The invite is needed the first time only; - reads it from standard input."
        ),
    ],
    state: _State = None,
    name: _Name = None,
    cache_size: _CacheSize = "10G",
    foreground: _Foreground = False,
    allow_other: _AllowOther = False,
    log_format: _Format = _LogFormat.readable,
    log_level: _Level = _LogLevel.info,
) -> None:
    """Mount a volume, and return once it is usable."""
    from roamfs.actors.wire.invite import PREFIX, Invite
    from roamfs.ops import mounting, places

    if len(words) > 2 or words[-1].startswith(PREFIX) or words[-1] == "-":
        raise _WrongUsage("give the invite, if any, and then the folder: roamfs mount [INVITE] MOUNT")
    line = words[0] if len(words) == 2 else None
    if line is not None:
        line = Invite.parse(_read_invite() if line == "-" else line).line()
    point = _path(words[-1])
    plan = mounting.Mount(
        point=point,
        state=_path(state or str(places.state_of_mount(point))),
        options=_options(name, cache_size),
        logs=_logs(log_format, log_level),
        foreground=foreground,
        allow_other=allow_other,
        invite=line,
    )
    _launch(plan, remark)


@app.command()
def unmount(
    mount: _Mount,
    timeout: Annotated[float | None, Option(metavar="SECONDS", help="The longest to spend sending first.")] = None,
) -> None:
    """Send what is waiting if there is a link, unmount, and say what is left for next time."""
    mount_commands.unmount(Path(mount), _seconds(timeout))


@app.command()
def status(
    mount: _Mount, json: _Json = False, watch: Annotated[bool, Option("--watch", help="Repeat every second.")] = False
) -> None:
    """Say whether the server is there, and what it does not have yet."""
    mount_commands.status(Path(mount), as_json=json, watch=watch)


@app.command()
def sync(
    mount: _Mount,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="The longest to wait, even for a server that is away.")
    ] = None,
) -> None:
    """Exit 0 once the server durably holds all that was closed, and this laptop has caught up."""
    mount_commands.sync(Path(mount), _seconds(timeout))


@app.command()
def conflicts(
    mount: _Mount,
    json: _Json = False,
    clear: Annotated[bool, Option("--clear", help="Empty the list afterwards. The copies stay.")] = False,
) -> None:
    """List this laptop's changes that came too late, and where each was kept."""
    mount_commands.conflicts(Path(mount), as_json=json, clear=clear)


@app.command()
def fsck(data: _Data) -> None:
    """Check a server's folder, whether or not it is being served. Changes nothing."""
    from roamfs.ops import data_commands

    data_commands.fsck(_path(data))


def main() -> None:
    try:
        app(prog_name="roamfs")
    except OSError as error:
        remark(f"roamfs: {describe(error)}")
        sys.exit(2 if isinstance(error, _WrongUsage) else 1)


def _launch(plan: "Mount", say: Callable[[str], None]) -> None:
    from roamfs.ops.background import detach

    plan.prepare()
    if plan.foreground:
        os.chdir("/")
        plan.run(say if plan.data else lambda _: None)
    else:
        say(detach(plan.run))


def _usage(make: Callable[..., Value], *arguments: object, **named: object) -> Value:
    try:
        return make(*arguments, **named)
    except Invalid as error:
        raise _WrongUsage(error.message) from None


def _path(text: str) -> Path:
    if not text:
        raise _WrongUsage("a path is empty; name a folder")
    return mount_table.resolve(Path(os.path.expanduser(text)))  # noqa: PTH111 - Path's raises for an unknown user


def _address(text: str | None) -> Address | None:
    return None if text is None else _usage(Address.parse, text)


def _seconds(timeout_s: float | None) -> float | None:
    if timeout_s is not None and (math.isnan(timeout_s) or timeout_s < 0):
        raise _WrongUsage(f"{timeout_s:g} is not a time to wait; give a number of seconds")
    return timeout_s and min(timeout_s, float(_LONGEST_TIMEOUT_S))


def _options(name: str | None, cache_size: str) -> "Options":
    from roamfs.actors.client import Options

    return _usage(Options, name=name, cache_bytes=_usage(parse_size, cache_size))


def _logs(log_format: str, level: str) -> "LogSettings":
    from roamfs.ops.logs import LogSettings

    return LogSettings(str(log_format), str(level))


def _read_invite() -> str:
    if sys.stdin.isatty():
        remark("Paste the invite:")
        return sys.stdin.readline(_LONGEST_INVITE)
    data = sys.stdin.buffer.read(_LONGEST_INVITE)
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8", errors="replace")
