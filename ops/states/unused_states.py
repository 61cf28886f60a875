"""Finds the state folders that no mount uses, and what is unsent in them. It takes no lock and changes nothing."""

import contextlib
import json
import os
import re
import threading
from pathlib import Path
from typing import NamedTuple

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.mount_client import is_in_use
from roamfs.ops.states import default_paths, mount_records
from roamfs.ops.states.mount_records import MountRecord
from roamfs.ops.terminal.output import command_line, count
from roamfs.storage.cache import salvage_folder
from roamfs.storage.errors import describe
from roamfs.storage.io import files
from roamfs.storage.sizes import show_size

_READ_TIMEOUT_S = 5
_LOG_TAIL_BYTES = 6 << 20
_POINT_IN_LOG = re.compile(r""" mounted +point='?(/.*?)'? state=|"point": ("/(?:[^"\\]|\\.)*")""")


class UnusedState(NamedTuple):
    """A state folder that no mount uses. One that cannot be read has a `problem`, and never counts as empty."""

    state: Path
    point: Path | None = None  # where it was last mounted
    data: Path | None = None  # of its own server
    pending_ops: int = 0
    pending_bytes: int = 0
    salvage_sets: int = 0
    problem: str | None = None
    has_joined: bool = False
    has_local_only: bool = False  # other than bytecode

    @property
    def needs_attention(self) -> bool:
        return bool(self.pending_ops or self.salvage_sets or self.problem or self.has_local_only)

    def command(self, point: Path | None = None) -> str:
        """What mounts it: on `point`, or else where it was, unless another mount is there now."""
        if point is None:
            taken = {mounted.point for mounted in mount_table.mounts() if mounted.state != self.state}
            is_free = self.point and self.point not in taken
            point = self.point if is_free else Path.home() / f"roamfs-{self.state.name}"
        if self.data or default_paths.is_state_of_server(self.state):
            return command_line("up", point, "--data", self.data or "DATA", "--state", self.state)
        return command_line("mount", point, "--state", self.state)

    def summary(self) -> str:
        where = f"last mounted on {self.point}" if self.point else "last mount point unknown"
        return f"{self.state} ({where})"

    def unsent(self) -> str:
        return f"{count(self.pending_ops, 'unsent change')} ({show_size(self.pending_bytes)})"

    def sentence(self) -> str:
        if not self.has_joined and self.problem:
            return f"{self.summary() if self.point else self.state} {self.problem}"
        facts = []
        if self.pending_ops:
            facts.append(f"holds {self.unsent()}")
        if self.has_local_only:
            facts.append("holds the only copy of local-only files")
        if self.problem:
            facts.append(self.problem)
        steps = [f"mount it with `{self.command()}`"] if facts else []
        if self.salvage_sets:
            facts.append("holds work that was set aside")
            steps.append(f"list what was set aside with `{command_line('salvage', self.state)}`")
        return f"no mount uses {self.summary()}, which {' and '.join(facts)}; {', and '.join(steps)}"

    def as_json(self) -> dict[str, object]:
        fields = {name: str(value) if isinstance(value, Path) else value for name, value in self._asdict().items()}
        del fields["has_joined"]
        return fields | {"command": self.command() if self.has_joined else None}


def needing_attention(own: Path | None = None, dead: Mounted | None = None) -> list[UnusedState]:
    return find_all(own, dead, with_clean=False)


def find_all(own: Path | None = None, dead: Mounted | None = None, *, with_clean: bool = True) -> list[UnusedState]:
    """Those that have joined a volume, or cannot be read. `own` is left out.

    `dead` is a mount that may have left no record. The kernel's other mounts are not looked at: they may be anyone's.
    """
    records, failures = mount_records.read_all()
    folders: dict[Path, MountRecord | None] = {record.state: record for record in records}
    if dead:
        folders.setdefault(dead.state, MountRecord(dead.state, dead.point))
    try:
        for state in default_paths.default_states():
            folders.setdefault(state, None)
    except OSError as error:
        failures = {Path(error.filename or "."): describe(error)}
    found = [UnusedState(path, problem=_unreadable(cause)) for path, cause in failures.items()]
    for state, last in folders.items():
        unused = None if state == own else inspect(state, last, with_clean=with_clean)
        if unused:
            found.append(unused)
    return found


