"""The commands about a running mount as a whole."""

import contextlib
import os
import select
import sys
import time
from pathlib import Path
from typing import Any

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control import ANSWER_TIMEOUT_S, Control, find, locate
from roamfs.ops.output import command_line, count, json_result, remark, result
from roamfs.ops.progress import watching
from roamfs.ops.status_text import describe_pending, describe_status
from roamfs.storage.errors import Invalid, Unreachable
from roamfs.storage.sizes import show_size

_WATCH_S = 1
_EXIT_TIMEOUT_S = 60
_NAMES_SHOWN = 5


def status(path: Path, *, as_json: bool, watch: bool) -> None:
    mounted, inside = locate(path)
    ending = contextlib.suppress(KeyboardInterrupt) if watch else contextlib.nullcontext()
    with Control(mounted) as control, ending:
        while True:
            figures = control.ask("status") | ({} if inside == "." else control.ask("path_status", None, path=inside))
            if watch and not as_json and sys.stdout.isatty():
                sys.stdout.write("\x1b[H\x1b[2J")
            if as_json:
                json_result(figures)
            else:
                result(*describe_status(figures, mounted.state))
            if not watch:
                return
            time.sleep(_WATCH_S)


def sync(path: Path, timeout_s: float | None) -> None:
    mounted = find(path)
    with Control(mounted) as control:
        with _progress(mounted):
            wait_s = None if timeout_s is None else timeout_s + 6 * ANSWER_TIMEOUT_S
            open_files = control.ask("sync", wait_s, timeout_s=timeout_s)["being_written"]
        figures = control.ask("status")
    conflict_count = figures["conflicts"]
    if figures["pinned_missing_bytes"] and figures["problem"]:
        remark(f"Not all that is pinned is here: {figures['problem']}.")
    if open_files:
        names = ", ".join(open_files[:_NAMES_SHOWN]) + (", ..." if len(open_files) > _NAMES_SHOWN else "")
        remark(f"Still open for writing, and sent when closed or fsynced: {names}")
    if conflict_count:
        remark(f"{count(conflict_count, 'conflict')}; see `{command_line('conflicts', mounted.point)}`.")


def unmount(path: Path, timeout_s: float | None) -> None:
    mounted = find(path)
    if mounted.point != mount_table.resolve(path):
        raise Invalid(f"{path} is inside a mount; to unmount that, name {mounted.point}")
    os.chdir("/")
    try:
        control = Control(mounted)
    except Unreachable:
        mount_table.detach(mounted.point, lazily=True)
        remark(f"Cleared the dead mount on {mounted.point}; any unsent changes go when it is next mounted.")
        return
    with control:
        figures = control.ask("status")
        if figures["pending_ops"]:
            with _progress(mounted):
                control.ask("drain", None, timeout_s=timeout_s)
        control.tell("last_status")
        mount_table.detach(mounted.point)
        figures = control.hear(_EXIT_TIMEOUT_S)
        _await_exit(control.pid)
    if figures["pending_ops"]:
        remark(f"Unmounted. Left for the next mount: {describe_pending(figures)}, kept in {mounted.state}.")
    else:
        remark("Unmounted. Everything is on the server.")


def _await_exit(pid: int) -> None:
    """So that the state folder, and an embedded server's port, are free when this command returns."""
    with contextlib.suppress(OSError):  # it has gone already
        process = os.pidfd_open(pid)
        select.select([process], [], [], _EXIT_TIMEOUT_S)
        os.close(process)


def _progress(mounted: Mounted) -> contextlib.AbstractContextManager[None]:
    sent_before: list[int] = []

    def describe(figures: dict[str, Any]) -> str:
        sent_before[:] = sent_before or [figures["sent_bytes"]]
        pins = f", {show_size(missing)} of pins to fetch" if (missing := figures["pinned_missing_bytes"]) else ""
        return f"{describe_pending(figures)} waiting, {show_size(figures['sent_bytes'] - sent_before[0])} sent{pins}"

    return watching(mounted, describe)
