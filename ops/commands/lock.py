"""`roamfs lock`: runs a command while the mount holds a lease for it. The lease ends with this process."""

import contextlib
import os
import select
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path

from roamfs.ops.commands import user_command
from roamfs.ops.control.mount_client import Control, locate
from roamfs.ops.messages import requests
from roamfs.ops.terminal.output import remark
from roamfs.ops.terminal.status_text import some_names
from roamfs.storage.io import files

_GRACE_S = 3


def lock(path: Path, timeout_s: float | None, command: Sequence[str]) -> int:
    """The command's exit status, as a shell would give it."""
    mounted, inside = locate(path)  # through the volume's own symlinks, so that two names mean one lock
    with Control(mounted) as control, Control(mounted) as watch:
        number = control.ask(requests.Lock(inside, timeout_s))
        watch.send(requests.AwaitLockLoss(number))
        try:
            status = _run(command, watch)
        finally:
            answer = control.ask(requests.Unlock(number))
    open_files = answer.being_written if answer else []
    unsent = [name for name in open_files if _is_covered(name, inside)]
    if unsent:
        remark(f"Still open for writing, with changes not sent before the lock was let go: {some_names(unsent)}")
    return status if status >= 0 else 128 - status


def _is_covered(name: str, locked: str) -> bool:
    return locked in (".", name) or name.startswith((f"{locked}/", f"{locked}-"))


def _run(command: Sequence[str], watch: Control) -> int:
    child = user_command.start(command)
    signal.signal(signal.SIGINT, lambda *_: None)  # a terminal sends it to the command too
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: child.send_signal(number))
    process = os.pidfd_open(child.pid)
    try:
        if process not in select.select([process, watch.fileno()], [], [])[0]:
            _stop(child)
    finally:
        os.close(process)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return child.wait()


def _stop(child: subprocess.Popen[bytes]) -> None:
    """With all that it started: a shell's children would otherwise go on writing without the lock."""
    processes = _process_tree(child.pid)
    for number in (signal.SIGTERM, signal.SIGKILL):
        for process in processes:
            with contextlib.suppress(OSError):
                signal.pidfd_send_signal(process, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_S)
    for process in processes:
        os.close(process)


def _process_tree(pid: int) -> list[int]:
    """Descriptors, not numbers, since a number may be used again."""
    parents = {}
    for name in filter(str.isdigit, files.names_in(Path("/proc"))):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            _, _, after_name = Path("/proc", name, "stat").read_bytes().rpartition(b")")
            parents[int(name)] = int(after_name.split()[1])
    members = [pid]
    found = []
    for member in members:
        members += [other for other, parent in parents.items() if parent == member]
        with contextlib.suppress(OSError):
            found.append(os.pidfd_open(member))
    return found
