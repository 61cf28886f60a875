"""A mount's status, in words: whether the user's work is safe, what is waiting, and what needs them."""

from collections.abc import Sequence
from pathlib import Path

from roamfs.ops.messages.replies import Device, MountStatus, PathInfo, PrefetchStats, Transfer
from roamfs.ops.terminal.output import command_line, count
from roamfs.storage.sizes import show_size
from roamfs.storage.times import show_time

_BAR_WIDTH = 20
_NAMES_SHOWN = 5
Row = tuple[str, str]  # a label and its text; a row with no text is left out


def describe_mount(stats: MountStatus, point: Path, elsewhere: Sequence[str]) -> list[str]:
    """`elsewhere` has a sentence for each state folder that no mount uses and that needs attention."""
    rows = [
        ("Your work", _safety(stats, elsewhere)),
        *_waiting_rows(stats, point),
        ("Local-only", _local_only(stats, point)),
        ("Server", _connection(stats)),
        *_attention_rows(stats, point, elsewhere),
    ]
    return _lines(rows)


def describe_path(found: PathInfo, stats: MountStatus, point: Path, elsewhere: Sequence[str]) -> list[str]:
    safety = "It is on the server." if found.on_server else "The server does not have its latest changes yet."
    if found.local_only:
        safety = "It is local-only: it stays on this laptop, and has no other copy."
    elif found.local_files:
        safety += f" It holds {count(found.local_files, 'local-only file')}, with no other copy."
    rows = [
        ("Path", found.path),
        ("Your work", safety),
        ("Offline", _availability(found)),
        ("Pinned", "Yes." if found.pinned else "No."),
        ("Locked", _lock(found, stats)),
        ("Server", _connection(stats)),
        *_attention_rows(stats, point, elsewhere),
    ]
    return _lines(rows)


def describe_details(stats: MountStatus, state: Path) -> list[str]:
    """What `--verbose` adds."""
    rows = [("phase", stats.phase), ("link", _link(stats))]
    for priority, queued in stats.queue.items():
        rows.append(("queue", f"{priority:<10}  {count(queued.ops, 'change')} ({show_size(queued.bytes)})"))
    rows.append(("cache", f"{show_size(stats.cache_bytes)} of {show_size(stats.cache_limit_bytes)}"))
    if stats.pinned_bytes:
        rows.append(("pinned", show_size(stats.pinned_bytes)))
    has_devices = bool(_attached_devices(stats))
    rows += [("reads", _reads(device)) for device in stats.devices if device.reads or has_devices]
    rows.append(("prefetch", _prefetch(stats.prefetch)))
    rows.append(("policy", ", ".join(f"{name} {value}" for name, value in stats.policy.items())))
    rows.append(("state", str(state)))
    return _lines(rows)


def describe_pending(stats: MountStatus) -> str:
    return f"{count(stats.pending_ops, 'change')} ({show_size(stats.pending_bytes)})"


def describe_local(stats: MountStatus) -> str:
    return f"{count(stats.local_files, 'local-only file')} ({show_size(stats.local_bytes)})"


def suggest_ignoring(folder: Path) -> str:
    return f"if programs generate it, let each laptop keep its own with `{command_line('ignore', folder)}`"


