"""Interrupts the waiting calls of programs that have been signalled.

The kernel's own INTERRUPT is not enough. It never comes for readahead, and comes only once for any other request, so a
harmless signal would hide a later SIGKILL. So the callers of all waiting requests are looked at ten times a second.
"""

import asyncio
from collections.abc import Mapping

from msgspec import Struct

from roamfs.actors.runtime.interruption import Interruption
from roamfs.fuse_frontend.kernel import signals
from roamfs.fuse_frontend.kernel.layouts import Opcode
from roamfs.fuse_frontend.kernel.requests import Request

_EVERY_S = 0.1


class Call(Struct, gc=False):
    """A request that has been read and not yet answered."""

    request: Request
    interruption: Interruption | None = None  # once its handler has started
    is_signalled: bool = False  # the kernel has sent INTERRUPT


class Interrupts:
    def __init__(self, calls: Mapping[int, Call]) -> None:
        self._calls = calls
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        # By thread, not by call: one long `read` is many requests.
        self._pending_since_s: dict[int, float] = {}

    def watch(self) -> None:
        """Keep looking for as long as any call is in progress."""
        if self._timer is None:
            self._timer = self._loop.call_later(_EVERY_S, self._look_at_all)

    def note(self, unique: int) -> None:
        """Take in an INTERRUPT. Its request may have been answered already."""
        call = self._calls.get(unique)
        if call:
            call.is_signalled = True
            self._look_at(call)

    def _look_at_all(self) -> None:
        self._timer = None
        calls = list(self._calls.values())
        for thread in self._pending_since_s.keys() - {call.request.thread for call in calls}:
            del self._pending_since_s[thread]
        for call in calls:
            self._look_at(call)
        if calls:
            self.watch()

    def _look_at(self, call: Call) -> None:
        if call.interruption and self._should_give_up(call):
            call.interruption.interrupt()

    def _should_give_up(self, call: Call) -> bool:
        if call.request.opcode == Opcode.SETLKW:  # the one call that the kernel restarts, so any signal may end it
            return call.is_signalled
        thread = call.request.thread
        masks = signals.of_thread(thread)
        if not masks and thread and signals.has_ended(thread):  # it has left its readahead behind
            return True
        patience_s: float | None = _EVERY_S if call.is_signalled else None
        if masks:
            patience_s = signals.patience_s(masks)
        if patience_s is None:
            if masks:  # threads that cannot be seen all share the id 0
                self._pending_since_s.pop(thread, None)
            return False
        now_s = self._loop.time()
        return now_s - self._pending_since_s.setdefault(thread, now_s) >= patience_s
