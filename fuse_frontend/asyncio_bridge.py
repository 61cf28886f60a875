"""Runs pyfuse3's workers on asyncio, by standing in for the few parts of trio that it uses.

pyfuse3's own stand-in keeps every finished task, hides their errors, registers the descriptor anew for each
request, and blocks the loop if a request is withdrawn between the poll and the read.
"""

import asyncio
import contextlib
import errno
import os
import select
import time
from collections.abc import Callable, Coroutine
from types import SimpleNamespace
from typing import Any

_LINGER_S = 0.0002
_TIMEOUT = 8
_TURN_S = 0.004  # the longest that waiting requests are served before the rest of the loop gets a turn


class ClosedResourceError(Exception):
    pass


class AsyncioBridge:
    ClosedResourceError = ClosedResourceError
    Lock = contextlib.nullcontext  # `wait_readable` hands out turns itself

    def __init__(self) -> None:
        self.lowlevel = self
        self._loop = asyncio.get_running_loop()
        self._poll = select.poll()
        self._fd = -1
        self._watching = False
        self._waking = False
        self._closing = False
        self._idle: list[asyncio.Future[None]] = []  # the last in goes first, so few buffers are ever touched
        self._turn_ends_s = 0.0
        self._vain_waits = 0
        self._workers: set[asyncio.Task[None]] = set()
        self._ended: asyncio.Future[None] = self._loop.create_future()

    async def wait_readable(self, fd: int) -> None:
        if self._fd < 0:
            self._fd = fd
            os.set_blocking(fd, False)
            self._poll.register(fd, select.POLLIN)
        if not self._closing and self._comes_soon():
            return
        while not self._closing:
            if not self._watching:
                self._watching = True
                self._loop.add_reader(fd, self._wake_one)
            self._idle.append(self._loop.create_future())
            await self._idle[-1]
            self._waking = False
            if not self._closing and self._poll.poll(0):
                self._turn_ends_s = time.monotonic() + _TURN_S
                return
        raise ClosedResourceError

    def notify_closing(self, fd: int) -> None:
        self._closing = True
        self._stop_watching()
        while self._idle:
            waiter = self._idle.pop()
            if not waiter.done():
                waiter.set_result(None)

    def current_task(self) -> SimpleNamespace:
        return SimpleNamespace(name="fuse")

    def current_trio_token(self) -> None:
        return None

    def open_nursery(self) -> "AsyncioBridge":
        return self

    def start_soon(self, work: Callable[..., Coroutine[Any, Any, None]], *arguments: object, name: str) -> None:
        async def run() -> None:
            while True:
                try:
                    return await work(*arguments)
                except OSError as error:
                    if error.errno in (errno.ENODEV, errno.ECONNABORTED):
                        return None
                    if error.errno != errno.EAGAIN:
                        raise

        worker = self._loop.create_task(run(), name=name)
        self._workers.add(worker)
        worker.add_done_callback(self._finished)

    async def __aenter__(self) -> "AsyncioBridge":
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self._ended
        finally:
            self.notify_closing(self._fd)
            for worker in self._workers:
                worker.cancel()
            await asyncio.gather(*self._workers, return_exceptions=True)

    def _comes_soon(self) -> bool:
        """A program that was just answered usually asks again sooner than the loop could sleep and wake."""
        if self._poll.poll(0):
            return time.monotonic() < self._turn_ends_s
        self._vain_waits += 1
        if self._vain_waits > _TIMEOUT and self._vain_waits % _TIMEOUT:  # this one has other things to do
            return False
        give_up_s = min(time.monotonic() + _LINGER_S, self._turn_ends_s)
        while time.monotonic() < give_up_s:
            if self._poll.poll(0):
                self._vain_waits = 0
                return True
        return False

    def _wake_one(self) -> None:
        if not self._idle:
            self._stop_watching()
        elif not self._waking:
            self._waking = True
            self._idle.pop().set_result(None)

    def _stop_watching(self) -> None:
        if self._watching:
            self._watching = False
            self._loop.remove_reader(self._fd)

    def _finished(self, worker: asyncio.Task[None]) -> None:
        """Workers are never spare, so one ends only when the session has."""
        self._workers.discard(worker)
        self.notify_closing(self._fd)
        error = None if worker.cancelled() else worker.exception()
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        elif not self._workers:
            self._ended.set_result(None)
