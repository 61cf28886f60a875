"""The kinds of value that commands take, and the flags that several of them share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

from roamfs.actors.wire.address import DEFAULT_PORT, Address
from roamfs.ops.cli import completion, values
from roamfs.storage import limits
from roamfs.storage.errors import Invalid
from roamfs.storage.sizes import parse_size

Command = TypeVar("Command", bound=Callable[..., Any])


class ValueType(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object] = str, offer: completion.Offer | None = None) -> None:
        self.name = name
        self._parse = parse
        self._offer = offer

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except Invalid as error:
            flag = f"{param.opts[0]}: " if isinstance(param, click.Option) else ""
            raise click.UsageError(flag + error.message, ctx) from None

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str | None:
        return self.name if isinstance(param, click.Option) else None

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        return self._offer(incomplete) if self._offer else []


def one_of(*choices: str) -> ValueType:
    """For a setting, which is checked where the config file's are."""
    return ValueType("|".join(choices), offer=completion.words(*choices))


RAY = ValueType("local|auto|ADDRESS", values.parse_ray, completion.words("local", "auto"))
SIZE = ValueType("SIZE", parse_size)
QUOTA = ValueType("SIZE", values.parse_quota)
SHARDS = click.IntRange(1, limits.SHARDS)
SHARD = click.IntRange(0, limits.SHARDS - 1)
SEEDS = ValueType("N[-M]", values.parse_seeds)
AGE = ValueType("AGE", values.parse_age)
PAST_TIME = ValueType("TIME", values.parse_past_time)
FOLDER = ValueType("DIR", values.parse_path, completion.folders)
PATH = ValueType("PATH", values.parse_path, completion.paths)
FILE = ValueType("FILE", values.parse_path, completion.paths)
DEVICE = ValueType("DIR", values.parse_device, completion.folders)
PROFILE = ValueType("NAME", offer=completion.profiles)
ADDRESS = ValueType("HOST:PORT", Address.parse)
SECONDS = ValueType("SECONDS", values.parse_seconds)
INVITE_OR_FOLDER = ValueType("WORD", offer=completion.folders)
COMMAND = ValueType("WORD", offer=completion.paths)


def or_current_mount(ctx: click.Context, _: click.Parameter, given: Path | None) -> Path | None:
    if given or ctx.resilient_parsing:  # the latter while Tab is completing
        return given
    try:
        return values.current_mount()
    except Invalid as error:
        raise click.UsageError(error.message, ctx) from None


data = click.argument("data", type=FOLDER)
mount = click.argument("point", metavar="MOUNT", type=FOLDER)
optional_mount = click.argument("point", metavar="[MOUNT]", type=FOLDER, required=False, callback=or_current_mount)
path = click.argument("path", type=PATH)
paths = click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
name = click.argument("name")
device = click.option("--device", type=DEVICE, help="On this attached device, not on the laptop.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
listen = click.option(
    "--listen", type=ADDRESS, help=f"Use 0.0.0.0:PORT to let other machines in.  [default: 127.0.0.1:{DEFAULT_PORT}]"
)


def logging(command: Command) -> Command:
    for flag, choices, default, words in (
        ("level", ["debug", "info", "warning", "error"], "info", "The least that is logged."),
        ("format", ["readable", "json"], "readable", "Either has one line an event."),
    ):
        command = click.option(
            f"--log-{flag}",
            type=click.Choice(choices),
            default=default,
            show_default=True,
            envvar=f"ROAMFS_LOG_{flag.upper()}",
            show_envvar=True,
            help=words,
        )(command)
    return command


def invite_and_folder(words: Sequence[str]) -> tuple[str | None, Path]:
    from roamfs.actors.wire.invite import PREFIX, Invite

    if len(words) > 2 or words[-1].startswith(PREFIX) or words[-1] in ("", "-"):
        raise click.UsageError("there must be one folder, at the end; give the invite, if any, and then the folder")
    line = None
    if len(words) == 2:
        text = values.read_invite() if words[0] == "-" else words[0]
        line = Invite.parse(text).line()
    return line, values.parse_path(words[-1])
