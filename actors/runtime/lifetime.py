"""Ties a process's life to its parent's."""

import ctypes

_PR_SET_PDEATHSIG = 1


def end_with_parent(signal_number: int) -> None:
    """The signal comes when the thread that started this process ends, however it ends."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal_number)
