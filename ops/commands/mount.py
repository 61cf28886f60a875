"""The commands about a running mount as a whole."""

import contextlib
import itertools
import os
import select
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import asdict

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.kernel import fusermount
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.mount_client import ANSWER_TIMEOUT_S, Control, find, locate
from roamfs.ops.control.watching import watching
from roamfs.ops.messages import replies, requests
from roamfs.ops.terminal.output import command_line, count, json_result, remark, result
from roamfs.ops.terminal.status_text import (
    describe_details,
    describe_local,
    describe_mount,
    describe_path,
    describe_pending,
    some_names,
)
from roamfs.storage.cache import salvage_folder
from roamfs.storage.errors import InUse, Invalid, RoamfsError, TimedOut, Unreachable
from roamfs.storage.io import files
from roamfs.storage.sizes import show_size

if TYPE_CHECKING:
    from roamfs.ops.states.unused_states import UnusedState

_WATCH_S = 1
_CLEAR_SCREEN = "\x1b[H\x1b[2J"
_ROUNDS_PER_SEARCH = 30  # of --watch, since other folders' journals take a while to read
_EXIT_TIMEOUT_S = 60
_DETACH_TRIES = 3  # a lookup that is passing through keeps a mount busy for a moment


def status(path: Path, *, as_json: bool, watch: bool, verbose: bool) -> None:
    with _naming_unused_states(path):
        mounted, inside = locate(path)
    ending = contextlib.suppress(KeyboardInterrupt) if watch else contextlib.nullcontext()
    with Control(mounted) as control, ending:
        for round_number in itertools.count():
            if round_number % _ROUNDS_PER_SEARCH == 0:
                unused = _unused_states(mounted.state)
            stats = control.ask(requests.GetStatus())
            found = None if inside == "." else control.ask(requests.GetPathStatus(inside))
            if as_json:
                _print_json(stats, found, unused)
            else:
                if watch and sys.stdout.isatty():
                    sys.stdout.write(_CLEAR_SCREEN)
                _print_words(mounted, stats, found, unused, verbose=verbose)
            if not watch:
                return
            time.sleep(_WATCH_S)


def _print_json(stats: replies.MountStatus, found: replies.PathInfo | None, unused: "list[UnusedState]") -> None:
    fields = asdict(stats)
    if found:
        fields |= asdict(found)
    json_result(fields | {"unused_states": [one.as_json() for one in unused]})


def _print_words(
    mounted: Mounted,
    stats: replies.MountStatus,
    found: replies.PathInfo | None,
    unused: "list[UnusedState]",
    *,
    verbose: bool,
) -> None:
    elsewhere = [one.sentence() for one in unused]
    if found:
        result(*describe_path(found, stats, mounted.point, elsewhere))
    else:
        result(*describe_mount(stats, mounted.point, elsewhere))
    if verbose:
        result("", *describe_details(stats, mounted.state))


def sync(path: Path, timeout_s: float | None) -> None:
    mounted = find(path)
    with Control(mounted) as control:
        with _progress(mounted):
            wait_s = None if timeout_s is None else timeout_s + 6 * ANSWER_TIMEOUT_S
            open_files = control.ask(requests.Sync(timeout_s), wait_s).being_written
        stats = control.ask(requests.GetStatus())
    warnings = stats.warnings
    if stats.pinned_missing_bytes and stats.problem:
        remark(f"Not all that is pinned is here: {warnings.pop(0)}.")
    if open_files:
        remark(f"Still open for writing, with changes that are not sent yet: {some_names(open_files)}")
    if stats.conflicts:
        remark(f"{count(stats.conflicts, 'conflict')}; see `{command_line('conflicts', mounted.point)}`.")
    warnings += [unused.sentence() for unused in _unused_states(mounted.state)]
    remark(*(f"Warning: {warning}." for warning in warnings))


def warnings_about(mounted: Mounted) -> list[str]:
    with Control(mounted) as control:
        stats = control.ask(requests.GetStatus())
    return stats.warnings + [unused.sentence() for unused in _unused_states(mounted.state)]