def some_names(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")


def _lines(rows: Sequence[Row]) -> list[str]:
    return [f"{label:<10} {text}" for label, text in rows if text]


def _safety(stats: MountStatus, elsewhere: Sequence[str]) -> str:
    if stats.at_ns is not None:
        return f"None is here: this is the volume as it was at {show_time(stats.at_ns)}, read-only."
    if stats.pending_ops:
        return "Some of it is only on this laptop, which keeps it until the server has it."
    if stats.files_being_written:
        return "All that has been closed is on the server."
    if stats.phase == "disconnected" or stats.warnings or elsewhere:  # some may be lost, or set aside
        return "Nothing here is waiting to be sent."
    return "All that is shared is on the server." if stats.local_files else "All of it is on the server."


def _local_only(stats: MountStatus, point: Path) -> str:
    if not stats.local_files:
        return ""
    files = f"{count(stats.local_files, 'file')} ({show_size(stats.local_bytes)})"
    return f"{files} on this laptop, with no other copy; see `{command_line('ignore', point, '--list')}`."


def _waiting_rows(stats: MountStatus, point: Path) -> list[Row]:
    rows = []
    is_only_open_files = stats.files_being_written >= stats.pending_ops and not stats.queue
    if stats.pending_ops and not is_only_open_files:  # `sync` does not wait for those
        if stats.phase == "disconnected":
            next_step = "Sending starts by itself when the server is back."
        else:
            next_step = f"To wait until that is done, run `{command_line('sync', point)}`."
        rows.append(("Waiting", f"{describe_pending(stats)} to send. {next_step}"))
    if stats.files_being_written:
        rows.append(("Waiting", f"{count(stats.files_being_written, 'open file')} to send, once closed at the latest."))
    if stats.pinned_missing_bytes:
        missing = show_size(stats.pinned_missing_bytes)
        rows.append(("Waiting", f"{missing} of pinned files to fetch; see `{command_line('pins', point)}`."))
    return rows + [("Sending", _transfer(transfer)) for transfer in stats.transfers]


def _connection(stats: MountStatus) -> str:
    access = ", read-only" if stats.read_only else ""
    server = f"{stats.server} (volume {stats.volume}, as {stats.name}{access})"
    if stats.phase == "disconnected":
        return f"Not connected to {server}."
    if stats.phase == "reintegrating":
        return f"Connected to {server}, and catching up."
    return f"Connected to {server}."


def _attention_rows(stats: MountStatus, point: Path, elsewhere: Sequence[str]) -> list[Row]:
    rows = []
    needs = stats.warnings
    if stats.phase == "disconnected" and stats.problem and stats.problem not in stats.notices:
        rows.append(("Problem", _sentence(needs.pop(0))))  # mostly just that the laptop is offline
    if stats.conflicts:
        needs.append(f"{count(stats.conflicts, 'conflict')}; see `{command_line('conflicts', point)}`")
    if stats.conflict_folder:
        needs.append(f"many are in {stats.conflict_folder}; {suggest_ignoring(point / stats.conflict_folder)}")
    for device in _attached_devices(stats):
        if device.problem or device.state not in ("ready", "asleep"):
            problem = device.problem or f"it is {device.state}"
            needs.append(f"the device {device.name}: {problem}; see `{command_line('device', 'list', point)}`")
    rows += [("Needs you", _sentence(need)) for need in (*needs, *elsewhere)]
    return rows or [("Needs you", "Nothing.")]


def _sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:]}."


def _attached_devices(stats: MountStatus) -> list[Device]:
    """The laptop's own disk and the server are listed as devices too, but not by a path."""
    return [device for device in stats.devices if device.name.startswith("/")]


def _lock(found: PathInfo, stats: MountStatus) -> str:
    if found.locked_by is None:
        return ""
    return f"By {found.locked_by}, which is this laptop." if found.locked_by == stats.name else f"By {found.locked_by}."


def _availability(found: PathInfo) -> str:
    if found.available_offline:
        return "Available."
    if found.files_offline:
        return f"Partly available: {found.files_offline:,} of the {count(found.files, 'file')} known here."
    return "Not available."


def _reads(device: Device) -> str:
    text = f"{device.name}: {device.reads:,} ({show_size(device.read_bytes)})"
    if device.modelled_joules is not None:
        text += f", {device.modelled_joules:,.1f} J (modelled)"
    if device.state != "ready":
        text += f"; {device.state}"
    if device.problem:
        text += f": {device.problem}"
    return text


def _prefetch(stats: PrefetchStats) -> str:
    if not (stats.hits or stats.waiting_bytes or stats.wasted_bytes):
        return ""
    text = (
        f"{count(stats.hits, 'hit')}, {count(stats.misses, 'miss', 'misses')}, about {stats.saved_s:.1f} s saved; "
        f"{show_size(stats.used_bytes)} used, {show_size(stats.waiting_bytes)} not yet, "
        f"{show_size(stats.wasted_bytes)} wasted"
    )
    backed_off = [name for name, source in stats.sources.items() if source.backed_off]
    if backed_off:
        text += f"; backed off from {', '.join(backed_off)}"
    return text


def _link(stats: MountStatus) -> str:
    parts = []
    if stats.round_trip_s is not None:
        parts.append(f"{1000 * stats.round_trip_s:.0f} ms round trip")
    if stats.upload_bytes_per_s:
        parts.append(f"{show_size(stats.upload_bytes_per_s)}/s up")
    if stats.download_bytes_per_s:
        parts.append(f"{show_size(stats.download_bytes_per_s)}/s down")
    return ", ".join(parts)


def _transfer(transfer: Transfer) -> str:
    share = transfer.done_bytes / max(transfer.size_bytes, 1)
    bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
    left = ""
    if transfer.left_s is not None:
        minutes, seconds = divmod(int(transfer.left_s), 60)
        left = f", {minutes}:{seconds:02} left"
    return f"[{bar}] {share:4.0%} of {show_size(transfer.size_bytes)}{left}  {transfer.path}"
