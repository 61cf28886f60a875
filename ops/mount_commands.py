"""The commands that speak to a running mount."""

import contextlib
import json
import os
import select
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control import ANSWER_TIMEOUT_S, Control, find
from roamfs.ops.output import count, remark, result
from roamfs.ops.sizes import show_size
from roamfs.ops.status_text import describe_pending, describe_status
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
            result(json.dumps(figures) if as_json else describe_status(figures, mounted.state))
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
        kept = f"kept as {conflict['copy']}" if conflict["copy"] else "yours was not applied"
        result(f"{conflict['path']}: {conflict['kind']}: {conflict['reason']}; {kept}")
    if not found:
        remark("No conflicts.")


def share(paths: Sequence[Path], shared: bool | None) -> None:
    for path in paths:
        find(path)
        real = Path(os.path.realpath(path, strict=True))
        mounted = find(real)
        with Control(mounted) as control:
            control.ask("share", 6 * ANSWER_TIMEOUT_S, path=str(real.relative_to(mounted.point)), shared=shared)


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
            return f"{figures['phase']}: {describe_pending(figures)} waiting, {sent} sent"

        with Live(console=Console(stderr=True), get_renderable=line, transient=True, refresh_per_second=2):
            yield
