"""Which signals make a waiting call give up.

The kernel reports any signal, but FUSE cannot restart a call, so the program gets EINTR even if it asked for
SA_RESTART. A local disk never does that. So the choice is made here, from the signals that the thread has pending.
"""

import os
import re
import signal
from typing import NamedTuple

from roamfs.storage.io.descriptors import opened

# How long a signal that has a handler stays pending first. A call on local data ends sooner, and is left alone.
_STOP_REQUEST_S = 0.15
_TIMEOUT_S = 0.6
_STATUS_BYTES = 1 << 16  # a user's groups come before the signals, and may be many
_MASKS = re.compile(rb"\nSigPnd:\t(\w+)\nShdPnd:\t(\w+)\nSigBlk:\t(\w+)\nSigIgn:\t(\w+)\nSigCgt:\t(\w+)\n")


def _mask(*names: str) -> int:
    return sum(1 << (signal.Signals[f"SIG{name}"] - 1) for name in names)


_HARMLESS_BY_DEFAULT = _mask("CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG", "WINCH")
_STOP_REQUESTS = _mask("HUP", "INT", "QUIT", "TERM")
_TIMEOUTS = _mask("ALRM", "USR1", "USR2")
# Their alarm only redraws a progress meter, and they take EINTR for a missing file.
_PROGRESS_METERS = (b"git",)


class Signals(NamedTuple):
    """Masks of the signals that a thread is about to get, and of those that it handles."""

    pending: int
    caught: int
    program: bytes = b""


def patience_s(signals: Signals) -> float | None:
    """How long a call may go on waiting with these signals pending. None if they are no reason to give up."""
    pending, caught, program = signals
    if pending & ~caught & ~_HARMLESS_BY_DEFAULT:  # the program is going to die
        return 0
    if pending & _STOP_REQUESTS:
        return _STOP_REQUEST_S
    if pending & _TIMEOUTS and not program.startswith(_PROGRESS_METERS):
        return _TIMEOUT_S
    return None


def has_ended(thread: int) -> bool:
    try:
        os.kill(thread, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def of_thread(thread: int) -> Signals | None:
    """None if it cannot be seen."""
    try:
        with opened(f"/proc/{thread}/status", os.O_RDONLY) as fd:
            status = os.read(fd, _STATUS_BYTES)
    except OSError:
        return None
    match = _MASKS.search(status)
    if not match:
        return None
    own, shared, blocked, ignored, caught = (int(mask, 16) for mask in match.groups())
    program, _, _ = status.removeprefix(b"Name:\t").partition(b"\n")
    return Signals((own | shared) & ~blocked & ~ignored, caught, program)
