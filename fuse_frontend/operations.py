"""One handler for each kind of kernel request."""

import errno
import itertools
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, ReaddirToken, RequestContext, SetattrFields, StatvfsData

from roamfs.actors.client import Attributes, Client
from roamfs.fuse_frontend.files import Files
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.replies import Replies, handler
from roamfs.storage import limits
from roamfs.storage.cache.view import Unknown

_STATFS_BLOCK_BYTES = 4096
_DOTS = [b".", b".."]


@dataclass(slots=True)
class _OpenDirectory:
    node: int
    program: tuple[int, ...]
    names: list[bytes] | None = None  # taken at the first read, so that each position keeps its meaning


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, client: Client, inodes: Inodes, files: Files, replies: Replies) -> None:
        self._client = client
        self._tree = client.tree
        self._inodes = inodes
        self._replies = replies
        self._files = files
        self._directories: dict[int, _OpenDirectory] = {}
        self._numbers = itertools.count(1)

    # Names.

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        found = await self._tree.lookup(self._node(parent_inode), name)
        return self._entry(found) if found else self._replies.absent

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, count in inode_list:
            self._inodes.forget(number, count)

    @handler
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return self._entry(
            await self._tree.make(self._node(parent_inode), name, stat.S_IFDIR | mode, (ctx.uid, ctx.gid))
        )

    @handler
    async def mknod(self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext) -> EntryAttributes:
        return self._entry(await self._tree.make(self._node(parent_inode), name, mode, (ctx.uid, ctx.gid), rdev=rdev))

    @handler
    async def symlink(self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(
            await self._tree.make(self._node(parent_inode), name, mode, (ctx.uid, ctx.gid), target=target)
        )

    @handler
    async def readlink(self, inode: int, ctx: RequestContext) -> Any:
        return await self._tree.readlink(inode)

    @handler
    async def link(self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext) -> EntryAttributes:
        if self._inodes[inode].is_superseded:
            raise FUSEError(errno.ESTALE)
        return self._entry(await self._tree.link(self._inodes[inode].node, self._node(new_parent_inode), new_name))

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._tree.remove(self._node(parent_inode), name)

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._tree.remove(self._node(parent_inode), name, is_directory=True)

    @handler
    async def rename(
        self,
        parent_inode_old: int,
        name_old: Any,
        parent_inode_new: int,
        name_new: Any,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        source = (self._node(parent_inode_old), name_old)
        target = (self._node(parent_inode_new), name_new)
        if flags == pyfuse3.RENAME_EXCHANGE:
            await self._tree.exchange(source, target)
            await self._note_moved(source)
        elif flags in (0, pyfuse3.RENAME_NOREPLACE):
            await self._tree.rename(source, target, replace=not flags)
        else:
            raise FUSEError(errno.EINVAL)
        await self._note_moved(target)

    # Attributes.

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        attributes = await self._tree.attributes(self._inodes[inode].subject)
        return self._replies.describe(self._inodes[inode], attributes)

    @handler
    async def setattr(
        self, inode: int, attr: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        if fields.update_size:
            await self._files.truncate(self._inodes[inode], fh, attr.st_size)
        changes = {
            "mode": attr.st_mode if fields.update_mode else None,
            "uid": attr.st_uid if fields.update_uid else None,
            "gid": attr.st_gid if fields.update_gid else None,
            "atime_ns": attr.st_atime_ns if fields.update_atime else None,
            # A truncation brings its own time, with the new version.
            "mtime_ns": attr.st_mtime_ns if fields.update_mtime and not fields.update_size else None,
        }
        subject = self._inodes[inode].subject
        if fields.update_size and all(value is None for value in changes.values()):
            attributes = await self._tree.attributes(subject)
        else:
            attributes = await self._tree.set_attributes(subject, **changes)
        return self._replies.describe(self._inodes[inode], attributes)

    @handler
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if not name.startswith(b"user."):  # told that there are no labels or ACLs, `ls -l` stops asking for each file's
            raise FUSEError(errno.ENODATA if name == b"security.capability" else errno.EOPNOTSUPP)
        value = (await self._tree.xattrs(self._inodes[inode].subject)).get(name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @handler
    async def listxattr(self, inode: int, ctx: RequestContext) -> Any:
        return list(await self._tree.xattrs(self._inodes[inode].subject))

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._tree.set_xattr(self._inodes[inode].subject, name, value)

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._tree.set_xattr(self._inodes[inode].subject, name, None)

    @handler
    async def statfs(self, ctx: RequestContext) -> StatvfsData:
        free_blocks, blocks = (size_bytes // _STATFS_BLOCK_BYTES for size_bytes in self._client.space())
        stats = StatvfsData()
        stats.f_bsize = _STATFS_BLOCK_BYTES
        stats.f_frsize = stats.f_bsize
        stats.f_blocks = blocks
        stats.f_files = stats.f_blocks
        stats.f_bfree = free_blocks
        stats.f_bavail = stats.f_bfree
        stats.f_ffree = stats.f_bfree
        stats.f_favail = stats.f_bfree
        stats.f_namemax = limits.NAME_BYTES
        return stats

    # Files.

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            handle = await self._tree.create(self._node(parent_inode), name, mode, (ctx.uid, ctx.gid))
        except OSError as error:
            if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                raise FUSEError(errno.ESTALE) from None  # it has just appeared; the kernel looks again and opens it
            raise
        attributes = handle.attributes()
        inode = self._inodes.looked_up(attributes)
        return self._files.register(handle, inode), self._replies.describe(inode, attributes)

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        return await self._files.open(self._inodes[inode], flags, ctx.pid)

    @handler
    async def read(self, fh: int, off: int, size: int) -> bytes:
        return await self._files[fh].read(off, size)

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        await self._files[fh].write(off, buf)
        return len(buf)

    @handler
    async def flush(self, fh: int) -> None:
        await self._files[fh].flush()

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._files[fh].fsync()

    @handler
    async def release(self, fh: int) -> None:
        await self._files.release(fh)

    # Directories.

    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> Any:
        number = next(self._numbers)
        self._directories[number] = _OpenDirectory(self._node(inode), self._files.ancestry.of(ctx.pid))
        return number

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        directory = self._directories[fh]
        if directory.names is None or start_id == 0:
            directory.names = _DOTS + await self._tree.list(directory.node, directory.program)
        replied = False
        for position in range(start_id, len(directory.names)):
            name: Any = directory.names[position]
            if position < len(_DOTS):
                if not pyfuse3.readdir_reply(token, name, await self._dot(directory.node, position), position + 1):
                    return
                continue
            try:
                found = self._tree.lookup_now(directory.node, name)
            except Unknown:
                if replied:  # an answer that has begun must not wait: it could go stale before the kernel has it
                    return
                found = await self._tree.lookup(directory.node, name)
            if found:
                entry = self._entry(found)
                if not pyfuse3.readdir_reply(token, name, entry, position + 1):
                    self._inodes.forget(entry.st_ino, 1)
                    return
                replied = True

    async def releasedir(self, fh: int) -> None:
        del self._directories[fh]

    @handler
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._client.fsync()

    def _node(self, directory: int) -> int:
        return self._inodes[directory].node

    def _entry(self, attributes: Attributes) -> EntryAttributes:
        return self._replies.describe(self._inodes.looked_up(attributes), attributes)

    async def _dot(self, directory: int, position: int) -> EntryAttributes:
        links = (await self._tree.attributes(directory)).links
        entry: Any = EntryAttributes()
        node = links[0][0] if position and links else directory
        entry.st_ino = next(iter(self._inodes.numbers_of(node)), node)
        entry.st_mode = stat.S_IFDIR
        reply: EntryAttributes = entry
        return reply

    async def _note_moved(self, place: tuple[int, bytes]) -> None:
        found = await self._tree.lookup(*place)
        if found and (inode := self._inodes.of_node(found.node)):
            inode.links = found.links
