"""`roamfs trace record` and `roamfs trace import`."""

import contextlib
import signal
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from roamfs.ops import user_command
from roamfs.ops.control import Control, locate
from roamfs.ops.output import command_line, count, remark
from roamfs.ops.signals import stop_signals
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.traces import HEADER, MOST_STEPS, write_trace

_POLL_S, _LAST_CLOSE_S = 0.2, 0.1


def record(point: Path, file: Path, command: Sequence[str]) -> None:
    mounted, _ = locate(point)
    if file.is_relative_to(mounted.point):
        raise Invalid(f"{file} is inside the mount, and would record itself; keep it somewhere else")
    _expect_replaceable(file)
    stopping, steps = threading.Event(), 0
    for number in stop_signals():
        signal.signal(number, lambda *_: stopping.set())
    with Control(mounted) as control, contextlib.ExitStack() as ending:
        control.ask("record")
        output = ending.enter_context(tempfile.NamedTemporaryFile("w", dir=file.parent, prefix=file.name, delete=False))
        ending.callback(lambda: Path(output.name).replace(file) if steps else Path(output.name).unlink())
        output.write(HEADER)
        child = user_command.start(command) if command else None
        if not child:
            remark(f"Recording {mounted.point}. Stop with Ctrl-C.")
        is_over = False
        while not is_over and steps < MOST_STEPS:
            is_over = stopping.is_set() or (child is not None and child.poll() is not None)
            time.sleep(_LAST_CLOSE_S if is_over else _POLL_S)  # the kernel reports a last close after it has returned
            answer = control.ask("record")
            output.writelines(lines := answer["lines"][: MOST_STEPS - steps])
            output.flush()
            steps += len(lines)
    if child and stopping.is_set():
        child.terminate()
    status = child.wait() if child else 0
    if not steps:
        raise RoamfsError(
            f"nothing used a file in {mounted.point} meanwhile, so there is no trace; work in it while recording"
        )
    remark(f"Recorded {count(steps, 'step')}. Replay them with: {command_line('experiment', 'run', file)}")
    if answer["dropped"] or not is_over:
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
    if not file.parent.is_dir():
        raise Invalid(f"{file.parent} is not a folder; make it, or keep the trace somewhere else")
    if file.exists() and not file.is_file():
        raise Invalid(f"{file} is not an ordinary file; name one")
    if file.is_file():
        with file.open("rb") as old:
            if not b"roamfs trace".startswith(old.read(12)):
                raise Invalid(f"{file} exists, and is not a trace; name a new file")
