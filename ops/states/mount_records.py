"""Where each state folder was last mounted, so that it can be found again wherever it is.

There is one small file for each, in `mounts/` beside the default state folders. They are hints: a mount needs none.
"""

import contextlib
import json
import time
from pathlib import Path
from typing import NamedTuple

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.states import default_paths
from roamfs.storage.errors import Damaged, describe
from roamfs.storage.io import files

_FORMAT = 1
_MOST_RECORDS = 256
_MOST_BYTES = 1 << 16


class MountRecord(NamedTuple):
    state: Path
    point: Path
    data: Path | None = None  # of the server that `roamfs up` ran
    laptop: int = 0
    may_hold_unsent: bool = False  # from mounting until an orderly end with nothing left
    time_ns: int = 0


def read_all() -> tuple[list[MountRecord], dict[Path, str]]:
    """Newest first; and each file that could not be read, with the cause."""
    records = []
    failures = {}
    try:
        folder = default_paths.mount_records()
        paths = [folder / name for name in files.names_in(folder) if name.endswith(".json")]
    except OSError as error:
        return [], {Path(error.filename or "."): describe(error)}
    for path in paths:
        try:
            records.append(_read(path))
        except FileNotFoundError:  # another command has just removed it
            pass
        except OSError as error:
            failures[path] = describe(error)
    return sorted(records, key=lambda record: record.time_ns, reverse=True), failures


def known() -> list[MountRecord]:
    """Newest first. A mount that left no record is still in the kernel's table, even after it was killed."""
    records, _ = read_all()
    recorded = {Mounted(record.point, record.state) for record in records}
    others = [MountRecord(one.state, one.point) for one in mount_table.mounts() if one not in recorded]
    return others + records


def save(record: MountRecord) -> None:
    from roamfs.storage.io.disk import Disk  # it imports asyncio, which `status` can do without

    path = default_paths.record_of_state(record.state)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    fields = {
        "format": _FORMAT,
        "state": str(record.state),
        "point": str(record.point),
        "data": str(record.data) if record.data else None,
        "laptop": record.laptop,
        "may_hold_unsent": record.may_hold_unsent,
        "time_ns": time.time_ns(),
    }
    disk = Disk()
    disk.replace_file(path, json.dumps(fields).encode() + b"\n", "mount record")
    disk.sync(path.parent.parent, "mount record")
    _remove_outdated(record)


def keep_findable(mounted: Mounted) -> None:
    """Before a mount that left no record leaves the kernel's table."""
    if default_paths.is_state_of_view(mounted.state):
        return
    with contextlib.suppress(OSError):
        if not files.exists(default_paths.record_of_state(mounted.state)):
            save(MountRecord(mounted.state, mounted.point))


def _remove_outdated(newest: MountRecord) -> None:
    """Only those whose folder has gone: it has moved to the newest's place, or it is old and had nothing unsent."""
    records, _ = read_all()
    for index, record in enumerate(records):
        is_same_laptop = record.laptop == newest.laptop != 0 and record.state != newest.state
        if is_same_laptop or (index >= _MOST_RECORDS and not record.may_hold_unsent):
            with contextlib.suppress(OSError):
                if not files.exists(record.state):
                    default_paths.record_of_state(record.state).unlink()


def _read(path: Path) -> MountRecord:
    with path.open("rb") as file:
        text = file.read(_MOST_BYTES)
    try:
        fields = json.loads(text)
        return MountRecord(
            state=_path(fields["state"]),
            point=_path(fields["point"]),
            data=_path(fields["data"]) if fields["data"] else None,
            laptop=int(fields["laptop"]),
            may_hold_unsent=bool(fields["may_hold_unsent"]),
            time_ns=int(fields["time_ns"]),
        )
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise Damaged("it is a damaged record of a mount, and can be deleted") from None


def _path(text: str) -> Path:
    if not Path(text).is_absolute() or "\0" in text:
        raise ValueError(text)
    return Path(text)
