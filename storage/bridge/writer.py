"""Changes an ordinary folder. Each change first checks that what it replaces is still what the bridge last saw."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterator

from blake3 import blake3

from roamfs.storage.bridge.entries import Facts, Stamp, is_within, split, stamp_of
from roamfs.storage.bridge.folder import (
    DIGEST_BYTES,
    OWN_PREFIX,
    Changing,
    Folder,
    is_fault,
    is_overtaken,
    stamp_at,
    through,
)
from roamfs.storage.errors import Refused
from roamfs.storage.io.descriptors import opened
from roamfs.storage.io.durable import sync_if_supported

_SAFE_BITS = 0o1777  # never setuid or setgid
_NO_LINKS = {errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK}
_KEPT_XATTRS = ("user.", "system.posix_acl_access", "system.nfs4_acl")
_HOLE_BYTES = 64 << 10


def temporary_prefix(bridge: str) -> bytes:
    return b"%s-%s." % (OWN_PREFIX, bridge.encode())


class TemporaryFile:
    """A temporary file or symlink, beside where it is to go."""

    def __init__(self, path: bytes, name: bytes, fd: int) -> None:
        self.path = path
        self.name = name
        self.fd = fd
        self.size_bytes = 0
        self._hash = blake3()

    @property
    def digest(self) -> bytes:
        return self._hash.digest(DIGEST_BYTES)

    def write(self, data: bytes) -> None:
        self._hash.update(data)
        written = len(data) if self.fd < 0 or (len(data) >= _HOLE_BYTES and data.count(0) == len(data)) else 0
        while written < len(data):
            written += os.pwrite(self.fd, data[written:], self.size_bytes + written)
        self.size_bytes += len(data)


class Writer:
    def __init__(self, folder: Folder, bridge: str) -> None:
        self.touched: set[bytes] = set()  # directories, since the last `sync`
        self.retouched: set[bytes] = set()  # paths whose modes or times have been set since then
        self._folder = folder
        self._prefix = temporary_prefix(bridge)
        self._numbers = itertools.count()

    def begin(
        self, path: bytes, old: Facts | None, size_bytes: int, target: bytes, *, minds_writers: bool
    ) -> TemporaryFile:
        """With a target, a symlink. All that can be refused before the content is fetched is."""
        name = b"%s%d-%d" % (self._prefix, os.getpid(), next(self._numbers))
        with self._changing(split(path)[0]) as directory:
            self._expect(directory, split(path)[1], old, minds_writers=minds_writers)
            space = os.fstatvfs(directory)
            if space.f_blocks and space.f_bavail * space.f_frsize < size_bytes:
                raise Refused("the folder's disk has no room for it", errno.ENOSPC)
            if not target:
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW
                return TemporaryFile(path, name, os.open(name, flags, 0o600, dir_fd=directory))
            os.symlink(target, name, dir_fd=directory)
        draft = TemporaryFile(path, name, -1)
        draft.write(target)
        return draft

    def finish(self, draft: TemporaryFile, mode: int, mtime_ns: int) -> Stamp:
        with self._folder.directory(split(draft.path)[0]) as directory:
            _take_owner(directory, draft.name, split(draft.path)[1])
            if draft.fd >= 0:
                os.ftruncate(draft.fd, draft.size_bytes)
                _take_xattrs(through(directory) + b"/" + split(draft.path)[1], draft.fd)
                os.fsync(draft.fd)  # before the times are set, since an NFS client's late writes would undo that
                fd = draft.fd
                draft.fd = -1
                os.close(fd)
            return _set_attributes(directory, draft.name, mode, mtime_ns)

    def place(self, draft: TemporaryFile, old: Facts | None, *, minds_writers: bool) -> Stamp | None:
        with self._changing(split(draft.path)[0]) as directory:
            return self._rename(directory, draft.name, directory, split(draft.path)[1], old, minds_writers)

    def discard(self, draft: TemporaryFile) -> None:
        """If it is still there. A scan removes what this cannot."""
        with contextlib.suppress(OSError):
            if draft.fd >= 0:
                fd = draft.fd
                draft.fd = -1
                os.close(fd)
        with contextlib.suppress(OSError), self._changing(split(draft.path)[0]) as directory:
            os.unlink(draft.name, dir_fd=directory)

    def make_directory(self, path: bytes, mode: int) -> Stamp:
        name = split(path)[1]
        with self._changing(split(path)[0]) as directory:
            self._expect(directory, name, None)
            with _naming(directory):
                os.mkdir(name, mode & _SAFE_BITS | stat.S_IRWXU, dir_fd=directory)
            _take_owner(directory, name, None)
            return _set_attributes(directory, name, mode, None)

    def move(self, source: bytes, facts: Facts, path: bytes, old: Facts | None) -> Stamp | None:
        with self._changing(split(source)[0]) as origin, self._changing(split(path)[0]) as directory:
            self._folder.expect(origin, split(source)[1], facts, minds_writers=False)
            self.touched = {path + one[len(source) :] if is_within(one, source) else one for one in self.touched}
            with self._changing(source) if facts.stamp.is_dir else contextlib.nullcontext():  # for its `..`
                stamp = self._rename(origin, split(source)[1], directory, split(path)[1], old, minds_writers=True)
            if old and old.stamp.inode == facts.stamp.inode:  # between two links of one file, a rename does nothing
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(split(source)[1], dir_fd=origin)
                return stamp_at(directory, split(path)[1])
            return stamp

    def remove(self, path: bytes, facts: Facts, *, minds_writers: bool) -> None:
        with self._changing(split(path)[0]) as directory:
            self._folder.expect(directory, split(path)[1], facts, minds_writers=minds_writers)
            try:
                (os.rmdir if facts.stamp.is_dir else os.unlink)(split(path)[1], dir_fd=directory)
            except OSError as error:
                if error.errno == errno.ENOTEMPTY:
                    raise Changing(
                        "it has gone from the volume, and holds something that the volume has not had"
                    ) from None
                raise

    def set_attributes(self, path: bytes, facts: Facts, mode: int | None, mtime_ns: int | None) -> Stamp:
        with self._folder.directory(split(path)[0]) as directory:
            self._folder.expect(directory, split(path)[1], facts, minds_writers=False)
            if facts.stamp.kind != stat.S_IFLNK:  # which cannot be opened
                self.retouched.add(path)
            return _set_attributes(directory, split(path)[1], mode, mtime_ns)

    def sync(self) -> None:
        """A change that a power loss undid would be taken for someone's, and undone in the volume too."""
        for path in list(self.touched):
            with _if_reachable(), self._folder.directory(path) as directory:
                sync_if_supported(directory)
            self.touched.discard(path)
            self.retouched.discard(path)
        for path in list(self.retouched):
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
            with (
                _if_reachable(),
                self._folder.directory(split(path)[0]) as directory,
                opened(split(path)[1], flags, dir_fd=directory) as fd,
            ):
                sync_if_supported(fd)
            self.retouched.discard(path)

    @contextlib.contextmanager
    def _changing(self, path: bytes) -> Iterator[int]:
        with self._folder.directory(path) as fd, self._folder.writable(fd):
            self.touched.add(path)
            yield fd

    def _expect(self, directory: int, name: bytes, old: Facts | None, *, minds_writers: bool = False) -> None:
        if old:
            self._folder.expect(directory, name, old, minds_writers=minds_writers)
        elif stamp_at(directory, name):
            if name in os.listdir(through(directory)):  # noqa: PTH208 - bytes
                raise Changing("something else has that name in the folder")
            raise Refused("the folder takes it for another of its names, as one that ignores case does", errno.EEXIST)

    def _rename(
        self, origin: int, source: bytes, directory: int, name: bytes, old: Facts | None, minds_writers: bool
    ) -> Stamp | None:
        """A link fails if the name has been taken, which leaves no race at all for a new one."""
        if not old and source.startswith(self._prefix):
            try:
                with _naming(directory):
                    os.link(source, name, src_dir_fd=origin, dst_dir_fd=directory, follow_symlinks=False)
            except OSError as error:
                if error.errno not in (*_NO_LINKS, errno.EEXIST):
                    raise
            else:
                os.unlink(source, dir_fd=origin)
                return stamp_at(directory, name)
        self._expect(directory, name, old, minds_writers=minds_writers)
        with _naming(directory):
            os.rename(source, name, src_dir_fd=origin, dst_dir_fd=directory)
        return stamp_at(directory, name)


