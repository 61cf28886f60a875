"""The commands about paths inside a running mount: conflicts, changes, pins, local-only names and history."""

import contextlib
import datetime
import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.ops.control.mount_client import Control, find, locate, locate_all
from roamfs.ops.control.watching import watching
from roamfs.ops.daemons import signals
from roamfs.ops.messages import replies, requests
from roamfs.ops.terminal.output import command_line, count, json_result, remark, result, table
from roamfs.ops.terminal.status_text import describe_pending, suggest_ignoring
from roamfs.storage.errors import Invalid, Unreachable
from roamfs.storage.local.editing import COMMON
from roamfs.storage.local.suggestion import folder_to_ignore
from roamfs.storage.sizes import show_size
from roamfs.storage.times import show_time

_RESOLVED = {"mine": "Kept yours", "theirs": "Kept theirs", "both": "Kept both", "merge": "Merged"}
_REMARKS = {
    "unmatched": "no pattern matches it now",
    "hides": "hides a shared name",
    "stands in": "removed by another laptop",
}


def conflicts(path: Path, *, as_json: bool, clear: bool) -> None:
    with Control(find(path)) as control:
        found = control.ask(requests.ListConflicts(clear))
    if as_json:
        json_result(found)
        return
    for conflict in found:
        whose = "yours" if conflict.mine else f"{conflict.laptop}'s"
        kept = f"; {whose} is kept as {conflict.copy}" if conflict.copy else ""
        wanted = f" (to {conflict.wanted})" if conflict.wanted else ""
        result(f"{conflict.path}: {conflict.kind}: {conflict.reason}{wanted}{kept}")
    if not found:
        remark("No conflicts.")
    elif not clear:
        if any(conflict.kind != "lost" for conflict in found):
            remark("End each with: roamfs resolve PATH --keep mine|theirs|both|merge")
        if any(conflict.kind == "lost" for conflict in found):
            remark("Take a lost version off this list with: roamfs resolve PATH --keep both")
        if folder := folder_to_ignore([os.fsencode(conflict.path) for conflict in found]):
            remark(f"Many are in one folder: {suggest_ignoring(find(path).point / os.fsdecode(folder))}.")


def resolve(paths: Sequence[Path], keep: requests.Keep) -> None:
    for path in paths:
        _ask(path, lambda inside: requests.Resolve(inside, keep), follow=False)
        remark(f"{_RESOLVED[keep]}: {path}")


def log(path: Path, since_ns: int | None, limit: int, *, as_json: bool) -> None:
    found = _ask(path, lambda inside: requests.ListChanges(inside, since_ns, limit))
    if as_json:
        json_result(found)
    elif found:
        table([_change_row(change) for change in found])
    else:
        remark("No changes.")
    if len(found) == limit:
        remark(f"Stopped at the newest {limit:,}; there may be more.")


def watch(path: Path, *, as_json: bool) -> None:
    mounted, inside = locate(path)
    os.chdir("/")  # so that it does not keep the mount busy
    signals.interrupt_on_stop()
    with contextlib.suppress(KeyboardInterrupt), Control(mounted) as control:
        control.ask(requests.StartWatch(inside))
        is_away = control.ask(requests.GetStatus()).phase == "disconnected"
        remark(f"Watching {path}." + " The server is away, so changes appear once it is back." * is_away)
        while True:
            try:
                changes = control.ask(requests.AwaitChanges())
            except Unreachable:
                raise Unreachable(f"the mount on {mounted.point} has ended; mount it, and watch again") from None
            for change in changes:
                if as_json:
                    json_result(change)
                else:
                    result("  ".join(_change_row(change)))


