"""What `prefetch` and the `group` commands do."""

from collections.abc import Sequence
from pathlib import Path

from roamfs.ops.control.mount_client import Control, locate, locate_all
from roamfs.ops.control.watching import watching
from roamfs.ops.messages import requests
from roamfs.ops.terminal.output import count, json_result, remark, result, table
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.io import files
from roamfs.storage.sizes import show_size


def prefetch(paths: Sequence[Path], *, wait: bool) -> None:
    mounted, inside = locate_all(paths)
    progress = watching(mounted, lambda stats: f"{show_size(stats.prefetch.waiting_bytes)} fetched ahead")
    with Control(mounted) as control, progress:
        control.ask(requests.Prefetch(inside, wait))
    remark("Fetched." if wait else "Fetching in the background.")


def add_to_group(name: str, paths: Sequence[Path]) -> None:
    mounted, inside = locate_all(paths)
    with Control(mounted) as control:
        added = control.ask(requests.AddToGroup(name, inside))
    remark(f"Added {count(added, 'file')} to {name}.")


def remove_from_group(name: str, paths: Sequence[Path]) -> None:
    mounted, inside = locate_all(paths)
    with Control(mounted) as control:
        removed = control.ask(requests.RemoveFromGroup(name, inside))
    remark(f"Took {count(removed, 'file')} out of {name}.")


def list_groups(point: Path, name: str | None, *, as_json: bool) -> None:
    mounted, _ = locate(point)
    if not files.exists(point):
        raise Invalid(f"{point} does not exist; name the mount first: roamfs group list MOUNT [NAME]")
    with Control(mounted) as control:
        if name is None:
            _print_groups(control.ask(requests.ListGroups()), as_json=as_json)
        else:
            _print_members(name, control.ask(requests.ListGroup(name)), as_json=as_json)


def _print_groups(groups: dict[str, int], *, as_json: bool) -> None:
    if as_json:
        json_result([{"name": group, "files": number} for group, number in groups.items()])
    elif groups:
        table([(group, count(number, "file")) for group, number in groups.items()])
    else:
        remark("There are no groups. Make one with: roamfs group add NAME PATH...")


def _print_members(name: str, members: list[str], *, as_json: bool) -> None:
    if not members:
        raise RoamfsError(f"there is no group {name}; leave out the name to list them")
    if as_json:
        json_result(members)
    else:
        result(*members)
