"""`stat`, the calls that set attributes, and `statfs`."""

from roamfs.actors.client import Client
from roamfs.fuse_frontend.calls.files import Files
from roamfs.fuse_frontend.calls.set_id import without_set_id
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.invalidator import Invalidator
from roamfs.fuse_frontend.kernel import layouts
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.layouts import Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.fuse_frontend.stat_replies import StatReplies
from roamfs.storage import limits

_BLOCK_BYTES = 4096
_NS = 10**9


class AttributeCalls:
    def __init__(
        self, client: Client, inodes: Inodes, replies: StatReplies, files: Files, invalidator: Invalidator
    ) -> None:
        self._invalidator = invalidator
        self._client = client
        self._tree = client.tree
        self._inodes = inodes
        self._replies = replies
        self._files = files

    def handlers(self) -> dict[int, Handler]:
        return {Opcode.GETATTR: self.getattr, Opcode.SETATTR: self.setattr, Opcode.STATFS: self.statfs}

    async def getattr(self, request: Request) -> bytes:
        inode = self._inodes[request.nodeid]
        return self._replies.attributes(inode, await self._tree.attributes(inode.subject))

    async def setattr(
        self,
        request: Request,
        valid: int,
        number: int,
        size: int,
        atime_s: int,
        mtime_s: int,
        atime_ns: int,
        mtime_ns: int,
        mode: int,
        uid: int,
        gid: int,
    ) -> bytes:
        inode = self._inodes[request.nodeid]
        truncates = valid & layouts.FATTR_SIZE
        changes = {}
        if valid & layouts.FATTR_MODE:
            changes["mode"] = mode
        elif valid & layouts.FATTR_KILL_SUIDGID:
            before = (await self._tree.attributes(inode.subject)).mode
            if without_set_id(before) != before:
                changes["mode"] = without_set_id(before)
        if valid & layouts.FATTR_UID:
            changes["uid"] = uid
        if valid & layouts.FATTR_GID:
            changes["gid"] = gid
        if valid & layouts.FATTR_ATIME:
            changes["atime_ns"] = atime_s * _NS + atime_ns
        if valid & layouts.FATTR_MTIME and not truncates:  # a truncation brings its own time, with the new version
            changes["mtime_ns"] = mtime_s * _NS + mtime_ns
        if truncates:
            await self._files.truncate(inode, number if valid & layouts.FATTR_FH else None, size)
        self._invalidator.refresh_twins(inode)
        if truncates and not changes:
            return await self.getattr(request)
        return self._replies.attributes(inode, await self._tree.set_attributes(inode.subject, **changes))

    async def statfs(self, request: Request) -> bytes:
        free_bytes, total_bytes = self._client.space()
        free = free_bytes // _BLOCK_BYTES
        total = total_bytes // _BLOCK_BYTES
        # There is no limit on files, so their two counts repeat those of the blocks.
        return layouts.KSTATFS.pack(total, free, free, total, free, _BLOCK_BYTES, limits.NAME_BYTES, _BLOCK_BYTES)
