"""What `prefetch` and the `group` commands do."""

from collections.abc import Sequence
from pathlib import Path

from roamfs.ops.control.mount_client import Control, locate, locate_all
from roamfs.ops.terminal.output import count, json_result, remark, result, table
from roamfs.ops.terminal.progress import watching
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.io import files
from roamfs.storage.sizes import show_size


def prefetch(paths: Sequence[Path], *, wait: bool) -> None:
    mounted, inside = locate_all(paths)
    progress = watching(mounted, lambda figures: f"{show_size(figures['prefetch']['waiting_bytes'])} fetched ahead")
    with Control(mounted) as control, progress:
        control.ask("prefetch", None, paths=inside, wait=wait)
    remark("Fetched." if wait else "Fetching in the background.")


def add_to_group(name: str, paths: Sequence[Path]) -> None:
    remark(f"Added {count(_change('group_add', name, paths), 'file')} to {name}.")


def remove_from_group(name: str, paths: Sequence[Path]) -> None:
    remark(f"Took {count(_change('group_remove', name, paths), 'file')} out of {name}.")


def list_groups(point: Path, name: str | None, *, as_json: bool) -> None:
    mounted, _ = locate(point)
    if not files.exists(point):
        raise Invalid(f"{point} does not exist; name the mount first: roamfs group list MOUNT [NAME]")
    with Control(mounted) as control:
        found = control.ask("groups", None) if name is None else control.ask("group_members", None, group=name)
    if name is not None and not found:
        raise RoamfsError(f"there is no group {name}; leave out the name to list them")
    if as_json:
        json_result(found if name else [{"name": group, "files": number} for group, number in found.items()])
    elif name:
        result(*found)
    elif found:
        table([(group, count(number, "file")) for group, number in found.items()])
    else:
        remark("There are no groups. Make one with: roamfs group add NAME PATH...")


def _change(command: str, name: str, paths: Sequence[Path]) -> int:
    mounted, inside = locate_all(paths)
    with Control(mounted) as control:
        changed: int = control.ask(command, None, group=name, paths=inside)
    return changed
