"""The numbers and structs of `linux/fuse.h`, under that header's names. A test compares the two."""

import enum
import struct

MAJOR = 7
MINOR = 38

_U16 = "H"
_U32 = "I"
_U64 = "Q"
_I32 = "i"
_I64 = "q"  # the header calls seconds unsigned, but the kernel means times before 1970 too

FIELDS: dict[str, dict[str, str]] = {}  # of each struct, with their formats


class Opcode(enum.IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    IOCTL = 39
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    COPY_FILE_RANGE = 47
    SYNCFS = 50
    TMPFILE = 51


# Which fields of a SETATTR count.
FATTR_MODE = 1 << 0
FATTR_UID = 1 << 1
FATTR_GID = 1 << 2
FATTR_SIZE = 1 << 3
FATTR_ATIME = 1 << 4
FATTR_MTIME = 1 << 5
FATTR_FH = 1 << 6
FATTR_KILL_SUIDGID = 1 << 11

# In the reply to an open.
FOPEN_KEEP_CACHE = 1 << 1
FOPEN_CACHE_DIR = 1 << 3
FOPEN_NOFLUSH = 1 << 5

FUSE_WRITE_CACHE = 1 << 0  # the write is of a cached page, and not a program's call

# The caller's change must clear the set-user-id or set-group-id bit.
FUSE_WRITE_KILL_SUIDGID = 1 << 2
FUSE_OPEN_KILL_SUIDGID = 1 << 0
FUSE_SETXATTR_ACL_KILL_SGID = 1 << 0

FUSE_LK_FLOCK = 1 << 0

FUSE_NOTIFY_INVAL_INODE = 2
FUSE_NOTIFY_INVAL_ENTRY = 3


def _layout(name: str, /, **fields: str) -> struct.Struct:
    FIELDS[name] = fields
    return struct.Struct("=" + "".join(fields.values()))


def _unused(size_bytes: int) -> str:
    """From the field of that name on. It is skipped when unpacked, and zero when packed."""
    return f"{size_bytes}x"


# From the kernel.

IN_HEADER = _layout(
    "fuse_in_header",
    len=_U32,
    opcode=_U32,
    unique=_U64,
    nodeid=_U64,
    uid=_U32,
    gid=_U32,
    pid=_U32,
    total_extlen=_unused(4),
)
INIT_IN = _layout("fuse_init_in", major=_U32, minor=_U32, max_readahead=_U32, flags=_U32)  # newer kernels send more
INTERRUPT_IN = _layout("fuse_interrupt_in", unique=_U64)
FORGET_IN = _layout("fuse_forget_in", nlookup=_U64)
BATCH_FORGET_IN = _layout("fuse_batch_forget_in", count=_U32, dummy=_unused(4))
FORGET_ONE = _layout("fuse_forget_one", nodeid=_U64, nlookup=_U64)
MKNOD_IN = _layout("fuse_mknod_in", mode=_U32, rdev=_U32, umask=_U32, padding=_unused(4))
MKDIR_IN = _layout("fuse_mkdir_in", mode=_U32, umask=_U32)
RENAME_IN = _layout("fuse_rename_in", newdir=_U64)
RENAME2_IN = _layout("fuse_rename2_in", newdir=_U64, flags=_U32, padding=_unused(4))
LINK_IN = _layout("fuse_link_in", oldnodeid=_U64)
SETATTR_IN = _layout(
    "fuse_setattr_in",
    valid=_U32,
    padding=_unused(4),
    fh=_U64,
    size=_U64,
    lock_owner=_unused(8),
    atime=_I64,
    mtime=_I64,
    ctime=_unused(8),
    atimensec=_U32,
    mtimensec=_U32,
    ctimensec=_unused(4),
    mode=_U32,
    unused4=_unused(4),
    uid=_U32,
    gid=_U32,
    unused5=_unused(4),
)
OPEN_IN = _layout("fuse_open_in", flags=_U32, open_flags=_U32)
CREATE_IN = _layout("fuse_create_in", flags=_U32, mode=_U32, umask=_U32, open_flags=_unused(4))
READ_IN = _layout("fuse_read_in", fh=_U64, offset=_U64, size=_U32, read_flags=_unused(20))
WRITE_IN = _layout(
    "fuse_write_in",
    fh=_U64,
    offset=_U64,
    size=_U32,
    write_flags=_U32,
    lock_owner=_unused(8),
    flags=_U32,
    padding=_unused(4),
)
FLUSH_IN = _layout("fuse_flush_in", fh=_U64, unused=_unused(8), lock_owner=_U64)
FILE_LOCK = _layout("fuse_file_lock", start=_U64, end=_U64, type=_U32, pid=_U32)  # also the reply to GETLK
LK_IN = _layout(
    "fuse_lk_in", fh=_U64, owner=_U64, lk=FILE_LOCK.format.removeprefix("="), lk_flags=_U32, padding=_unused(4)
)
FSYNC_IN = _layout("fuse_fsync_in", fh=_U64, fsync_flags=_unused(8))
RELEASE_IN = _layout("fuse_release_in", fh=_U64, flags=_unused(16))
GETXATTR_IN = _layout("fuse_getxattr_in", size=_U32, padding=_unused(4))
SETXATTR_IN = _layout("fuse_setxattr_in", size=_U32, flags=_U32, setxattr_flags=_U32, padding=_unused(4))
COMPAT_SETXATTR_IN = struct.Struct("=II")  # its first two fields, without SETXATTR_EXT
FALLOCATE_IN = _layout("fuse_fallocate_in", fh=_U64, offset=_U64, length=_U64, mode=_U32, padding=_unused(4))
LSEEK_IN = _layout("fuse_lseek_in", fh=_U64, offset=_U64, whence=_U32, padding=_unused(4))
COPY_FILE_RANGE_IN = _layout(
    "fuse_copy_file_range_in",
    fh_in=_U64,
    off_in=_U64,
    nodeid_out=_unused(8),
    fh_out=_U64,
    off_out=_U64,
    len=_U64,
    flags=_U64,
)

# To the kernel.

_ATTR = {
    "ino": _U64,
    "size": _U64,
    "blocks": _U64,
    "atime": _I64,
    "mtime": _I64,
    "ctime": _I64,
    "atimensec": _U32,
    "mtimensec": _U32,
    "ctimensec": _U32,
    "mode": _U32,
    "nlink": _U32,
    "uid": _U32,
    "gid": _U32,
    "rdev": _U32,
    "blksize": _U32,
    "flags": _unused(4),
}
OUT_HEADER = _layout("fuse_out_header", len=_U32, error=_I32, unique=_U64)
INIT_OUT = _layout(
    "fuse_init_out",
    major=_U32,
    minor=_U32,
    max_readahead=_U32,
    flags=_U32,
    max_background=_U16,
    congestion_threshold=_U16,
    max_write=_U32,
    time_gran=_U32,
    max_pages=_U16,
    map_alignment=_unused(34),
)
ATTR = _layout("fuse_attr", **_ATTR)
# An ATTR follows each of these two.
ENTRY_OUT = _layout(
    "fuse_entry_out", nodeid=_U64, generation=_unused(8), entry_valid=_U64, attr_valid=_U64, entry_valid_nsec=_unused(8)
)
ATTR_OUT = _layout("fuse_attr_out", attr_valid=_U64, attr_valid_nsec=_unused(8))
DIRENT = _layout("fuse_dirent", ino=_U64, off=_U64, namelen=_U32, type=_U32)
OPEN_OUT = _layout("fuse_open_out", fh=_U64, open_flags=_U32, padding=_unused(4))
WRITE_OUT = _layout("fuse_write_out", size=_U32, padding=_unused(4))
GETXATTR_OUT = _layout("fuse_getxattr_out", size=_U32, padding=_unused(4))
LSEEK_OUT = _layout("fuse_lseek_out", offset=_U64)
KSTATFS = _layout(
    "fuse_kstatfs",
    blocks=_U64,
    bfree=_U64,
    bavail=_U64,
    files=_U64,
    ffree=_U64,
    bsize=_U32,
    namelen=_U32,
    frsize=_U32,
    padding=_unused(28),
)
NOTIFY_INVAL_INODE_OUT = _layout("fuse_notify_inval_inode_out", ino=_U64, off=_I64, len=_I64)
NOTIFY_INVAL_ENTRY_OUT = _layout("fuse_notify_inval_entry_out", parent=_U64, namelen=_U32, flags=_unused(4))
