"""What `stat` needs to know."""

import stat

from msgspec import Struct

from roamfs.storage.tree.model import Node, Place, holes_of

PREVIEWED = -(1 << 63)  # the version of a file whose size and time are those that another laptop has announced


class Attributes(Struct, gc=False):
    node: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    stored_bytes: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    rdev: int
    version: int  # differs whenever the stored content does
    links: tuple[Place, ...]

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)


def version_of(node: Node) -> int:
    """A file may show the content that it was renamed over, which is not the version that it has."""
    return -1 - node.version if node.inherits else node.version


def attributes_of(node: Node) -> Attributes:
    size = node.size
    stored_bytes = size - holes_of(node.content) if node.content else size
    return Attributes(
        node=node.id,
        mode=node.mode,
        uid=node.uid,
        gid=node.gid,
        nlink=node.nlink,
        size=size,
        stored_bytes=stored_bytes,
        atime_ns=node.atime_ns,
        mtime_ns=node.mtime_ns,
        ctime_ns=node.ctime_ns,
        rdev=node.rdev,
        version=version_of(node),
        links=node.links,
    )
