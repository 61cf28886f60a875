"""Tells the kernel to drop what it has cached, from a process of its own.

A notification waits, and cannot be killed, while a request holds the lock of its directory or page. If a thread of the
mount were waiting so at a `kill -9`, it would keep the mount's descriptor open with nobody left to answer that request,
and both would hang for good. The other process outlives the mount, and fails requests until its own wait is over.
"""

import asyncio
import contextlib
import marshal
import socket
import subprocess
import sys
from collections.abc import Sequence

from roamfs.fuse_frontend.kernel import notifier_process
from roamfs.fuse_frontend.kernel.device import Device
from roamfs.storage.errors import describe
from roamfs.storage.logs import get_logger

Step = bytes | list[bytes]  # a notification, or a path to look up: the mount point, and then each name

_RESTART_AFTER_S = 0.5
_EXIT_TIMEOUT_S = 5
log = get_logger()


class Notifier:
    """It has one sender, which is cancelled only when the mount ends."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._process, self._socket = self._start()

    async def send(self, steps: Sequence[Step]) -> None:
        """Return once the kernel has taken them all, in order."""
        loop = asyncio.get_running_loop()
        batch = marshal.dumps(list(steps))
        while steps and self._device.is_connected:
            try:
                await loop.sock_sendall(self._socket, batch)
                if await loop.sock_recv(self._socket, 1):
                    return
                cause = "its process has ended"
            except OSError as error:
                cause = describe(error)
            log.warning("cannot notify the kernel; will try again", cause=cause)
            await self._restart()

    async def close(self) -> None:
        self._socket.close()
        give_up_s = asyncio.get_running_loop().time() + _EXIT_TIMEOUT_S
        while self._process.poll() is None and asyncio.get_running_loop().time() < give_up_s:
            await asyncio.sleep(0.002)

    async def _restart(self) -> None:
        await self.close()
        while self._device.is_connected:
            await asyncio.sleep(_RESTART_AFTER_S)
            with contextlib.suppress(OSError):  # meanwhile `sync` says that the kernel is behind
                self._process, self._socket = self._start()
                return

    def _start(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        ours, theirs = socket.socketpair()
        with theirs, open(self._device.clone(), "rb", buffering=0) as clone:  # noqa: PTH123
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", notifier_process.__file__, str(clone.fileno())],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                pass_fds=[clone.fileno()],
                cwd="/",
                start_new_session=True,  # so that a signal to the mount's process group does not end it too
            )
        ours.setblocking(False)
        return process, ours
