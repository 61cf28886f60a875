"""What the `device` commands do."""

from pathlib import Path
from typing import Any

from roamfs.fuse_frontend import mount_table
from roamfs.ops.control.mount_client import Control, find
from roamfs.ops.terminal.output import command_line, count, json_result, remark, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.sizes import show_size


def add(point: Path, folder: Path, size_bytes: int | None, profile: str, max_delay_s: float, *, encrypt: bool) -> None:
    from roamfs.actors.client.config.config_file import profile_name

    _ask(
        point,
        "add",
        folder,
        size_bytes=size_bytes,
        profile=profile_name(profile),
        max_delay_s=max_delay_s,
        encrypt=encrypt,
    )
    remark(f"Added {folder}. Keep things on it with: {command_line('pin', 'PATH', '--device', folder)}")


def attach(point: Path, folder: Path) -> None:
    _ask(point, "attach", folder)
    problem = next((one["problem"] for one in _devices(point) if one["name"] == str(folder)), None)
    remark(f"Attached {folder}, but {problem}." if problem else f"Attached {folder}.")


def detach(point: Path, folder: Path, *, quick: bool) -> None:
    left = _ask(point, "detach", folder, quick=quick)
    unsent = f" It lacks {count(left['unsent_ops'], 'change')} still on this laptop." if left["unsent_ops"] else ""
    if not left["pins_complete"] and not quick:
        raise RoamfsError(
            f"{folder} is detached, but its pins could not be brought up to date: {left['problem']}.{unsent}"
        )
    remark(f"Detached {folder}; it can be removed.{unsent}")


def flush(point: Path, folder: Path | None) -> None:
    _ask(point, "flush", folder)


def list_devices(point: Path, *, as_json: bool) -> None:
    found = _devices(point)
    if as_json:
        json_result(found)
    elif found:
        table([("device", "profile", "used", "pinned", "state"), *map(_row, found)])
    else:
        remark("No device is attached. Add one with: roamfs device add MOUNT DIR")


def _devices(point: Path) -> Any:
    with Control(find(point)) as control:
        return control.ask("devices")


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