@contextlib.contextmanager
def _naming(directory: int) -> Iterator[None]:
    """File systems refuse a name in various ways, some as if it had gone."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EINVAL, errno.EILSEQ, errno.ENOENT) and os.fstat(directory).st_nlink:
            raise OSError(errno.EINVAL, "the folder cannot hold that name") from None
        raise


@contextlib.contextmanager
def _if_possible() -> Iterator[None]:
    """Some file systems have no modes, owners or times, and some users may not set them."""
    try:
        yield
    except OverflowError:
        pass
    except OSError as error:
        if is_fault(error) or error.errno == errno.EIO:
            raise


@contextlib.contextmanager
def _if_reachable() -> Iterator[None]:
    """It may have been moved since, be unreadable, or be leased to a client of the share."""
    try:
        yield
    except OSError as error:
        if not (is_overtaken(error) or error.errno in (errno.EACCES, errno.EPERM, errno.EXDEV, errno.EAGAIN)):
            raise


def _set_attributes(directory: int, name: bytes, mode: int | None, mtime_ns: int | None) -> Stamp:
    with opened(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory) as fd:
        before = os.fstat(fd).st_mode
        with _if_possible():
            if mode is not None and not stat.S_ISLNK(before):
                is_dir = stat.S_ISDIR(before)  # which keeps the group that it hands on, and can always be scanned
                os.chmod(through(fd), mode & _SAFE_BITS | (before & stat.S_ISGID | 0o500) * is_dir)  # noqa: PTH101
        with _if_possible():
            if mtime_ns is not None:
                os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=directory, follow_symlinks=False)
        return stamp_of(os.fstat(fd))


def _take_owner(directory: int, name: bytes, replaced: bytes | None) -> None:
    """From what it replaces, or else from its directory: a bridge that runs as root must not lock people out."""
    model = os.fstat(directory)
    is_root = not os.geteuid()
    with contextlib.suppress(FileNotFoundError):
        model = os.stat(replaced, dir_fd=directory, follow_symlinks=False) if replaced else model
    if is_root or not stat.S_ISDIR(model.st_mode):
        with _if_possible():
            os.chown(name, model.st_uid if is_root else -1, model.st_gid, dir_fd=directory, follow_symlinks=False)


def _take_xattrs(replaced: bytes, fd: int) -> None:
    with _if_possible():
        for name in os.listxattr(replaced, follow_symlinks=False):
            if name.startswith(_KEPT_XATTRS):
                os.setxattr(fd, name, os.getxattr(replaced, name, follow_symlinks=False))
