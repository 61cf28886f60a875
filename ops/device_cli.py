"""`roamfs device`."""

import json
from pathlib import Path
from typing import Any

import click

from roamfs.fuse_frontend import mount_table
from roamfs.ops import flags
from roamfs.ops.control import Control, find
from roamfs.ops.output import count, remark, result, table
from roamfs.ops.progress import working
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.sizes import show_size

_folder = click.argument("folder", metavar="DIR", type=flags.DEVICE)


@click.group()
def device() -> None:
    """Use a second disk, a card or a USB stick as a cache that can travel between laptops."""


@device.command()
@flags.mount
@_folder
@click.option("--size", type=flags.SIZE, help="The most to use.  [default: half of what is free]")
@click.option("--profile", metavar="NAME", default="flash", show_default=True, help="flash, disk, or a TOML file.")
@click.option("--max-delay", type=flags.SECONDS, default=30, show_default=True, help="The longest that writes wait.")
@click.option("--encrypt", is_flag=True, help="Only laptops of this volume can read it.")
def add(point: Path, folder: Path, size: int | None, profile: str, max_delay: float, encrypt: bool) -> None:
    """Make a folder a device of this volume, and attach it. Its other files are left alone."""
    from roamfs.actors.client.settings import profile_name

    _ask(point, "add", folder, size_bytes=size, profile=profile_name(profile), max_delay_s=max_delay, encrypt=encrypt)
    remark(f"Added {folder}. Keep things on it with: roamfs pin PATH --device {folder}")


@device.command()
@flags.mount
@_folder
def attach(point: Path, folder: Path) -> None:
    """Start using a device of this volume, now and at later mounts."""
    _ask(point, "attach", folder)
    problem = next((one["problem"] for one in _devices(point) if one["name"] == str(folder)), None)
    remark(f"Attached {folder}, but {problem}." if problem else f"Attached {folder}.")


@device.command()
@flags.mount
@_folder
@click.option("--quick", is_flag=True, help="Do not first bring what is pinned to it up to date.")
def detach(point: Path, folder: Path, quick: bool) -> None:
    """Finish writing to a device, so that it can be removed."""
    left = _ask(point, "detach", folder, quick=quick)
    unsent = f" It lacks {count(left['unsent_ops'], 'change')} still on this laptop." if left["unsent_ops"] else ""
    if not left["pins_complete"] and not quick:
        raise RoamfsError(
            f"{folder} is detached, but its pins could not be brought up to date: {left['problem']}.{unsent}"
        )
    remark(f"Detached {folder}; it can be removed.{unsent}")


@device.command()
@flags.mount
@click.argument("folder", metavar="[DIR]", type=flags.DEVICE, required=False)
def flush(point: Path, folder: Path | None) -> None:
    """Write out what is queued for one device, or for all."""
    _ask(point, "flush", folder)


@device.command("list")
@flags.mount
@flags.as_json
def list_devices(point: Path, as_json: bool) -> None:
    """List this mount's devices."""
    found = _devices(point)
    if as_json:
        result(json.dumps(found))
    elif found:
        table([("device", "profile", "used", "pinned", "state"), *map(_row, found)])
    else:
        remark("No device is attached.")


def _devices(point: Path) -> Any:
    with Control(find(point)) as control:
        return control.ask("status")["devices"][2:]


def _row(one: dict[str, Any]) -> tuple[str, ...]:
    problem = f": {one['problem']}" if one["problem"] not in (None, f"it is {one['state']}") else ""
    state = one["state"] + ", encrypted" * one["encrypted"] + problem
    if one["size_bytes"] is None:
        return one["name"], "-", "-", "-", state
    to_fetch = f", {show_size(one['pinned_missing_bytes'])} to fetch" if one["pinned_missing_bytes"] else ""
    used = f"{show_size(one['used_bytes'])} of {show_size(one['size_bytes'])}"
    return one["name"], one["profile"], used, show_size(one["pinned_bytes"]) + to_fetch, state


def _ask(point: Path, action: str, folder: Path | None, **more: object) -> Any:
    if folder and action in ("add", "attach") and mount_table.holding(mount_table.resolve(folder)):
        raise Invalid(f"{folder} is inside a roamfs mount; name a folder on another disk")
    with Control(find(point)) as control, working(f"waiting for {folder or 'the devices'}"):
        return control.ask("device", None, action=action, folder=folder and str(folder), more=more)
