"""The names of conflict copies, of editors' backups, and of the files that go with a database."""

import os
import re
import time

from roamfs.storage import limits

# SQLite's endings.
JOURNAL = b"-journal"
WRITE_AHEAD_LOG = b"-wal"
SHARED_MEMORY = b"-shm"

_LONGEST_EXTENSION = 32
_MARK = re.compile(rb"\.conflict-[A-Za-z0-9_-]{1,32}-\d{8}-\d{6}(?=\.|\Z)")
_BACKUP_ENDINGS = re.compile(rb"~+|\.~\d+~|\.?(?:bak|backup|old|orig)|___jb_old___", re.IGNORECASE)


def copy_name(name: bytes, laptop: str, time_s: int, kind: str = "conflict") -> bytes:
    """A copy of a copy is named after the original, so marks never pile up."""
    name = _MARK.sub(b"", name)
    stem, extension = os.path.splitext(name)  # noqa: PTH122 - names are bytes
    if len(extension) > _LONGEST_EXTENSION:
        stem = name
        extension = b""
    tail = f".{kind}-{laptop}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime(time_s))}".encode() + extension
    end = limits.NAME_BYTES - len(tail)
    while 0 < end < len(stem) and stem[end] & 0xC0 == 0x80:  # do not cut inside a UTF-8 character
        end -= 1
    return stem[:end] + tail


def is_copy_name(name: bytes) -> bool:
    return bool(_MARK.search(name))


def is_backup_name(name: bytes, of: bytes) -> bool:
    return name.startswith(of) and _BACKUP_ENDINGS.fullmatch(name, len(of)) is not None


def has_backup_ending(name: bytes) -> bool:
    return any(_BACKUP_ENDINGS.fullmatch(name, at) for at in range(1, len(name)))


def split_companion(name: bytes) -> tuple[bytes, bytes]:
    """The name of the database that it would go with, and its ending. The ending is empty for any other name."""
    for ending in (JOURNAL, WRITE_AHEAD_LOG, SHARED_MEMORY):
        if name.endswith(ending):
            return name.removesuffix(ending), ending
    return name, b""