def _change_row(change: replies.ListedChange) -> tuple[str, ...]:
    arrived = datetime.datetime.fromtimestamp(change.time_ns // 10**9).astimezone()
    ending = "/" if change.kind == "folder" else ""
    what = change.path + ending
    if change.action == "renamed":
        what = f"{change.old_path}{ending} -> {what}"
    return f"{arrived:%Y-%m-%d %H:%M:%S}", change.laptop, change.action, what


def share(paths: Sequence[Path], shared: bool | None) -> None:
    for path in paths:
        _ask(path, lambda inside: requests.Share(inside, shared))


def pin(paths: Sequence[Path], device: Path | None, *, wait: bool) -> None:
    def left(stats: replies.MountStatus) -> str:
        missing_bytes = {one.name: one.pinned_missing_bytes for one in stats.devices}
        return f"{show_size(missing_bytes.get(str(device), stats.pinned_missing_bytes))} to fetch"

    for path in paths:
        with watching(find(path), left):
            pinned = _ask(path, lambda inside: requests.Pin(inside, wait, _name_of(device)))
        later = "" if pinned.complete else " The rest is fetched in the background, while the server is in reach."
        remark(f"Pinned {path}: {_pin_state(pinned, device)}.{later}")


def unpin(paths: Sequence[Path], device: Path | None) -> None:
    for path in paths:
        _ask(path, lambda inside: requests.Unpin(inside, _name_of(device)))


def pins(path: Path, device: Path | None, *, as_json: bool) -> None:
    with Control(find(path)) as control:
        found = control.ask(requests.ListPins(_name_of(device)))
    if as_json:
        json_result(found)
    elif found:
        table([(pinned.path or ".", _pin_state(pinned, device)) for pinned in found])
    else:
        remark("Nothing is pinned.")


def ignore(paths: Sequence[Path], *, remove_from_server: bool) -> None:
    for path in paths:
        if _ask(path, lambda inside: requests.Ignore(inside, remove_from_server), follow=False):
            remark(
                f"Ignoring {path}, but what is there already stays shared. To remove that from the server and other "
                f"laptops, and keep it here, run `{command_line('ignore', path, '--remove-from-server')}`."
            )
        else:
            remark(f"{path} is local-only: each laptop keeps its own, with no other copy.")


def unignore(paths: Sequence[Path]) -> None:
    for path in paths:
        shared = _ask(path, requests.Unignore, follow=False)
        remark(f"{path} is shared from now on" + (f", with {count(shared, 'file')} from here." if shared else "."))


def ignore_common(point: Path) -> None:
    with Control(find(point)) as control:
        control.ask(requests.IgnoreCommon())
    remark(f"These are local-only from now on, in every folder: {' '.join(COMMON)}")
    remark("What the server has already stays shared; `roamfs ignore PATH --remove-from-server` removes it.")


def list_ignored(point: Path, *, as_json: bool) -> None:
    with Control(find(point)) as control:
        found = control.ask(requests.ListIgnored())
    if as_json:
        json_result(found)
        return
    table([("pattern", "from"), ("__pycache__/", "built in"), *((one.pattern, one.file) for one in found.patterns)])
    if found.local_only:
        result("")
        rows = [
            (one.path, f"{one.files:,}", show_size(one.size_bytes), _REMARKS.get(one.remark or "", ""))
            for one in found.local_only
        ]
        table([("only on this laptop", "files", "size", ""), *rows])


def evict(paths: Sequence[Path]) -> None:
    for path in paths:
        evicted = _ask(path, requests.Evict)
        kept = f"; kept {count(evicted.files_kept, 'pinned, unsent or local-only file')}" if evicted.files_kept else ""
        remark(f"Freed {show_size(evicted.freed_bytes)} of {path}{kept}.")


def history(path: Path, *, as_json: bool) -> None:
    found = _ask(path, requests.ListVersions, follow=False)
    if as_json:
        json_result(found)
        return
    if not found:
        remark("Nothing has been deleted from it. Name a file to see its versions.")
        return
    table([("version", "saved", "by", "size", "state", "path"), *map(_version_row, found)])


def _version_row(version: replies.ListedVersion) -> tuple[str, ...]:
    saved = datetime.datetime.fromtimestamp(version.time_ns // 10**9).astimezone()
    size = show_size(version.size) if version.kind == "file" else version.kind
    return str(version.version or ""), f"{saved:%Y-%m-%d %H:%M:%S}", version.laptop, size, version.state, version.path


def restore(path: Path, version: int | None, to: Path | None) -> None:
    mounted, _ = locate(path, follow=False)
    other, target = locate(to or path, follow=False)
    if other != mounted:
        raise Invalid(f"{to} is in another mount; restore inside {mounted.point}, and copy from there")
    restored = _ask(path, lambda inside: requests.Restore(inside, version, target), follow=False)
    if not restored:
        remark(f"{to or path} already holds all that it did then.")
    elif restored == 1:
        remark(f"Restored {to or path}.")
    else:
        remark(f"Restored {to or path}: {restored:,} files and folders.")


def restore_at(paths: Sequence[Path], time_ns: int, to: Path | None, *, dry_run: bool) -> None:
    mounted, inside = locate_all([*paths, to] if to else paths, follow=False)
    target = inside.pop() if to else None
    with Control(mounted) as control, watching(mounted, lambda stats: f"restoring, {describe_pending(stats)} to send"):
        restored = control.ask(requests.RestoreAt(inside, time_ns, target, dry_run))
    then = show_time(time_ns)
    actions = Counter(change.action for change in restored.changes)
    summary = ", ".join(f"{number:,} {action}" for action, number in sorted(actions.items()))
    if not restored.changes:
        remark(f"Nothing differs from how it was at {then}.")
    elif dry_run:
        result(*(f"{change.action:<7}  {change.path or '.'}" for change in restored.changes))
        remark(f"Nothing has been changed. Going back to {then} would mean: {summary}.")
    else:
        remark(f"Restored as of {then}: {summary}.")
    if restored.undo_ns:
        remark(f"To undo: {command_line('restore', *paths, '--at', show_time(restored.undo_ns, exactly=True))}")
    if restored.late_ns:
        remark(
            f"Changes to {count(restored.late_paths, 'path')} had been made by then but had not reached the server, so "
            f"they are left out; it had them by {show_time(restored.late_ns + 1000, exactly=True)}."
        )


def _ask(
    path: Path, request_for: Callable[[str], requests.Request[requests.Reply]], *, follow: bool = True
) -> requests.Reply:
    """`request_for` is given the path from the mount's root."""
    mounted, inside = locate(path, follow=follow)
    with Control(mounted) as control:
        return control.ask(request_for(inside))


def _name_of(device: Path | None) -> str | None:
    return str(device) if device else None


def _pin_state(pinned: replies.Pinned, device: Path | None) -> str:
    if not pinned.exists:
        return "nothing has this name now"
    sizes = f"{count(pinned.files, 'file')}, {show_size(pinned.size_bytes)}"
    if pinned.complete:
        return f"{sizes}, all on {device or 'this laptop'}"
    if not pinned.files:
        return "nothing is available offline yet, since its files are not known here"
    if pinned.missing_bytes == pinned.size_bytes:
        return f"{sizes}, none of them available offline in full yet"
    if pinned.missing_bytes:
        return f"{sizes}, {show_size(pinned.missing_bytes)} to fetch"
    return f"{sizes} available offline; it may hold more that is not known here yet"