def inspect(state: Path, record: MountRecord | None, *, with_clean: bool = True) -> UnusedState | None:
    """In a thread that can be left behind, since the folder may be on a disk that hangs."""

    def work() -> None:
        try:
            outcome[0] = _inspect(known, record, with_clean=with_clean)
        except OSError as error:
            outcome[0] = known._replace(problem=_unreadable(describe(error)))
        except Exception as error:  # a fault in looking at another folder must not stop this command
            outcome[0] = known._replace(problem=_unreadable(f"{type(error).__name__}: {error}"))

    known = UnusedState(state, record.point, record.data) if record else UnusedState(state)
    too_slow = known._replace(problem=_unreadable(f"it takes over {_READ_TIMEOUT_S} s"))
    outcome: list[UnusedState | None] = [too_slow]
    thread = threading.Thread(target=work, name="state inspection", daemon=True)
    thread.start()
    thread.join(_READ_TIMEOUT_S)
    return outcome[0]


def _unreadable(cause: str) -> str:
    return f"is unreadable ({cause}), so unsent work may be overlooked; see to that"


def _inspect(known: UnusedState, record: MountRecord | None, *, with_clean: bool) -> UnusedState | None:
    state = known.state
    if not files.is_folder(state):
        if record and record.may_hold_unsent:
            return known._replace(
                problem="may hold unsent changes and cannot be found; if it has moved, mount it with --state, "
                f"and if it is gone for good, delete {default_paths.record_of_state(state)}"
            )
        return None
    if is_in_use(state):
        return None
    names = files.names_in(state)
    if "bridge" in names or ("journal" not in names and "salvage" not in names):
        return None

    from roamfs.storage.cache import state_folder  # late, since most users have no such folder
    from roamfs.storage.io import folders
    from roamfs.storage.journal.items import Draft, Entry
    from roamfs.storage.journal.reading import JournalReading

    folders.has_format(state, "laptop state", state_folder.FORMAT)  # a later release's journal would be misread
    journal = JournalReading(state / "journal")
    for _ in journal.items():
        pass
    if journal.failures:
        raise journal.failures[0]
    holders: list[Entry | Draft] = [*journal.entries.values(), *journal.drafts.values()]
    unused = known._replace(
        pending_ops=len(holders),
        pending_bytes=sum(holder.data_bytes for holder in holders),
        salvage_sets=len(salvage_folder.sets_in(state)),
        problem="has a damaged journal" if journal.damaged_bytes else None,
        has_joined=True,
        has_local_only=files.exists(state / "local" / state_folder.HAS_LOCAL_WORK),
    )
    if not (with_clean or unused.needs_attention):
        return None
    return unused._replace(point=known.point or _point_in_log(state), data=known.data or _data_of(state))


def _point_in_log(state: Path) -> Path | None:
    """A folder from before there were records has only this to go by, and only if it was mounted in the background."""
    for name in ("roamfs.log", "roamfs.log.1"):
        with contextlib.suppress(OSError, ValueError), (state / name).open("rb") as log:
            log.seek(max(os.fstat(log.fileno()).st_size - _LOG_TAIL_BYTES, 0))
            matches = _POINT_IN_LOG.findall(os.fsdecode(log.read(_LOG_TAIL_BYTES)))
            if matches:
                readable, quoted = matches[-1]
                return Path(readable or json.loads(quoted))
    return None


def _data_of(state: Path) -> Path | None:
    """The state folder of `roamfs up` is named after its server's certificate."""
    if not default_paths.is_state_of_server(state):
        return None
    from roamfs.actors.server.auth.identity import read_identity
    from roamfs.storage.volume.data_folder import DataFolder

    for data in default_paths.default_data_folders():
        with contextlib.suppress(OSError):  # the command that is suggested then has a placeholder
            if default_paths.state_of_server(read_identity(DataFolder(data)).fingerprint) == state:
                return data
    return None
