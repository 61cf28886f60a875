"""The replies that carry an object's attributes. Giving one records what the kernel now knows."""

import os

from roamfs.actors.client import Attributes, Handle
from roamfs.fuse_frontend.inodes import Inode, Inodes, KernelPlace, st_ino_of
from roamfs.fuse_frontend.kernel import replies
from roamfs.fuse_frontend.kernel.layouts import ATTR, ATTR_OUT, ENTRY_OUT
from roamfs.storage.limits import KIB, MIB

# The server tells us of every change, so the kernel may cache for long. Absent names cannot all be recalled.
_PRESENT_S = 24 * 3600
ABSENT = replies.absent(valid_s=60)
# Programs size their buffers by it. A reader's is small, so that a look at a header fetches little.
_BLOCK_BYTES = 128 * KIB
_EMPTY_FILE_BLOCK_BYTES = MIB
_NS = 10**9
_ATTR_OUT = ATTR_OUT.pack(_PRESENT_S)


class StatReplies:
    def __init__(self, inodes: Inodes, *, stored_owners: bool) -> None:
        self._inodes = inodes
        self._owner = None if stored_owners else (os.getuid(), os.getgid())

    def entry(self, place: KernelPlace | None, attributes: Attributes) -> tuple[Inode, bytes]:
        """For a name. The kernel counts it as one more reference to the inode."""
        inode = self._inodes.looked_up(attributes)
        if place and inode.is_directory:
            self._inodes.put(place, inode)
        head = ENTRY_OUT.pack(inode.number, _PRESENT_S, _PRESENT_S)
        return inode, head + self._pack(inode, inode.st_ino, attributes)

    def attributes(self, inode: Inode, attributes: Attributes) -> bytes:
        st_ino = inode.st_ino
        subject = inode.subject
        # The number stays with the name. SQLite would take a new one for a sign that its database had been moved.
        if isinstance(subject, Handle) and subject.is_outdated and not subject.file.writers:
            st_ino = st_ino_of(subject.file.key)
        return _ATTR_OUT + self._pack(inode, st_ino, attributes)

    def _pack(self, inode: Inode, st_ino: int, attributes: Attributes) -> bytes:
        inode.told_version = attributes.version
        inode.links = attributes.links
        uid, gid = self._owner or (attributes.uid, attributes.gid)
        atime_s, atime_ns = divmod(attributes.atime_ns, _NS)
        mtime_s, mtime_ns = divmod(attributes.mtime_ns, _NS)
        ctime_s, ctime_ns = divmod(attributes.ctime_ns, _NS)
        return ATTR.pack(
            st_ino,
            attributes.size,
            (attributes.stored_bytes + 511) // 512,
            atime_s,
            mtime_s,
            ctime_s,
            atime_ns,
            mtime_ns,
            ctime_ns,
            attributes.mode,
            attributes.nlink,
            uid,
            gid,
            attributes.rdev,
            _BLOCK_BYTES if attributes.size or not attributes.is_file else _EMPTY_FILE_BLOCK_BYTES,
        )
