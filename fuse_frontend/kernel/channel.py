"""Reads the kernel's requests, runs their handlers and writes the replies.

Most handlers finish without waiting, so one task serves request after request. When a handler does wait, the loop gets
its turn, finds the device readable, and starts another such task. So a waiting call holds up no other.
"""

import asyncio
import errno
import time
from collections import deque
from collections.abc import Callable, Collection, Coroutine, Mapping
from typing import Any

from roamfs.actors.runtime.interruption import Interruption
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.fuse_frontend.kernel.device import Device
from roamfs.fuse_frontend.kernel.interrupts import Call, Interrupts
from roamfs.fuse_frontend.kernel.layouts import Opcode
from roamfs.fuse_frontend.kernel.requests import UNANSWERED, Request
from roamfs.storage.errors import Refused, RoamfsError, Unreachable, describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.logs import get_logger

Handler = Callable[..., Coroutine[Any, Any, Buffer | None]]  # takes the request and its arguments, and gives the reply

_TURN_S = 0.004  # the longest that requests are served before the rest of the loop gets a turn
_LINGER_S = 0.0002
_VAIN_LINGERS = 8
_ANSWERS = Refused, Unreachable
_INTERRUPT = int(Opcode.INTERRUPT)
log = get_logger()


class Channel:
    """Handlers start in the order of their requests. Whatever a handler does, its request is answered exactly once."""

    def __init__(self, device: Device, handlers: Mapping[int, Handler]) -> None:
        self._loop = asyncio.get_running_loop()
        self.unmounted: asyncio.Future[None] = self._loop.create_future()
        self._device = device
        self._handlers = handlers
        self._calls: dict[int, Call] = {}  # by `unique`
        self._unstarted: deque[Call] = deque()
        self._interrupts = Interrupts(self._calls)
        self._answered = Signal()
        self._workers = SideTasks()
        self._is_starting = False
        self._is_reading = True
        self._vain_lingers = 0
        self._loop.add_reader(device.fd, self._on_readable)

    async def catch_up(self, opcodes: Collection[int]) -> None:
        """Return once every request of these kinds that the kernel has sent so far is answered."""
        while call := self._receive():  # nothing is answered meanwhile, so the kernel's queue runs out
            self._unstarted.append(call)
            self._workers.start(self._work())
        awaited = [unique for unique, call in self._calls.items() if call.request.opcode in opcodes]
        for unique in awaited:
            await self._answered.until(lambda: unique not in self._calls)  # noqa: B023 - used at once

    async def await_reads(self, numbers: Collection[int], slots: int) -> None:
        """Those in progress on these open files. All of them, if they could be filling the background slots."""
        reads = [call.request for call in self._calls.values() if call.request.opcode == Opcode.READ]
        is_crowded = len(self._calls) >= slots
        for unique in [read.unique for read in reads if is_crowded or read.arguments[0] in numbers]:
            await self._answered.until(lambda: unique not in self._calls)  # noqa: B023 - used at once

    async def close(self, timeout_s: float) -> None:
        """Take no more requests. Those that have changed nothing fail, and the rest get some time to finish."""
        self._stop_reading()
        give_up_s = self._loop.time() + timeout_s
        while self._calls and self._loop.time() < give_up_s:
            for call in self._calls.values():
                if call.interruption:
                    call.interruption.interrupt()
            await self._answered.until(lambda: not self._calls, 0.05)
        await self._workers.end()

    def _on_readable(self) -> None:
        if not self._is_starting:
            self._is_starting = True
            self._workers.start(self._work())

    async def _work(self) -> None:
        self._is_starting = False
        turn_ends_s = time.monotonic() + _TURN_S
        interruption = Interruption()
        self._interrupts.watch()
        call = self._unstarted.popleft() if self._unstarted else self._receive()
        while call:
            await self._serve(call, interruption)
            if self._unstarted or time.monotonic() > turn_ends_s:
                return
            call = self._receive() or self._linger()

    def _receive(self) -> Call | None:
        while self._is_reading:
            request = self._device.receive()
            if request is None:
                if not self._device.is_connected:
                    self._stop_reading()
                    self.unmounted.set_result(None)
                return None
            if request.opcode == _INTERRUPT:
                self._interrupts.note(*request.arguments)
                continue
            call = Call(request)
            if request.opcode not in UNANSWERED:
                self._calls[request.unique] = call
            return call
        return None

    def _linger(self) -> Call | None:
        """A program that was just answered usually asks again sooner than the loop could sleep and wake."""
        self._vain_lingers += 1
        if self._vain_lingers > _VAIN_LINGERS and self._vain_lingers % _VAIN_LINGERS:  # it has other things to do
            return None
        give_up_s = time.monotonic() + _LINGER_S
        while time.monotonic() < give_up_s:
            if call := self._receive():
                self._vain_lingers = 0
                return call
        return None

    async def _serve(self, call: Call, interruption: Interruption) -> None:
        request = call.request
        handler = self._handlers.get(request.opcode, _unknown)
        code = errno.ENOTCONN  # if this task is ended from outside
        body = None
        interruption.begin_call()
        call.interruption = interruption
        try:
            body = await handler(request, *request.arguments)
            code = 0
        except asyncio.CancelledError:
            if not interruption.absorb_cancellation():
                raise
            if self._is_reading:
                code = errno.EINTR
        except Exception as error:
            code = _errno_for(error, request)
        finally:
            if self._calls.pop(request.unique, None):
                if code:
                    self._device.refuse(request.unique, code)
                else:
                    self._device.reply(request.unique, body or b"")
                self._answered.fire()

    def _stop_reading(self) -> None:
        if self._is_reading:
            self._is_reading = False
            self._loop.remove_reader(self._device.fd)


async def _unknown(request: Request, *arguments: object) -> None:
    raise Refused("no such call", errno.ENOSYS)


def _errno_for(error: Exception, request: Request) -> int:
    if isinstance(error, _ANSWERS):
        return error.code
    call = Opcode(request.opcode).name.lower()
    if not isinstance(error, OSError):
        log.error("a call crashed", call=call, exc_info=error)
        return errno.EIO
    log.warning("a call failed", call=call, cause=describe(error))
    # A fault in the state folder, such as a file gone from it, must not pass for an answer about the volume.
    is_meant = isinstance(error, RoamfsError) or error.errno in (errno.ENOSPC, errno.EDQUOT)
    return error.errno if is_meant and error.errno else errno.EIO
