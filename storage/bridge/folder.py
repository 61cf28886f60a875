"""The way into an ordinary folder, and reading from it. Every call may block, as on a share whose server has gone.

A path is walked one name at a time from the folder's own descriptor, through no symlink and into no other file system.
So whatever a name is, and whatever is swapped for a link meanwhile, nothing outside the folder is reached.
"""

import contextlib
import errno
import fcntl
import functools
import os
import signal
import stat
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3

from roamfs.storage.bridge.entries import Facts, Stamp, split, stamp_of
from roamfs.storage.errors import Refused, RoamfsError
from roamfs.storage.io import files
from roamfs.storage.io.descriptors import opened
from roamfs.storage.limits import MIB

OWN_PREFIX = b".roamfs-bridge"  # of markers and temporary files, which no bridge carries
PIECE_BYTES = 4 * MIB
DIGEST_BYTES = 16
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FAULTS = {errno.ESTALE, errno.ENOTCONN, errno.ECONNABORTED, errno.EHOSTDOWN, errno.ETIMEDOUT, errno.ENODEV}
_OVERTAKEN = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EISDIR, errno.EEXIST}
_IMPOSSIBLE_NAME = {errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.EXDEV}


class Paused(RoamfsError):
    """Nothing may be concluded from the folder, or done to it, until someone has seen to this."""


class Changing(RoamfsError):
    """The path is not as it was a moment ago. It is looked at again later."""

    def __init__(self, message: str = "it is still changing", code: int | None = None) -> None:
        super().__init__(message, code)


class Busy(Changing):
    def __init__(self, message: str = "a program has it open for writing", code: int | None = None) -> None:
        super().__init__(message, code)


def is_fault(error: OSError) -> bool:
    """Of the whole folder, and not of one name in it."""
    return isinstance(error, Paused) or (not isinstance(error, RoamfsError) and error.errno in _FAULTS)


def is_overtaken(error: OSError) -> bool:
    return isinstance(error, Changing) or (not isinstance(error, RoamfsError) and error.errno in _OVERTAKEN)


def cause_of(error: OSError) -> str:
    """Without the name in the call, which is a descriptor's or a temporary file's."""
    cause = error.strerror or str(error)
    return cause[:1].lower() + cause[1:]


def digest_of(data: bytes) -> bytes:
    return blake3(data).digest(DIGEST_BYTES)


def through(fd: int) -> bytes:
    return b"/proc/self/fd/%d" % fd


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = -1
        self.device = 0
        self.progress = 0  # counts up, so that a long call can be told from a stuck one
        self.can_tell_writers = False
        self._mount = b""
        self._opened = Counter[int]()
        self._opening = threading.Lock()

    def open(self) -> None:
        """Only for a pass, so that the folder can be unmounted in between."""
        self.root = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        self.device = os.fstat(self.root).st_dev
        self._mount = _mount_of(self.root)

    def close(self) -> None:
        root = self.root
        self.root = -1
        if root >= 0:
            os.close(root)

    @contextlib.contextmanager
    def directory(self, path: bytes) -> Iterator[int]:
        self.progress += 1
        fd = os.open(b".", _DIRECTORY, dir_fd=self.root)
        try:
            for name in path.split(b"/") if path else ():
                if name in (b"", b".", b".."):
                    raise Refused("it is not a name that a folder can hold", errno.EINVAL)
                outer = fd
                fd = os.open(name, _DIRECTORY, dir_fd=fd)
                os.close(outer)
            if path and (os.fstat(fd).st_dev != self.device or _mount_of(fd) != self._mount):
                raise Refused("another file system is mounted there", errno.EXDEV)
            yield fd
        finally:
            os.close(fd)

    @contextlib.contextmanager
    def writable(self, directory: int) -> Iterator[None]:
        """A directory that is read-only in the volume is so here too, and must still be filled."""
        with self._opening:
            status = os.fstat(directory)
            is_ours = status.st_uid == os.geteuid() != 0 and not os.path.samestat(status, os.fstat(self.root))
            if is_shut := is_ours and (status.st_ino in self._opened or not status.st_mode & stat.S_IWUSR):
                os.fchmod(directory, status.st_mode | stat.S_IWUSR)
                self._opened[status.st_ino] += 1
        try:
            yield
        finally:
            with self._opening:
                self._opened -= Counter({status.st_ino: int(is_shut)})
                if is_shut and status.st_ino not in self._opened:
                    os.fchmod(directory, os.fstat(directory).st_mode & ~stat.S_IWUSR)

    def stamp(self, path: bytes) -> Stamp | None:
        """None only if nothing has that path."""
        try:
            with self.directory(split(path)[0]) as fd:
                return stamp_at(fd, split(path)[1])
        except OSError as error:
            if is_overtaken(error) or error.errno in _IMPOSSIBLE_NAME:
                return None
            raise

    def target(self, path: bytes, expected: Stamp) -> bytes:
        with self.directory(split(path)[0]) as fd:
            target = os.readlink(split(path)[1], dir_fd=fd)
            if stamp_at(fd, split(path)[1]) != expected:
                raise Changing
        return target

    def expect(self, directory: int, name: bytes, facts: Facts, *, minds_writers: bool) -> None:
        """Raises unless it is still as the facts say."""
        if facts.stamp.kind == stat.S_IFREG:
            with contextlib.suppress(PermissionError):  # one that may not be read can only be judged by its stamp
                with contextlib.closing(SourceFile(self, directory, name, facts.stamp, minds_writers)) as reading:
                    if facts.is_doubtful and reading.skim() != facts.digest:
                        raise Changing
                return
        found = stamp_at(directory, name)
        if not found or (not found.is_dir if facts.stamp.is_dir else found != facts.stamp):
            raise Changing

    def reading(self, path: bytes, expected: Stamp, *, minds_writers: bool) -> "SourceFile":
        with self.directory(split(path)[0]) as fd:
            return SourceFile(self, fd, split(path)[1], expected, minds_writers)


