"""Random file system calls, made in the same way under any root. Names are few, so that they collide."""

import ctypes
import errno
import mmap
import os
import random
import stat

from rig.data import KIB, noise

NOREPLACE, EXCHANGE = 1, 2
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


def rename(source, target, flags):
    if _libc.renameat2(_AT_FDCWD, os.fsencode(source), _AT_FDCWD, os.fsencode(target), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def _facts(status):
    is_dir = stat.S_ISDIR(status.st_mode)  # what these are for a directory differs between local file systems
    return oct(status.st_mode), is_dir or status.st_nlink, is_dir or status.st_size


class Player:
    """Two with the same seed make the same calls for as long as they get the same results."""

    def __init__(self, root, seed):
        self._root, self._rng, self._fds = root, random.Random(seed), []
        self._calls = [getattr(self, name) for name in sorted(dir(self)) if name.startswith("do_")]
        self._calls += 3 * [self.do_open, self.do_write] + [self.do_mkdir, self.do_rename, self.do_unlink]

    def step(self):
        call = self._rng.choice(self._calls)
        try:
            return call.__name__, call()
        except OSError as error:
            return call.__name__, errno.errorcode[error.errno]

    def close(self):
        while self._fds:
            os.close(self._fds.pop())

    def _name(self):
        return "/".join(self._rng.choices(["aa", "ab", "ba", "bb"], k=self._rng.choice([1, 1, 1, 2, 2, 3])))

    def _path(self):
        return self._root / self._name()

    def _fd(self):
        return self._rng.choice(self._fds) if self._fds else 1 << 20

    def _size(self):
        return self._rng.randrange(self._rng.choice([10, 5 * KIB, 200 * KIB, 1500 * KIB]))

    def _data(self):
        return bytes(self._size()) if self._rng.random() < 0.1 else noise(self._size(), self._rng.random())

    def _xattr(self):
        return self._rng.choice(["user.a", "user.b"])

    def do_open(self):
        flags = self._rng.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR]) | os.O_NONBLOCK
        for flag, odds in ((os.O_CREAT, 0.7), (os.O_EXCL, 0.1), (os.O_TRUNC, 0.15), (os.O_APPEND, 0.2)):
            flags |= flag if self._rng.random() < odds else 0
        fd = os.open(self._path(), flags, 0o644)
        if stat.S_ISREG(os.fstat(fd).st_mode):
            self._fds.append(fd)
        else:
            os.close(fd)
        if len(self._fds) > 6:
            self.do_close()

    def do_close(self):
        if self._fds:
            os.close(self._fds.pop(self._rng.randrange(len(self._fds))))

    def do_write(self):
        return os.write(self._fd(), self._data())

    def do_pwrite(self):
        return os.pwrite(self._fd(), self._data(), self._size())

    def do_pread(self):
        return os.pread(self._fd(), self._size(), self._size())

    def do_mmap(self):
        fd, data = self._fd(), self._data()
        if size := os.fstat(fd).st_size:
            with mmap.mmap(fd, size) as mapped:
                at = self._rng.randrange(size)
                before, mapped[at : at + len(data)] = mapped[at : at + 100], data[: size - at]
                return before
        return None

    def do_ftruncate(self):
        os.ftruncate(self._fd(), self._size())

    def do_fsync(self):
        os.fsync(self._fd())

    def do_fstat(self):
        return _facts(os.fstat(self._fd()))

    def do_fchmod(self):
        os.fchmod(self._fd(), 0o700 | self._rng.randrange(0o100))

    def do_truncate(self):
        os.truncate(self._path(), self._size())

    def do_read_whole(self):
        path = self._path()
        return path.is_file() and path.read_bytes()

    def do_mkdir(self):
        self._path().mkdir()

    def do_rmdir(self):
        self._path().rmdir()

    def do_unlink(self):
        self._path().unlink()

    def do_rename(self):
        rename(self._path(), self._path(), self._rng.choice([0, 0, NOREPLACE, EXCHANGE]))

    def do_link(self):
        os.link(self._path(), self._path(), follow_symlinks=False)

    def do_special(self):
        path = self._path()
        if self._rng.random() < 0.25:
            path.symlink_to(self._name())
        elif self._rng.random() < 0.3:
            os.mknod(path, 0o644 | self._rng.choice([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFREG]))

    def do_readlink(self):
        return self._path().readlink()

    def do_stat(self):
        return _facts(os.stat(self._path(), follow_symlinks=self._rng.random() < 0.5))  # noqa: PTH116

    def do_list(self):
        return sorted(path.name for path in self._path().parent.iterdir())

    def do_chmod(self):
        self._path().chmod(0o700 | self._rng.randrange(0o100))

    def do_utime(self):
        path = self._path()
        os.utime(path, ns=(self._rng.randrange(2 * 10**18), self._rng.randrange(2 * 10**18)))
        return path.stat().st_atime_ns, path.stat().st_mtime_ns

    def do_setxattr(self):
        flags = self._rng.choice([0, 0, os.XATTR_CREATE, os.XATTR_REPLACE])
        os.setxattr(self._path(), self._xattr(), self._data()[:100], flags)

    def do_getxattr(self):
        return os.getxattr(self._path(), self._xattr())

    def do_removexattr(self):
        os.removexattr(self._path(), self._xattr())
