"""Reads the values that commands take. No path is touched inside a mount, which may be stuck."""

import math
import os
import re
import sys
import time
from pathlib import Path

from roamfs.actors.wire.address import Address
from roamfs.fuse_frontend import mount_table
from roamfs.ops.terminal.output import remark
from roamfs.storage import limits
from roamfs.storage.errors import Invalid
from roamfs.storage.sizes import parse_size
from roamfs.storage.times import parse_time

_LONGEST_TIMEOUT_S = 1e8
_LONGEST_INVITE = 4096


def parse_path(text: str) -> Path:
    return mount_table.resolve(_absolute(text))


def current_mount() -> Path:
    """The mount point of the mount that holds the working folder."""
    mounted = mount_table.holding(parse_path("."))
    if mounted:
        return mounted.point
    points = sorted({str(other.point) for other in mount_table.mounts()})
    if not points:
        raise Invalid("this folder is not in a roamfs mount, and nothing is mounted; run `roamfs mount` or `roamfs up`")
    raise Invalid(f"this folder is not in a roamfs mount; go into one, or name one: {', '.join(points)}")


def parse_device(text: str) -> Path:
    """Links are not followed, since a device that hangs must still be named to detach it."""
    return Path(os.path.normpath(_absolute(text)))


def _absolute(text: str) -> Path:
    if not text:
        raise Invalid("a path is empty; name a file or a folder")
    path = Path(os.path.expanduser(text))  # noqa: PTH111 - Path's raises for an unknown user
    try:
        return path.absolute()
    except FileNotFoundError:  # the shell is in a folder that has been deleted, perhaps the one to restore
        if not os.environ.get("PWD", "").startswith("/"):
            raise Invalid("the working folder has been deleted; give the path in full") from None
        return os.environ["PWD"] / path


def read_invite() -> str:
    """From standard input. An invite is printable ASCII, so that is all that counts, in UTF-8, 16 or 32."""
    if sys.stdin is None:
        raise Invalid("standard input is closed; give the invite there, or in place of the -")
    if sys.stdin.isatty():
        remark("Paste the invite:")
        data = sys.stdin.buffer.readline(_LONGEST_INVITE)
    else:
        data = sys.stdin.buffer.read(_LONGEST_INVITE)
    return re.sub(rb"[^!-~]", b"", data).decode()


def parse_laptop_name(text: str) -> object:
    from roamfs.actors.client.config.config_file import checked

    return checked("name", text)


def parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise Invalid(f"{text!r} is not a time to wait; give a number of seconds")
    return min(seconds, _LONGEST_TIMEOUT_S)


def parse_age(text: str) -> int:
    """In nanoseconds. A bare number is days."""
    match = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]{1,6})?) ?(s|m|h|d|days?|)", text.strip().lower())
    if not match:
        raise Invalid(f"{text!r} is not an age; write one like 30d, 12h, 10m or 0")
    unit_s = {"s": 1, "m": 60, "h": 3600}.get(match[2], 86_400)
    return round(float(match[1]) * unit_s * 10**9)


def parse_past_time(text: str) -> int:
    now_ns = time.time_ns()
    time_ns = parse_time(text, now_ns)
    if time_ns > now_ns + limits.CLOCK_SKEW_NS:
        raise Invalid(f"{text!r} is in the future; give an earlier time, or add a zone")
    return time_ns


def parse_seeds(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text.strip())
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else None
    if not seeds:
        raise Invalid(f"{text!r} is not a seed or a range; write one like 7 or 1-1000")
    return seeds


def parse_ray(text: str) -> Address | str:
    if text in ("local", "auto"):
        return text
    try:
        return Address.parse(text)
    except Invalid:
        raise Invalid(f"{text!r} is not a Ray to use; write local, auto, or its head's HOST:PORT") from None


def parse_quota(text: str) -> int | None:
    if text.strip().lower() in ("off", "none"):
        return None
    size_bytes = parse_size(text)
    if not 0 < size_bytes <= 1 << 62:
        raise Invalid(f"{text!r} is not a quota; give a size from 1 byte to 4096P, or off")
    return size_bytes
