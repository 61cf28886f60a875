"""Which signals make a waiting call give up.

The kernel reports any signal, but FUSE cannot restart a call, so the program gets EINTR even if it asked for
SA_RESTART. A local disk never does that. So the choice is made here, from the signals that the thread has pending.
"""

import os
import re
import signal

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
_TIMEOUTS = _mask("ALRM", "USR1", "USR2")  # some programs use them only to show progress


def patience_s(pending: int, caught: int, *, is_retried: bool = True) -> float | None:
    """How long a call may go on waiting with these signals pending. None if they are no reason to give up.

    A timer may be only a progress meter's, so it ends no call but one that programs know to make again.
    """
    if pending & ~caught & ~_HARMLESS_BY_DEFAULT:  # the program is going to die
        return 0
    if pending & _STOP_REQUESTS:
        return _STOP_REQUEST_S
    if pending & _TIMEOUTS and is_retried:
        return _TIMEOUT_S
    return None


def has_ended(thread: int) -> bool:
    try:
        os.kill(thread, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def pending_and_caught(thread: int) -> tuple[int, int] | None:
    """Masks of the signals that the thread is about to get, and of those that it handles. None if it cannot be seen."""
    try:
        with opened(f"/proc/{thread}/status", os.O_RDONLY) as fd:
            match = _MASKS.search(os.read(fd, _STATUS_BYTES))
    except OSError:
        return None
    if not match:
        return None
    own, shared, blocked, ignored, caught = (int(mask, 16) for mask in match.groups())
    return (own | shared) & ~blocked & ~ignored, caught
