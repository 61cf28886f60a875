"""Attributes and errors, as the kernel wants them."""

import errno
import functools
import os
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

import pyfuse3

from roamfs.actors.client import Attributes
from roamfs.fuse_frontend.inodes import Inode
from roamfs.storage.errors import Refused, RoamfsError, Unreachable, describe
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.logs import get_logger

# The server tells us of every change, so the kernel may cache for long. Absent names cannot all be recalled.
_PRESENT_S = 24 * 3600
_ABSENT_S = 60
# Programs size their buffers by it. A reader's is small, so that a look at a header fetches little.
_BLOCK_BYTES = 128 * KIB
_EMPTY_FILE_BLOCK_BYTES = MIB
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")
log = get_logger()


class Replies:
    def __init__(self, *, stored_owners: bool) -> None:
        self._owner = None if stored_owners else (os.getuid(), os.getgid())
        self.absent = pyfuse3.EntryAttributes()
        self.absent.entry_timeout = _ABSENT_S

    def describe(self, inode: Inode, attributes: Attributes) -> pyfuse3.EntryAttributes:
        inode.told_version = attributes.version
        inode.links = attributes.links
        entry: Any = pyfuse3.EntryAttributes()
        entry.st_ino = inode.number
        entry.st_mode = attributes.mode
        entry.st_nlink = attributes.nlink
        entry.st_uid, entry.st_gid = self._owner or (attributes.uid, attributes.gid)
        entry.st_size = attributes.size
        entry.st_rdev = attributes.rdev
        entry.st_blksize = _BLOCK_BYTES if attributes.size or not attributes.is_file else _EMPTY_FILE_BLOCK_BYTES
        entry.st_blocks = (attributes.stored_bytes + 511) // 512
        entry.st_atime_ns = attributes.atime_ns
        entry.st_mtime_ns = attributes.mtime_ns
        entry.st_ctime_ns = attributes.ctime_ns
        entry.entry_timeout = _PRESENT_S
        entry.attr_timeout = entry.entry_timeout
        reply: pyfuse3.EntryAttributes = entry
        return reply


def handler(
    method: Callable[_Parameters, Coroutine[Any, Any, _Result]],
) -> Callable[_Parameters, Coroutine[Any, Any, _Result]]:
    """An exception that escaped to pyfuse3 would end the mount."""

    @functools.wraps(method)
    async def guarded(*arguments: _Parameters.args, **named: _Parameters.kwargs) -> _Result:
        try:
            return await method(*arguments, **named)
        except pyfuse3.FUSEError:
            raise
        except OSError as error:
            if not isinstance(error, Refused | Unreachable):
                log.warning("a call failed", call=method.__name__, cause=describe(error))
            # A fault in the state folder, such as a file gone from it, must not pass for an answer about the volume.
            meant = isinstance(error, RoamfsError) or error.errno in (errno.ENOSPC, errno.EDQUOT)
            raise pyfuse3.FUSEError(error.errno if meant and error.errno else errno.EIO) from None
        except Exception:
            log.exception("a call crashed", call=method.__name__)
            raise pyfuse3.FUSEError(errno.EIO) from None

    return guarded
