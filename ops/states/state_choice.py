"""Which folders `mount` and `up` use when they are not told."""

import contextlib
from pathlib import Path

from roamfs.fuse_frontend import mount_table
from roamfs.ops.control.mount_client import is_in_use
from roamfs.ops.states import default_paths, mount_records, unused_states
from roamfs.ops.states.mount_records import MountRecord
from roamfs.ops.terminal.output import command_line
from roamfs.storage.cache import state_folder
from roamfs.storage.errors import Invalid, describe
from roamfs.storage.io import files, folders
from roamfs.storage.io.disk import Disk

_MOST_NAMED = 10


def joined_at(point: Path) -> Path | None:
    """The point's default state folder if that has joined a volume, or else the one last mounted there."""
    if _has_joined(default_paths.state_of_mount(point)):
        return default_paths.state_of_mount(point)
    record = _last_record_at(point)
    if record is None:
        return None
    if record.data or default_paths.is_state_of_server(record.state):  # that one needs its server started
        return None
    return record.state if _has_joined(record.state) else None


def state_to_view() -> Path | None:
    """Whose past `mount --at` shows: the mount that holds the working folder, or else the user's only one."""
    mounts = [mounted for mounted in mount_table.mounts() if not default_paths.is_state_of_view(mounted.state)]
    with contextlib.suppress(FileNotFoundError):  # the working folder may be the one that was deleted
        here = mount_table.holding(Path.cwd())
        if here and here in mounts:
            return here.state
    records, _ = mount_records.read_all()
    mounts = [mounted for mounted in mounts if mounted.state in {record.state for record in records}]  # this user's
    if len(mounts) > 1:
        points = ", ".join(sorted(str(mounted.point) for mounted in mounts))
        raise Invalid(f"there are several mounts ({points}); run this inside the one whose past you want to see")
    return mounts[0].state if mounts else None


def last_at(point: Path) -> Path | None:
    """The state folder of whatever was last mounted there."""
    record = _last_record_at(point)
    state = record.state if record else default_paths.state_of_mount(point)
    return state if files.is_folder(state) else None


def expect_joined(state: Path, point: Path) -> None:
    """For a mount with no invite. Makes nothing."""
    if files.names_in(state) and not folders.has_format(state, "laptop state", state_folder.FORMAT):
        return  # claiming it gives the better error
    if _has_joined(state):
        return
    found = unused_states.find_all(state)
    found.sort(key=lambda unused: (unused.point != point, not unused.needs_attention))
    choices = ["pass the line that `roamfs invite` prints"]
    for unused in found[:_MOST_NAMED]:
        if unused.has_joined:
            unsent = f", which holds {unused.unsent()}," if unused.pending_ops else ""
            choices.append(f"or use {unused.summary()}{unsent} with `{unused.command(point)}`")
        else:
            choices.append(f"note that {unused.sentence()}")
    if len(found) > _MOST_NAMED:
        choices.append(f"or use one of {len(found) - _MOST_NAMED} more, which {default_paths.states()} holds or lists")
    record = _last_record_at(point)
    if record and record.state not in (state, *(unused.state for unused in found)) and not files.exists(record.state):
        choices.append(f"or bring back {record.state}, which was last mounted there and cannot be found")
    raise Invalid(f"{state} has not joined a volume yet; {'; '.join(choices)}")


def folders_of_up(point: Path) -> tuple[Path, Path | None]:
    """The data folder, and the state folder if it is known."""
    default = default_paths.data_of_mount(point)
    if not files.exists(default):
        record = _last_record_at(point)
        if record and record.data and files.names_in(record.data):
            return record.data, record.state if _has_joined(record.state) else None
    return default, None


def other_servers(point: Path, data: Path) -> list[str]:
    """Sentences that name the stopped servers which the user may have meant instead of `data`, before that starts."""
    points: dict[Path, Path | None] = {}
    for record in mount_records.known():
        if record.data:
            points.setdefault(record.data, record.point)
    sentences = []
    try:
        for other in default_paths.default_data_folders():
            points.setdefault(other, None)
    except OSError as error:
        sentences.append(f"earlier servers cannot be looked for ({describe(error)}); see to that")
    is_new = not files.names_in(data)
    for other, last_point in points.items():
        if other != data and (is_new or last_point == point):
            sentences += _about_server(other, last_point, point, is_new=is_new)
    return sentences


def _about_server(data: Path, last_point: Path | None, point: Path, *, is_new: bool) -> list[str]:
    this = "this is a new, empty server" if is_new else "this is not the only server that has been mounted here"
    where = f" (last mounted on {last_point})" if last_point else ""
    try:
        names = files.names_in(data)
        if not names and last_point == point and is_new:
            return [f"{this}, since {data}{where} cannot be found; bring it back, and name it with --data"]
        if "volumes" not in names or is_in_use(data):
            return []
    except OSError as error:
        return [f"{this}, and {data}{where} is unreadable ({describe(error)}); see to that"]
    return [
        f"{this}, and an earlier one's files are in {data}{where}; to have those here instead, "
        f"run `{command_line('unmount', point)}` and then `{command_line('up', point, '--data', data)}`"
    ]


def _last_record_at(point: Path) -> MountRecord | None:
    return next((record for record in mount_records.known() if record.point == point), None)


def _has_joined(state: Path) -> bool:
    member = state_folder.StateFolder(Disk(), state).membership()
    return bool(member and member.enrolled)
