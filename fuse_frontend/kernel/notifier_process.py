"""The process behind `Notifier`. It runs as a script, and imports nothing of roamfs, to stay small and start quickly.

Its argument is a descriptor on `/dev/fuse`. Its standard input is a socket to the mount, on which it reads batches of
steps and confirms each with one byte.
"""

import _thread
import errno
import marshal
import os
import select
import signal
import struct
import sys

_SOCKET = 0
_REQUEST_BYTES = 2 << 20
_UNIQUE_AT = 8
_OUT_HEADER = struct.Struct("=IiQ")


def main(device: int) -> None:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):  # it ends when the mount does
        signal.signal(number, signal.SIG_IGN)
    _thread.start_new_thread(_fail_requests_once_alone, (device,))
    try:
        while True:
            for step in marshal.load(sys.stdin.buffer):
                _take(step, device)
            os.write(_SOCKET, b".")
    finally:
        os._exit(0)


def _take(step: bytes | list[bytes], device: int) -> None:
    try:
        if isinstance(step, bytes):
            os.write(device, step)
        else:
            _look_up(*step)
    except OSError:  # the kernel had forgotten it already, or it has gone again
        return


def _look_up(point: bytes, *names: bytes) -> None:
    """One name at a time, since a path may be longer than the kernel takes."""
    fd = os.open(point, os.O_PATH)
    try:
        for name in names:
            above = fd
            fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=above)
            os.close(above)
    finally:
        os.close(fd)


def _fail_requests_once_alone(device: int) -> None:
    """The main thread may be waiting for a lock that one of them holds."""
    hang_up = select.poll()
    hang_up.register(_SOCKET, select.POLLHUP)
    hang_up.poll()
    while True:
        try:
            (unique,) = struct.unpack_from("=Q", os.read(device, _REQUEST_BYTES), _UNIQUE_AT)
            os.write(device, _OUT_HEADER.pack(_OUT_HEADER.size, -errno.ENOTCONN, unique))
        except OSError as error:
            if error.errno == errno.ENODEV:
                return


if __name__ == "__main__":
    main(int(sys.argv[1]))