def unmount(path: Path, timeout_s: float | None) -> None:
    from roamfs.ops.states import mount_records

    mounted = find(path)
    if mounted.point != mount_table.resolve(path):
        raise Invalid(f"{path} is inside a mount; to unmount that, name {mounted.point}")
    os.chdir("/")
    mount_records.keep_findable(mounted)
    try:
        control = Control(mounted)
    except Unreachable:
        _clear_dead(mounted)
        return
    with control:
        if control.ask(requests.GetStatus()).pending_ops:
            with _progress(mounted):
                control.ask(requests.Drain(timeout_s))
        ending = requests.AwaitEnd()
        control.send(ending)
        _detach(mounted.point, control.pid)
        stats = control.receive(ending, _EXIT_TIMEOUT_S)
        has_exited = _await_exit(control.pid)
    if stats.failure:
        raise RoamfsError(f"unmounted, but {stats.failure}")
    if not has_exited:
        raise TimedOut(f"unmounted, but process {control.pid} still uses {mounted.state}; wait until it has ended")
    has_salvage = bool(salvage_folder.sets_in(mounted.state))
    if stats.at_ns is not None:
        remark("Unmounted.")
    elif stats.pending_ops:
        remark(f"Unmounted. Left for the next mount: {describe_pending(stats)}, kept in {mounted.state}.")
    elif has_salvage:
        remark("Unmounted. Nothing is waiting to be sent.")
    else:
        remark(f"Unmounted. Everything {'that is shared ' * bool(stats.local_files)}is on the server.")
    if stats.local_files:
        remark(f"{mounted.state} holds the only copy of {describe_local(stats)}.")
    if has_salvage:
        remark(f"Some work was set aside, and not sent; see `{command_line('salvage', mounted.state)}`.")


def _detach(point: Path, mount_pid: int) -> None:
    for tries_left in reversed(range(_DETACH_TRIES)):
        try:
            fusermount.detach(point)
            return
        except InUse:
            from roamfs.ops.commands.mount_users import programs_using

            programs = [f"{program.name} (pid {program.pid})" for program in programs_using(point, mount_pid=mount_pid)]
            if programs:
                raise InUse(
                    f"{point} is busy: it is in use by {some_names(programs)}; "
                    "close those programs or have them leave it, then try again"
                ) from None
            if not tries_left:  # they are another user's
                raise


def _clear_dead(mounted: Mounted) -> None:
    from roamfs.ops.states import default_paths, unused_states

    mount_table.clear_dead(mounted)
    if default_paths.is_state_of_view(mounted.state):
        remark(f"Cleared the dead mount on {mounted.point}.")
        return
    if not files.exists(mounted.state):
        raise RoamfsError(
            f"unmounted, but its state folder, {mounted.state}, has gone, with any unsent changes; "
            "if it was moved, mount with --state and its new place"
        )
    unused = unused_states.inspect(mounted.state, None)
    if unused and unused.pending_ops:
        left = f"it has {unused.unsent()}, to go when it is next mounted"
    else:
        left = "any unsent changes go when it is next mounted"
    remark(f"Cleared the dead mount on {mounted.point}; {left}.")


def _unused_states(own: Path | None, dead: Mounted | None = None) -> "list[UnusedState]":
    from roamfs.ops.states import unused_states

    return unused_states.needing_attention(own, dead)


@contextlib.contextmanager
def _naming_unused_states(path: Path) -> Iterator[None]:
    """Whoever asks about a mount that is not there may be looking for their work."""
    try:
        yield
    except (Invalid, Unreachable) as error:
        sentences = [error.message, *(unused.sentence() for unused in _unused_states(None, mount_table.holding(path)))]
        raise RoamfsError("; also, ".join(sentences), error.code) from None


def _await_exit(pid: int) -> bool:
    """So that the state folder, and an embedded server's port, are free when this command returns."""
    try:
        process = os.pidfd_open(pid)
    except OSError:  # it has gone already, or is in another PID namespace
        return True
    try:
        return bool(select.select([process], [], [], _EXIT_TIMEOUT_S)[0])
    finally:
        os.close(process)


def _progress(mounted: Mounted) -> contextlib.AbstractContextManager[None]:
    sent_at_start: int | None = None

    def describe(stats: replies.MountStatus) -> str:
        nonlocal sent_at_start
        if sent_at_start is None:
            sent_at_start = stats.sent_bytes
        text = f"{describe_pending(stats)} waiting, {show_size(stats.sent_bytes - sent_at_start)} sent"
        if stats.pinned_missing_bytes:
            text += f", {show_size(stats.pinned_missing_bytes)} of pins to fetch"
        return text

    return watching(mounted, describe)
