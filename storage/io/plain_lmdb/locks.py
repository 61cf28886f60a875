"""Who has the database open, and which commits they read: locks on bytes of the lock file, which end with a process.

LMDB keeps these facts inside that file instead, so the two must never have one database open together.
Both lock its first byte. LMDB fills the file and this module empties it, and each refuses what the other left.
"""

import contextlib
import errno
import fcntl
import os
import struct

from roamfs.storage.io.plain_lmdb.errors import LockError

_RANGE = struct.Struct("hhqqi4x")  # struct flock
_OPEN = 0
_WRITER = 1 << 32  # LMDB locks the byte at each process id
_READERS = _WRITER + 1  # a reader of commit N locks all from this plus N
_TO_THE_END = 0


class Locks:
    def __init__(self, path: bytes, mode: int, *, readonly: bool) -> None:
        self._fd = -1
        try:
            self._fd = os.open(path, os.O_RDWR | os.O_CREAT, mode)
            self._join(readonly=readonly)
        except BaseException as error:
            self.close()
            if not (readonly and isinstance(error, OSError) and error.errno == errno.EROFS):  # there, none can write
                raise

    def keep_from(self, commit: int) -> None:
        """Keeps the writer off the pages of this commit and all later ones, and lets it have those of earlier ones."""
        self._set(fcntl.F_RDLCK, _READERS + commit, _TO_THE_END)
        if commit:
            self._set(fcntl.F_UNLCK, _READERS, commit)

    def keep_none(self) -> None:
        self._set(fcntl.F_UNLCK, _READERS, _TO_THE_END)

    def oldest_kept(self, commit: int) -> int:
        """By another process, or else `commit`."""
        while commit:
            asked = _RANGE.pack(fcntl.F_WRLCK, os.SEEK_SET, _READERS, commit, 0)
            kind, _, start, _, _ = _RANGE.unpack(fcntl.fcntl(self._fd, fcntl.F_OFD_GETLK, asked))
            if kind == fcntl.F_UNLCK:
                break
            commit = max(start - _READERS, 0)
        return commit

    def close(self) -> None:
        if self._fd >= 0:
            with contextlib.suppress(OSError):  # a child that is just starting shares the descriptor, and its locks
                self._set(fcntl.F_UNLCK, 0, _TO_THE_END)
            os.close(self._fd)
        self._fd = -1

    def _join(self, *, readonly: bool) -> None:
        if self._take(_OPEN) and os.fstat(self._fd).st_size:
            os.ftruncate(self._fd, 0)
        self._set(fcntl.F_RDLCK, _OPEN, 1, fcntl.F_OFD_SETLKW)
        if os.fstat(self._fd).st_size:
            raise LockError("a roamfs on another Python has it open; use that one, or stop it")
        if not readonly and not self._take(_WRITER):
            raise LockError("another process is writing it")

    def _take(self, byte: int) -> bool:
        try:
            self._set(fcntl.F_WRLCK, byte, 1)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _set(self, kind: int, start: int, length: int, command: int = fcntl.F_OFD_SETLK) -> None:
        if self._fd >= 0:
            fcntl.fcntl(self._fd, command, _RANGE.pack(kind, os.SEEK_SET, start, length, 0))
