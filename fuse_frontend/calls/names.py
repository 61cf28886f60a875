"""Looking up, making, moving and removing names."""

import contextlib
import errno
import stat

from roamfs.actors.client import Attributes, Client
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.layouts import FORGET_ONE, Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.fuse_frontend.process_ancestry import ProcessAncestry
from roamfs.fuse_frontend.stat_replies import ABSENT, StatReplies
from roamfs.storage.cache.view import Unknown
from roamfs.storage.errors import Unreachable, refused
from roamfs.storage.tree.model import Place

_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2


class NameCalls:
    def __init__(self, client: Client, inodes: Inodes, replies: StatReplies, ancestry: ProcessAncestry) -> None:
        self._tree = client.tree
        self._inodes = inodes
        self._replies = replies
        self._process_of = ancestry.process_of

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.LOOKUP: self.lookup,
            Opcode.FORGET: self.forget,
            Opcode.BATCH_FORGET: self.batch_forget,
            Opcode.MKDIR: self.mkdir,
            Opcode.MKNOD: self.mknod,
            Opcode.SYMLINK: self.symlink,
            Opcode.READLINK: self.readlink,
            Opcode.LINK: self.link,
            Opcode.UNLINK: self.unlink,
            Opcode.RMDIR: self.rmdir,
            Opcode.RENAME: self.rename,
            Opcode.RENAME2: self.rename2,
        }

    async def lookup(self, request: Request, name: bytes) -> bytes:
        directory = self._node(request)
        try:
            found = await self._tree.lookup(directory, name)
        except Unreachable:
            # The kernel makes only a name that it could not find. It does not cache this answer, as it would `ABSENT`.
            if self._tree.may_assume_free(directory, name):
                raise refused(errno.ENOENT) from None
            raise
        return self._entry(request, name, found) if found else ABSENT

    async def forget(self, request: Request, count: int) -> None:
        self._inodes.forget(request.nodeid, count)

    async def batch_forget(self, request: Request, _: int, items: bytes) -> None:
        for number, count in FORGET_ONE.iter_unpack(items):
            self._inodes.forget(number, count)

    async def mkdir(self, request: Request, mode: int, umask: int, name: bytes) -> bytes:
        return await self.mknod(request, stat.S_IFDIR | stat.S_IMODE(mode), 0, umask, name)

    async def mknod(self, request: Request, mode: int, rdev: int, umask: int, name: bytes) -> bytes:
        owner = request.uid, request.gid
        made = await self._tree.make(self._node(request), name, mode, owner, rdev=rdev, umask=umask)
        return self._entry(request, name, made)

    async def symlink(self, request: Request, name: bytes, target: bytes) -> bytes:
        owner = request.uid, request.gid
        made = await self._tree.make(self._node(request), name, stat.S_IFLNK | 0o777, owner, target=target)
        return self._entry(request, name, made)

    async def readlink(self, request: Request) -> bytes:
        return await self._tree.readlink(self._node(request))

    async def link(self, request: Request, number: int, name: bytes) -> bytes:
        inode = self._inodes[number]
        if inode.is_superseded:
            raise refused(errno.ESTALE)
        return self._entry(request, name, await self._tree.link(inode.node, self._node(request), name))

    async def unlink(self, request: Request, name: bytes) -> None:
        await self._tree.remove(self._node(request), name, process=self._process_of(request.thread))

    async def rmdir(self, request: Request, name: bytes) -> None:
        await self._tree.remove(self._node(request), name, is_directory=True, process=self._process_of(request.thread))
        self._inodes.take((request.nodeid, name))

    async def rename(self, request: Request, new_directory: int, name: bytes, new_name: bytes) -> None:
        await self.rename2(request, new_directory, 0, name, new_name)

    async def rename2(self, request: Request, new_directory: int, flags: int, name: bytes, new_name: bytes) -> None:
        source = self._node(request), name
        target = self._inodes[new_directory].node, new_name
        if flags == _RENAME_EXCHANGE:
            await self._tree.exchange(source, target)
            self._note_links(source)
        elif flags in (0, _RENAME_NOREPLACE):
            await self._tree.rename(source, target, replace=not flags)
        else:
            raise refused(errno.EINVAL)
        self._note_links(target)
        moved = self._inodes.take((request.nodeid, name))
        displaced = self._inodes.take((new_directory, new_name))
        if moved:
            self._inodes.put((new_directory, new_name), moved)
        if displaced and flags == _RENAME_EXCHANGE:
            self._inodes.put((request.nodeid, name), displaced)

    def _node(self, request: Request) -> int:
        return self._inodes[request.nodeid].node

    def _entry(self, request: Request, name: bytes, attributes: Attributes) -> bytes:
        _, entry = self._replies.entry((request.nodeid, name), attributes)
        return entry

    def _note_links(self, place: Place) -> None:
        with contextlib.suppress(Unknown):  # a colleague's change has come since, and tells the kernel itself
            found = self._tree.lookup_now(*place)
            if found and (inode := self._inodes.of_node(found.node)):
                inode.links = found.links
