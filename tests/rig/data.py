import contextlib
import errno
import os
import random
import stat

import pytest

KIB, MIB = 1 << 10, 1 << 20


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


@contextlib.contextmanager
def fails_with(code):
    with pytest.raises(OSError) as caught:
        yield caught
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def snapshot(root, *, times=False):
    """Everything under a directory that two copies of it should share."""
    found, first_names = {}, {}
    for path in sorted(root.rglob("*")):
        status, name = path.lstat(), os.fsencode(path.relative_to(root))
        facts = {"mode": oct(status.st_mode), "same_as": first_names.setdefault(status.st_ino, name)}
        if stat.S_ISLNK(status.st_mode):
            facts["target"] = path.readlink()
        else:
            names = [name for name in os.listxattr(path) if name.startswith("user.")]
            facts["xattrs"] = {name: os.getxattr(path, name) for name in names}
        if stat.S_ISREG(status.st_mode):
            facts |= {"content": path.read_bytes(), "size": status.st_size, "links": status.st_nlink}
        if times:
            facts["mtime"] = status.st_mtime_ns
        found[name] = facts
    return found


def flip(path, offset):
    """One bit, as rot does."""
    with path.open("r+b") as file:
        file.seek(offset)
        flipped = file.read(1)[0] ^ 1
        file.seek(offset)
        file.write(bytes([flipped]))
