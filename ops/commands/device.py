"""What the `device` commands do."""

from pathlib import Path

from roamfs.fuse_frontend import mount_table
from roamfs.ops.control.mount_client import Control, find
from roamfs.ops.messages import replies, requests
from roamfs.ops.terminal.output import command_line, count, json_result, remark, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.sizes import show_size


def add(point: Path, folder: Path, size_bytes: int | None, profile: str, max_delay_s: float, *, encrypt: bool) -> None:
    from roamfs.actors.client.config.config_file import profile_name

    options = requests.AddOptions(
        size_bytes=size_bytes, profile=profile_name(profile), max_delay_s=max_delay_s, encrypt=encrypt
    )
    _expect_outside_mounts(folder)
    _ask(point, folder, requests.AddDevice(str(folder), options))
    remark(f"Added {folder}. Keep things on it with: {command_line('pin', 'PATH', '--device', folder)}")


def attach(point: Path, folder: Path) -> None:
    _expect_outside_mounts(folder)
    _ask(point, folder, requests.AttachDevice(str(folder)))
    problem = next((one.problem for one in _devices(point) if one.name == str(folder)), None)
    remark(f"Attached {folder}, but {problem}." if problem else f"Attached {folder}.")


def detach(point: Path, folder: Path, *, quick: bool) -> None:
    left = _ask(point, folder, requests.DetachDevice(str(folder), requests.DetachOptions(quick)))
    unsent = f" It lacks {count(left.unsent_ops, 'change')} still on this laptop." if left.unsent_ops else ""
    if not left.pins_complete and not quick:
        raise RoamfsError(
            f"{folder} is detached, but its pins could not be brought up to date: {left.problem}.{unsent}"
        )
    remark(f"Detached {folder}; it can be removed.{unsent}")


def flush(point: Path, folder: Path | None) -> None:
    _ask(point, folder, requests.FlushDevices(str(folder) if folder else None))


def list_devices(point: Path, *, as_json: bool) -> None:
    found = _devices(point)
    if as_json:
        json_result(found)
    elif found:
        table([("device", "profile", "used", "pinned", "state"), *map(_row, found)])
    else:
        remark("No device is attached. Add one with: roamfs device add MOUNT DIR")


def _devices(point: Path) -> list[replies.Device]:
    with Control(find(point)) as control:
        return control.ask(requests.ListDevices())


def _row(device: replies.Device) -> tuple[str, ...]:
    state = device.state
    if device.encrypted:
        state += ", encrypted"
    if device.problem not in (None, f"it is {device.state}"):
        state += f": {device.problem}"
    if device.size_bytes is None or device.used_bytes is None:
        return device.name, "-", "-", "-", state
    used = f"{show_size(device.used_bytes)} of {show_size(device.size_bytes)}"
    pinned = show_size(device.pinned_bytes)
    if device.pinned_missing_bytes:
        pinned += f", {show_size(device.pinned_missing_bytes)} to fetch"
    return device.name, device.profile or "-", used, pinned, state


def _expect_outside_mounts(folder: Path) -> None:
    if mount_table.holding(mount_table.resolve(folder)):
        raise Invalid(f"{folder} is inside a roamfs mount; name a folder on another disk")


def _ask(point: Path, folder: Path | None, request: requests.Request[requests.Reply]) -> requests.Reply:
    with Control(find(point)) as control, working(f"waiting for {folder or 'the devices'}"):
        return control.ask(request)
