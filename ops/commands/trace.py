"""`roamfs trace record` and `roamfs trace import`."""

import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from roamfs.ops.commands import user_command
from roamfs.ops.control.mount_client import Control, locate
from roamfs.ops.daemons.signals import stop_signals
from roamfs.ops.messages import requests
from roamfs.ops.terminal.output import command_line, count, remark
from roamfs.storage.access.traces import HEADER, MOST_STEPS, write_trace
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.io import durable, files

_POLL_S = 0.2
_LAST_CLOSE_S = 0.1


def record(point: Path, file: Path, command: Sequence[str]) -> None:
    mounted, _ = locate(point)
    if file.is_relative_to(mounted.point):
        raise Invalid(f"{file} is inside the mount, and would record itself; keep it somewhere else")
    _expect_replaceable(file)
    stopping = threading.Event()
    steps = 0
    for number in stop_signals():
        signal.signal(number, lambda *_: stopping.set())
    failure = None
    with Control(mounted) as control, durable.replacing(file, 0o600) as output:
        control.ask(requests.Record())
        output.write(HEADER.encode())
        child = user_command.start(command) if command else None
        if not child:
            remark(f"Recording {mounted.point}. Stop with Ctrl-C.")
        is_over = False
        while not is_over and steps < MOST_STEPS:
            is_over = stopping.is_set() or (child is not None and child.poll() is not None)
            time.sleep(_LAST_CLOSE_S if is_over else _POLL_S)  # the kernel reports a last close after it has returned
            try:
                answer = control.ask(requests.Record())
            except RoamfsError as error:
                if not steps:
                    raise
                failure = error  # the steps so far are worth keeping
                break
            lines = answer.lines[: MOST_STEPS - steps]
            output.writelines(line.encode() for line in lines)
            steps += len(lines)
        if child and stopping.is_set():
            child.terminate()
        if not steps:
            raise RoamfsError(
                f"nothing used a file in {mounted.point} meanwhile, so there is no trace; work in it while recording"
            )
    if failure:
        raise failure
    status = child.wait() if child else 0
    remark(f"Recorded {count(steps, 'step')}. Replay them with: {command_line('experiment', 'run', file)}")
    if answer.dropped or not is_over:
        raise RoamfsError("there were more steps than could be kept, so the trace is not whole; record less")
    if status and not stopping.is_set():
        raise RoamfsError(f"the command failed, with status {status}; the trace is of what it did until then")


def import_strace(strace: Path, file: Path, under: Path, start: Path) -> None:
    from roamfs.experiments.workloads.strace import read_strace

    _expect_replaceable(file)
    steps, warnings = read_strace(strace, under, start)
    write_trace(file, steps)
    remark(*warnings)
    remark(f"Wrote {count(len(steps), 'step')}. Replay them with: {command_line('experiment', 'run', file)}")


def _expect_replaceable(file: Path) -> None:
    """Two names on a command line are easily swapped."""
    if not files.is_folder(file.parent):
        raise Invalid(f"{file.parent} is not a folder; make it, or keep the trace somewhere else")
    if files.exists(file) and not files.is_file(file):
        raise Invalid(f"{file} is not an ordinary file; name one")
    if files.is_file(file):
        with file.open("rb") as old:
            if not b"roamfs trace".startswith(old.read(12)):
                raise Invalid(f"{file} exists, and is not a trace; name a new file")