class SourceFile:
    """Of one version of a file. Opening it also makes an NFS client ask its server for the attributes."""

    def __init__(self, folder: Folder, directory: int, name: bytes, expected: Stamp, minds_writers: bool) -> None:
        self._folder = folder
        self._expected = expected
        self._offset = 0
        self._hash = blake3()
        self._fd = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=directory)
        try:
            self.status = self._check()
            if (
                minds_writers
                and folder.can_tell_writers
                and has_writer(self._fd)
                and not _is_held_by_server(self.status)
            ):
                raise Busy
        except OSError:
            self.close()
            raise

    @property
    def is_over(self) -> bool:
        return self._offset >= self._expected.size_bytes

    @property
    def digest(self) -> bytes:
        return self._hash.digest(DIGEST_BYTES)

    def piece(self) -> bytes:
        data = os.pread(self._fd, min(PIECE_BYTES, self._expected.size_bytes - self._offset), self._offset)
        self._check()
        if not data and not self.is_over:
            raise Changing
        self._offset += len(data)
        self._folder.progress += 1
        self._hash.update(data)
        return data

    def skim(self) -> bytes:
        """The digest alone. Reading then starts again."""
        while not self.is_over:
            self.piece()
        digest = self.digest
        self._offset = 0
        self._hash = blake3()
        return digest

    def close(self) -> None:
        os.close(self._fd)

    def _check(self) -> os.stat_result:
        status = os.fstat(self._fd)
        if stamp_of(status) != self._expected:
            raise Changing
        return status


def _mount_of(fd: int) -> bytes:
    """A bind mount has the same device number as what is around it."""
    with opened(b"/proc/self/fdinfo/%d" % fd, os.O_RDONLY) as info:
        return os.read(info, 256).partition(b"mnt_id:")[2].partition(b"\n")[0]


def stamp_at(directory: int, name: bytes) -> Stamp | None:
    try:
        return stamp_of(os.stat(name, dir_fd=directory, follow_symlinks=False))
    except FileNotFoundError:
        return None


def has_writer(fd: int) -> bool:
    """The kernel refuses a read lease on a file that is open for writing. Only its owner and root may ask."""
    try:
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # a writer's open would otherwise end this process
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def _is_held_by_server(status: os.stat_result) -> bool:
    """NFS-Ganesha keeps files open long after its version 3 clients have finished with them."""
    return status.st_ino in _server_inodes(status.st_dev, round(time.monotonic()))


@functools.lru_cache(1)
def _server_inodes(device: int, _second: int) -> set[int]:
    found = set()
    for pid in filter(str.isdecimal, files.names_in(Path("/proc"))):
        process = Path("/proc", pid)
        with contextlib.suppress(OSError):  # it has ended or is another user's, and its files are then waited for
            for held in (process / "fd").iterdir() if (process / "comm").read_bytes() == b"ganesha.nfsd\n" else ():
                with contextlib.suppress(OSError):
                    status = held.stat()
                    found |= {status.st_ino} if status.st_dev == device else set()
    return found
