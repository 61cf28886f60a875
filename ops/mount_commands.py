"""The commands that speak to a running mount."""

import contextlib
import json
import os
import select
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control import ANSWER_TIMEOUT_S, Control, find
from roamfs.ops.output import count, remark, result
from roamfs.ops.sizes import show_size
from roamfs.storage.errors import Invalid, Unreachable

_WATCH_S = 1
_EXIT_TIMEOUT_S = 60
_NAMES_SHOWN = 5


def status(path: Path, *, as_json: bool, watch: bool) -> None:
    mounted = find(path)
    with Control(mounted) as control:
        while True:
            figures = control.ask("status")
            if watch and not as_json and sys.stdout.isatty():
                sys.stdout.write("\x1b[H\x1b[2J")
            result(json.dumps(figures) if as_json else _describe(mounted, figures))
            if not watch:
                return
            time.sleep(_WATCH_S)


def sync(path: Path, timeout_s: float | None) -> None:
    mounted = find(path)
    with Control(mounted) as control:
        with _progress(mounted):
            wait_s = None if timeout_s is None else timeout_s + 6 * ANSWER_TIMEOUT_S
            open_files = control.ask("sync", wait_s, timeout_s=timeout_s)["being_written"]
        conflict_count = control.ask("status")["conflicts"]
    if open_files:
        names = ", ".join(open_files[:_NAMES_SHOWN]) + (", ..." if len(open_files) > _NAMES_SHOWN else "")
        remark(f"Still open for writing, and sent when closed or fsynced: {names}")
    if conflict_count:
        remark(f"{count(conflict_count, 'conflict')}; see `roamfs conflicts {mounted.point}`.")


def conflicts(path: Path, *, as_json: bool, clear: bool) -> None:
    with Control(find(path)) as control:
        found = control.ask("conflicts", clear=clear)
    if as_json:
        result(json.dumps(found))
        return
    for conflict in found:
        kept = f"yours is kept as {conflict['copy']}" if conflict["copy"] else "yours was not applied"
        result(f"{conflict['path']}: {conflict['kind']}: {conflict['reason']}; {kept}")
    if not found:
        remark("No conflicts.")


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
        remark(f"Unmounted. Left for the next mount: {_pending(figures)}, kept in {mounted.state}.")
    else:
        remark("Unmounted. Everything is on the server.")


def _await_exit(pid: int) -> None:
    """So that the state folder, and an embedded server's port, are free when this command returns."""
    with contextlib.suppress(OSError):  # it has gone already
        process = os.pidfd_open(pid)
        select.select([process], [], [], _EXIT_TIMEOUT_S)
        os.close(process)


def _describe(mounted: Mounted, figures: dict[str, Any]) -> str:
    access = ", read-only" if figures["read_only"] else ""
    rows = {
        "phase": figures["phase"],
        "volume": f"{figures['volume']} on {figures['server']}, as {figures['name']}{access}",
        "pending": _pending(figures) if figures["pending_ops"] else "nothing",
        "writing": figures["files_being_written"] and count(figures["files_being_written"], "open file"),
        "conflicts": str(figures["conflicts"]),
        "cache": f"{show_size(figures['cache_bytes'])} of {show_size(figures['cache_limit_bytes'])}",
        "state": mounted.state,
        "problem": figures["problem"],
    }
    return "\n".join(f"{name:<10} {value}" for name, value in rows.items() if value)


def _pending(figures: dict[str, Any]) -> str:
    return f"{count(figures['pending_ops'], 'change')} ({show_size(figures['pending_bytes'])})"


@contextlib.contextmanager
def _progress(mounted: Mounted) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live

    with Control(mounted) as control:
        sent_before_bytes = control.ask("status")["sent_bytes"]

        def line() -> str:
            try:
                figures = control.ask("status")
            except OSError:
                return ""
            sent = show_size(figures["sent_bytes"] - sent_before_bytes)
            return f"{figures['phase']}: {_pending(figures)} waiting, {sent} sent"

        with Live(console=Console(stderr=True), get_renderable=line, transient=True, refresh_per_second=2):
            yield
