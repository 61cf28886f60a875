"""What a running mount or bridge answers. Most are also what `--json` prints, field for field.

They repeat the Python API's results, with paths as text, so that a command need not import the client. A process
that has run since before an upgrade leaves out the fields added since, so a new field needs a default.
"""

from typing import Literal

from msgspec import Struct


class Queued(Struct, frozen=True):
    ops: int
    bytes: int


class Transfer(Struct, frozen=True):
    path: str
    priority: str
    done_bytes: int
    size_bytes: int
    left_s: float | None


class PrefetchSource(Struct, frozen=True):
    right: int
    wrong: int
    backed_off: bool
    used_bytes: int
    wasted_bytes: int


class PrefetchStats(Struct, frozen=True):
    hits: int
    late_hits: int
    misses: int
    used_bytes: int
    waiting_bytes: int
    wasted_bytes: int
    saved_s: float
    sources: dict[str, PrefetchSource]


class Device(Struct, frozen=True):
    name: str
    state: str
    reads: int
    read_bytes: int
    modelled_joules: float | None
    profile: str | None
    encrypted: bool
    used_bytes: int | None
    size_bytes: int | None
    pinned_bytes: int
    pinned_missing_bytes: int
    problem: str | None


class MountStatus(Struct, frozen=True, kw_only=True):
    """The fields of the client's `Status`. They are repeated so that a command need not import the client."""

    notices: list[str] = []
    phase: Literal["connected", "disconnected", "reintegrating"]
    pending_ops: int
    pending_bytes: int
    conflicts: int
    cache_bytes: int
    cache_limit_bytes: int
    pinned_bytes: int
    pinned_missing_bytes: int
    sent_bytes: int
    invalidations_sent: int
    pulls_served: int
    files_being_written: int
    name: str
    server: str
    volume: str
    read_only: bool
    problem: str | None
    round_trip_s: float | None
    upload_bytes_per_s: int | None
    download_bytes_per_s: int | None
    queue: dict[str, Queued]  # by priority
    transfers: list[Transfer]
    policy: dict[str, str]
    prefetch: PrefetchStats
    devices: list[Device]
    on_battery: bool
    at_ns: int | None = None
    local_files: int = 0
    local_bytes: int = 0
    conflict_folder: str | None = None

    @property
    def warnings(self) -> list[str]:
        """The problem and then the notices, each once."""
        return list(dict.fromkeys(filter(None, [self.problem, *self.notices])))


class FinalStatus(MountStatus, frozen=True, kw_only=True):
    failure: str | None = None  # why what is left could not be saved


class PathInfo(Struct, frozen=True):
    path: str
    available_offline: bool
    on_server: bool
    pinned: bool
    files: int
    files_offline: int
    size_bytes: int
    locked_by: str | None = None
    local_only: bool = False
    local_files: int = 0


class IgnorePattern(Struct, frozen=True):
    file: str
    pattern: str


class LocalName(Struct, frozen=True):
    path: str
    files: int
    size_bytes: int
    remark: str | None


class Ignored(Struct, frozen=True):
    patterns: list[IgnorePattern]
    local_only: list[LocalName]


class Unsent(Struct, frozen=True):
    being_written: list[str]  # open files with unsent changes


class ListedConflict(Struct, frozen=True):
    kind: str
    path: str
    copy: str | None
    reason: str
    laptop: str
    wanted: str | None
    mine: bool
    time_ns: int
    first_laptop: str | None = None


class ListedChange(Struct, frozen=True):
    path: str
    action: str
    laptop: str
    time_ns: int
    kind: str
    old_path: str | None


class Pinned(Struct, frozen=True):
    path: str
    exists: bool
    files: int
    size_bytes: int
    missing_bytes: int
    complete: bool


class Evicted(Struct, frozen=True):
    freed_bytes: int
    files_kept: int


class ListedVersion(Struct, frozen=True):
    path: str
    version: int | None
    state: str
    kind: str
    size: int
    mtime_ns: int
    laptop: str
    time_ns: int


class RestoredPath(Struct, frozen=True):
    path: str
    action: str


class Restored(Struct, frozen=True):
    changes: list[RestoredPath]
    undo_ns: int | None
    late_paths: int
    late_ns: int | None


class Detached(Struct, frozen=True):
    pins_complete: bool
    unsent_ops: int
    problem: str | None


class Recorded(Struct, frozen=True):
    lines: list[str]  # of a trace
    dropped: int


class Unbridged(Struct, frozen=True):
    path: str
    reason: str


class BridgeStats(Struct, frozen=True, kw_only=True):
    problem: str | None
    merged_afresh: str | None = None
    files: int
    conflicts: int
    scan_s: float
    done: dict[str, dict[str, int]]
    skipped_count: int
    waiting_count: int
    skipped: list[Unbridged]
    waiting: list[Unbridged]
