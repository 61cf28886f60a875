"""Extended attributes, and the POSIX ACLs that the kernel reads and writes as two of them."""

import errno
import os

from roamfs.actors.client import Client
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.kernel import replies
from roamfs.fuse_frontend.kernel.channel import Handler
from roamfs.fuse_frontend.kernel.layouts import FUSE_SETXATTR_ACL_KILL_SGID, Opcode
from roamfs.fuse_frontend.kernel.requests import Request
from roamfs.storage.errors import refused
from roamfs.storage.tree import acls

_STORED_ACLS = {b"system.posix_acl_access": acls.ACCESS, b"system.posix_acl_default": acls.DEFAULT}
_SHOWN_ACLS = {stored: shown for shown, stored in _STORED_ACLS.items()}


class XattrCalls:
    def __init__(self, client: Client, inodes: Inodes) -> None:
        self._tree = client.tree
        self._inodes = inodes

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.GETXATTR: self.getxattr,
            Opcode.LISTXATTR: self.listxattr,
            Opcode.SETXATTR: self.setxattr,
            Opcode.REMOVEXATTR: self.removexattr,
        }

    async def getxattr(self, request: Request, room_bytes: int, name: bytes) -> bytes:
        subject = self._inodes[request.nodeid].subject
        if name in _STORED_ACLS:
            value = await self._tree.acl(subject, _STORED_ACLS[name])
        elif name in _SHOWN_ACLS or name == b"security.capability":
            value = None
        elif name.startswith(b"user."):
            value = (await self._tree.xattrs(subject)).get(name)
        else:  # told that there are no labels, `ls -l` stops asking for each file's
            raise refused(errno.EOPNOTSUPP)
        if value is None:
            raise refused(errno.ENODATA)
        return replies.xattr(value, room_bytes)

    async def listxattr(self, request: Request, room_bytes: int) -> bytes:
        names = await self._tree.xattrs(self._inodes[request.nodeid].subject)
        return replies.xattr(b"".join(_SHOWN_ACLS.get(name, name) + b"\0" for name in names), room_bytes)

    async def setxattr(
        self, request: Request, _: int, flags: int, acl_flags: int, name: bytes, value: bytes | None
    ) -> None:
        subject = self._inodes[request.nodeid].subject
        if name in _STORED_ACLS:
            clears_setgid = bool(acl_flags & FUSE_SETXATTR_ACL_KILL_SGID)
            await self._tree.set_acl(subject, _STORED_ACLS[name], value, clears_setgid=clears_setgid)
            return
        if name in _SHOWN_ACLS:  # anyone who may write a file may set its user xattrs, but only its owner its ACL
            raise refused(errno.EPERM)
        if flags:
            exists = name in await self._tree.xattrs(subject)
            if exists and flags & os.XATTR_CREATE:
                raise refused(errno.EEXIST)
            if not exists and flags & os.XATTR_REPLACE:
                raise refused(errno.ENODATA)
        await self._tree.set_xattr(subject, name, value)

    async def removexattr(self, request: Request, name: bytes) -> None:
        await self.setxattr(request, 0, 0, 0, name, None)
