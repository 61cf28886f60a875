"""A laptop's settings as people write them. The keys are the flags of `mount`."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from roamfs.actors.client.config.options import Options
from roamfs.storage.errors import Invalid
from roamfs.storage.io.toml_files import TomlFile
from roamfs.storage.sizes import parse_rate, parse_size

_SEVERAL_PATTERNS = re.compile(r"[,; ]\*\.|\{[^{}]*,[^{}]*\}")  # such as `*.log,*.csv` and `*.{log,csv}`
_SHELL_SYNTAX = re.compile(r"[|;&]{1,2}|[0-9&]?[<>].*|\$\{?ROAMFS_.*")


def as_text(value: object) -> str:
    if not isinstance(value, str):
        raise Invalid(f"{value!r} is not text; put the value in quotes")
    return value.strip()


def as_word(value: object) -> str:
    return as_text(value).lower()


def as_switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise Invalid(f"{value!r} is neither true nor false; write one of those, without quotes")
    return value


def _prefetch(value: object) -> bool | str:
    if isinstance(value, bool):
        return value
    if as_word(value) not in ("on", "off", "rescue"):
        raise Invalid(f"{value!r} is not a choice for prefetch; use on, off or rescue")
    return "rescue" if as_word(value) == "rescue" else as_word(value) == "on"


def as_count(value: object) -> int:
    if not re.fullmatch("[0-9]{1,9}", str(value).strip()):
        raise Invalid(f"{value!r} is not a whole number; write one like 4")
    return int(str(value))


def as_share(value: object) -> float:
    match = re.fullmatch(r"([0-9]{1,3}\.?[0-9]{0,17}|\.[0-9]{1,17}) ?(%?)", str(value).strip())
    if not match:
        raise Invalid(f"{value!r} is not from 0 to 1; write a number like 0.65 or 65%")
    return float(match[1]) / (100 if match[2] else 1)


def profile_name(value: object) -> str:
    """A path is made absolute, since a mount leaves the working folder."""
    text = as_text(value)
    return str(Path(text).expanduser().absolute()) if "/" in text or text.endswith(".toml") else text.lower()


def _patterns(value: object) -> tuple[str, ...]:
    return tuple(map(as_text, value if isinstance(value, list | tuple) else [value]))


def _command(value: object) -> tuple[str, ...]:
    """A list is the words themselves. Text is split as a shell would, but no shell ever reads it."""
    if isinstance(value, list):
        words = [word if isinstance(word, str) else as_text(word) for word in value]
    else:
        try:
            words = shlex.split(as_text(value))
        except ValueError:
            raise Invalid(f"{value!r} ends inside a quote or an escape; close it") from None
        syntax = [word for word in words if _SHELL_SYNTAX.fullmatch(word)]
        if syntax:
            raise Invalid(f"{syntax[0]!r} needs a shell, and none is used; put the command in a script, and name that")
    if any("\0" in word for word in words):
        raise Invalid(f"{value!r} holds a zero byte; take it out")
    return tuple(map(os.path.expanduser, words))


def _live(value: object) -> tuple[str, ...] | str:
    if isinstance(value, bool):
        value = "on" if value else "off"
    patterns = _patterns(value)
    switch = next((word for word in map(str.lower, patterns) if word in ("on", "off")), None)
    if switch and len(patterns) > 1:
        raise Invalid(f"{switch} cannot be given beside patterns; give one or the other")
    for pattern in patterns:  # each of these would silently match nothing
        if _SEVERAL_PATTERNS.search(pattern):
            raise Invalid(f"{pattern!r} looks like several patterns; repeat the flag, or give a list in the file")
        if pattern.endswith("/") or pattern.startswith(("./", "~/")):
            raise Invalid(f"{pattern!r} would match no file; write a path from the volume's root, such as 'logs/*'")
    if switch == "off":
        return "off"
    return Options.live if switch else patterns


def _seconds(value: object) -> float:
    match = re.fullmatch(r"([0-9]{1,9}\.?[0-9]{0,17}|\.[0-9]{1,17}) ?s?", str(value).strip())
    if not match:
        raise Invalid(f"{value!r} is not a time to wait; give a number of seconds, such as 10")
    return float(match[1])


# Each key, with its field in `Options` and its reader.
SETTINGS: dict[str, tuple[str, Callable[[Any], object]]] = {
    "name": ("name", as_text),
    "cache-size": ("cache_bytes", lambda value: parse_size(str(value))),
    "writeback": ("writeback", as_word),
    "priorities": ("priorities", as_word),
    "invalidation": ("invalidation", as_word),
    "prefetch": ("prefetch", _prefetch),
    "prefetch-lookahead": ("prefetch_lookahead", as_count),
    "prefetch-min-chance": ("prefetch_min_chance", as_share),
    "energy-weight": ("energy_weight", as_share),
    "read-from": ("read_from", as_word),
    "link-profile": ("link_profile", profile_name),
    "queue-memory": ("queue_memory_bytes", lambda value: parse_size(str(value))),
    "max-upload": ("max_upload_bytes_per_s", lambda value: parse_rate(str(value))),
    "max-download": ("max_download_bytes_per_s", lambda value: parse_rate(str(value))),
    "metered": ("metered", as_switch),
    "notify": ("notify", as_switch),
    "on-conflict": ("on_conflict", _command),
    "auto-merge": ("auto_merge", _patterns),
    "live": ("live", _live),
    "wait-for-writer": ("wait_for_writer_s", _seconds),
}


def checked(key: str, value: object) -> object:
    """The value for that key's field."""
    field, read = SETTINGS[key]
    fields: dict[str, Any] = {field: read(value)}
    Options(**fields)
    return fields[field]


def options_from(settings: Mapping[str, object]) -> Options:
    fields: dict[str, Any] = {SETTINGS[key][0]: checked(key, value) for key, value in settings.items()}
    return Options(**fields)


def read_config(path: Path) -> dict[str, Any]:
    """Fields for `Options`."""
    file = TomlFile(path, "config file")
    fields = dict[str, Any]()
    for key, value in file.known(file.top, SETTINGS).items():
        try:
            fields[SETTINGS[key][0]] = checked(key, value)
        except Invalid as error:
            raise file.mistake(f"{key}: {error}", key) from None
    return fields
