"""Lets a call be given up while it waits, but never once it has changed something.

Whoever runs the call makes an `Interruption`. The code that it runs says, through the functions below, when
giving up is no longer allowed, and which of its later waits may be cut short. With no `Interruption` they do nothing.
"""

import asyncio
import contextlib
import contextvars
from collections.abc import Iterator

_current = contextvars.ContextVar["Interruption | None"]("interruption", default=None)


class Interruption:
    """It covers the calls that the current task runs, one after another."""

    __slots__ = ("_is_cancelling", "_task", "is_allowed", "was_cut_short")

    def __init__(self) -> None:
        self.is_allowed = True
        self.was_cut_short = False
        self._is_cancelling = False
        self._task = asyncio.current_task()
        _current.set(self)

    def begin_call(self) -> None:
        self.is_allowed = True
        self.was_cut_short = False

    def interrupt(self) -> None:
        """It is not remembered if it is not allowed now, so a caller that means it asks again."""
        if self._task and self.is_allowed and not self._is_cancelling:
            self._is_cancelling = self._task.cancel()

    def absorb_cancellation(self) -> bool:
        """Whether `interrupt` was the only cause of the `CancelledError` that has been caught."""
        if not (self._task and self._is_cancelling):
            return False
        self._is_cancelling = False
        return not self._task.uncancel()


def run_to_the_end() -> None:
    """From here on, the call may not be given up."""
    interruption = _current.get()
    if interruption:
        interruption.is_allowed = False


@contextlib.contextmanager
def may_be_cut_short() -> Iterator[None]:
    """An interruption ends this block, and the call goes on after it."""
    interruption = _current.get()
    if interruption is None:
        yield
        return
    was_allowed = interruption.is_allowed
    interruption.is_allowed = True
    try:
        yield
    except asyncio.CancelledError:
        if not interruption.absorb_cancellation():
            raise
        interruption.was_cut_short = True
    finally:
        interruption.is_allowed = was_allowed


def was_cut_short() -> bool:
    interruption = _current.get()
    return bool(interruption and interruption.was_cut_short)
