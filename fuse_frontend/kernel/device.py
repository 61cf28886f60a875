"""A mount's descriptor on `/dev/fuse`. Each read gives one request, and each write takes one reply. Neither blocks."""

import asyncio
import contextlib
import errno
import fcntl
import io
import os
import struct
from pathlib import Path

from roamfs.fuse_frontend.kernel import features, replies
from roamfs.fuse_frontend.kernel.features import Feature, Offer
from roamfs.fuse_frontend.kernel.layouts import OUT_HEADER, Opcode
from roamfs.fuse_frontend.kernel.requests import BadRequest, Decoder, Request
from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.limits import KIB
from roamfs.storage.logs import get_logger

PATH = "/dev/fuse"
_BUFFER_BYTES = features.MOST_WRITE_BYTES + 4 * KIB
_FUSE_DEV_IOC_CLONE = 0x8004E500
_ALLOWED_SLOTS = Path("/sys/module/fuse/parameters/max_user_bgreq")
_INIT_TIMEOUT_S = 30
_OUT_HEADER_BYTES = OUT_HEADER.size
log = get_logger()


class Device:
    def __init__(self, fd: int) -> None:
        os.set_blocking(fd, False)
        self.fd = fd
        self.is_connected = True  # until the mount is gone
        self._file = io.FileIO(fd)
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._decoder = Decoder(Feature(0))

    async def negotiate(self) -> Feature:
        """Answer the kernel's first request. It sends no other until then."""
        loop = asyncio.get_running_loop()
        is_readable = asyncio.Event()
        loop.add_reader(self.fd, is_readable.set)
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(is_readable.wait(), _INIT_TIMEOUT_S)
        finally:
            loop.remove_reader(self.fd)
        request = self.receive()
        if request is None or request.opcode != Opcode.INIT:
            raise RoamfsError("the kernel did not start the mount; try again")
        agreed, reply = features.agree(Offer(*request.arguments), _allowed_slots())
        self._decoder = Decoder(agreed)
        self.reply(request.unique, reply)
        return agreed

    def receive(self) -> Request | None:
        """None if no request is waiting. One that is unknown or malformed is answered here."""
        while self.is_connected:
            try:
                size_bytes = self._file.readinto(self._buffer)
            except OSError as error:
                if error.errno in (errno.ENODEV, errno.ECONNABORTED):
                    self.is_connected = False
                return None  # any other failure is of one request, which the kernel has ended itself
            if not size_bytes:
                return None
            try:
                return self._decoder.decode(self._buffer[:size_bytes])
            except BadRequest as bad:
                if bad.code != errno.ENOSYS:
                    log.warning("the kernel sent a malformed request", size_bytes=size_bytes)
                if bad.unique is not None:
                    self.refuse(bad.unique, bad.code)
        return None

    def reply(self, unique: int, body: Buffer) -> None:
        self._write(OUT_HEADER.pack(_OUT_HEADER_BYTES + len(body), 0, unique), body)

    def refuse(self, unique: int, code: int) -> None:
        self._write(OUT_HEADER.pack(_OUT_HEADER_BYTES, -code, unique))

    def invalidate_attributes(self, nodeid: int) -> None:
        """The one notification that takes none of the kernel's locks, and so needs no `Notifier`."""
        self._write(replies.invalidate_inode(nodeid, with_pages=False))

    def clone(self) -> int:
        """Another descriptor on the mount. When one is closed, the kernel fails the requests that were read from it."""
        fd = os.open(PATH, os.O_RDWR)
        try:
            fcntl.ioctl(fd, _FUSE_DEV_IOC_CLONE, struct.pack("I", self.fd))
        except OSError:
            os.close(fd)
            raise
        return fd

    def close(self) -> None:
        self.is_connected = False
        self._file.close()

    def _write(self, *parts: Buffer) -> None:
        if not self.is_connected:
            return
        try:
            os.writev(self.fd, parts)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):  # else what it is about has gone
                log.warning("the kernel refused a reply", cause=describe(error))


def _allowed_slots() -> int:
    try:
        return int(_ALLOWED_SLOTS.read_text())
    except (OSError, ValueError):
        return 0
