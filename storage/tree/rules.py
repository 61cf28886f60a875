"""The tree rules: one pure function from a tree and a record to what changes.

A laptop runs it over its view and the server over the volume. It writes nothing, so a refusal leaves no
trace. ESTALE means that the tree is not as the record's author saw it.
"""

import errno
import stat
from collections.abc import Callable, Collection, Iterator
from typing import Any, Protocol

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.errors import Damaged, Refused, refused
from roamfs.storage.ids import FIRST_MINTED, NOTHING, ROOT
from roamfs.storage.tree import groups
from roamfs.storage.tree.model import Delta, Node, Place, size_of
from roamfs.storage.tree.records import (
    Create,
    Dismiss,
    Exchange,
    Link,
    Record,
    Remove,
    Rename,
    SetAttr,
    SetXattr,
    Store,
)

_KINDS = {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK}


class Tree(Protocol):
    def node(self, node_id: int) -> Node | None:
        """None if there is no such node."""

    def entry(self, place: Place) -> int:
        """The id under a name, or `NOTHING`."""

    def is_empty(self, directory: int) -> bool: ...


class ListedTree(Protocol):
    """A volume's tree, now or as it was."""

    def node(self, node_id: int) -> Node | None: ...

    def entry(self, place: Place) -> int: ...

    def children(self, directory: int, after: bytes = b"") -> Iterator[tuple[bytes, int]]:
        """In the order of their names."""


def apply(tree: Tree, record: Record) -> Delta:
    edit = _Edit(tree, record.time_ns)
    _RULES[type(record)](edit, record)
    entries = [(*place, child) for place, child in edit.entries.items()] if edit.entries else ()
    return Delta(tuple(edit.nodes.values()), tuple(entries))


def check_name(name: bytes) -> None:
    if len(name) > limits.NAME_BYTES:
        raise refused(errno.ENAMETOOLONG)
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise refused(errno.EINVAL)


def check_names(delta: Delta) -> None:
    try:
        for _, name, _ in delta.entries:
            check_name(name)
    except Refused:
        raise Damaged("the server sent a name that is not valid") from None


def path_of(find: Callable[[int], Node | None], place: Place) -> bytes:
    """The path of a place from the root. `?` stands for ancestors that `find` does not know."""
    parent, name = place
    names = [name]
    while parent != ROOT:
        node = find(parent)
        if node is None or not node.links or len(names) > limits.TREE_DEPTH:
            names.append(b"?")
            break
        parent, name = node.links[0]
        names.append(name)
    return b"/".join(reversed(names))


class _Edit:
    """A tree with one record's changes laid over it."""

    __slots__ = ("entries", "nodes", "time_ns", "tree")

    def __init__(self, tree: Tree, time_ns: int) -> None:
        self.tree = tree
        self.time_ns = time_ns
        self.nodes: dict[int, Node] = {}
        self.entries: dict[Place, int] = {}

    def get(self, node_id: int) -> Node:
        node = self.nodes.get(node_id) or self.tree.node(node_id)
        if node is None:
            raise refused(errno.ENOENT)
        return node

    def update(self, node: Node, **fields: Any) -> None:
        self.nodes[node.id] = replace(node, ctime_ns=self.time_ns, **fields)

    def occupant(self, place: Place) -> int:
        check_name(place[1])
        if not self.get(place[0]).is_dir:
            raise refused(errno.ENOTDIR)
        return self.tree.entry(place)

    def expect_free(self, place: Place) -> None:
        if self.occupant(place):
            raise refused(errno.EEXIST)

    def expect_at(self, place: Place, node_id: int) -> Node:
        found = self.occupant(place)
        if not found or found != node_id:
            raise refused(errno.ESTALE if found else errno.ENOENT)
        return self.get(node_id)

    def expect_removable(self, node: Node, version: int) -> None:
        if node.version != version:
            raise refused(errno.ESTALE)
        if node.is_dir and not self.tree.is_empty(node.id):
            raise refused(errno.ENOTEMPTY)

    def expect_outside(self, directory: int, moved: Node) -> None:
        if not moved.is_dir:
            return
        for _ in range(limits.TREE_DEPTH):
            if directory == moved.id:
                raise refused(errno.EINVAL)
            if directory == ROOT:
                return
            directory = self.get(directory).links[0][0]
        raise refused(errno.ENAMETOOLONG)

    def attach(self, node_id: int, place: Place) -> None:
        node = self.get(node_id)
        self.update(node, links=(*node.links, place))
        self.set_entry(place, node_id, node.is_dir)

    def detach(self, node_id: int, place: Place) -> None:
        node = self.get(node_id)
        self.update(node, links=tuple(link for link in node.links if link != place))
        self.set_entry(place, NOTHING, -node.is_dir)

    def set_entry(self, place: Place, child: int, more_subdirs: int) -> None:
        parent = self.get(place[0])
        # A laptop's count lags while its own changes hide a colleague's.
        subdirs = max(0, parent.subdirs + more_subdirs)
        self.nodes[parent.id] = replace(parent, ctime_ns=self.time_ns, mtime_ns=self.time_ns, subdirs=subdirs)
        self.entries[place] = child


def _create(edit: _Edit, record: Create) -> None:
    kind = stat.S_IFMT(record.mode)
    now = record.time_ns
    if kind not in _KINDS or record.node < FIRST_MINTED or b"\0" in record.target:
        raise refused(errno.EINVAL)
    if bool(record.target) != (kind == stat.S_IFLNK):
        raise refused(errno.EINVAL)
    if len(record.target) > limits.SYMLINK_BYTES:
        raise refused(errno.ENAMETOOLONG)
    edit.expect_free(record.place)
    parent = edit.get(record.place[0])
    mode = record.mode
    gid = record.gid
    if parent.mode & stat.S_ISGID:
        gid = parent.gid
        mode |= stat.S_ISGID if kind == stat.S_IFDIR else 0
    content = () if kind == stat.S_IFREG and record.version else None
    edit.nodes[record.node] = Node(
        id=record.node,
        mode=mode,
        uid=record.uid,
        gid=gid,
        atime_ns=now,
        mtime_ns=now,
        ctime_ns=now,
        links=(record.place,),
        version=record.version,
        content=content,
        target=record.target,
        rdev=record.rdev,
    )
    edit.set_entry(record.place, record.node, kind == stat.S_IFDIR)


def _link(edit: _Edit, record: Link) -> None:
    node = edit.get(record.node)
    edit.expect_free(record.place)
    if node.is_dir:
        raise refused(errno.EPERM)
    if len(node.links) >= limits.LINKS_PER_FILE:
        raise refused(errno.EMLINK)
    edit.attach(node.id, record.place)


def _remove(edit: _Edit, record: Remove) -> None:
    edit.expect_removable(edit.expect_at(record.place, record.node), record.version)
    edit.detach(record.node, record.place)


def _rename(edit: _Edit, record: Rename) -> None:
    moved = edit.expect_at(record.source, record.node)
    occupant = edit.occupant(record.place)
    if occupant == moved.id:
        return
    edit.expect_outside(record.place[0], moved)
    if occupant:
        if occupant != record.displaced:
            raise refused(errno.EEXIST)
        displaced = edit.get(occupant)
        if displaced.is_dir != moved.is_dir:
            raise refused(errno.EISDIR if displaced.is_dir else errno.ENOTDIR)
        edit.expect_removable(displaced, record.displaced_version)
        edit.detach(occupant, record.place)
        if moved.is_file and displaced.content is not None and (moved.content is None or record.unfinished):
            # Never give up a complete version for an incomplete one: show the old until the new is stored.
            edit.update(moved, content=displaced.content, inherits=True)
        if displaced.sharing and not moved.sharing:  # a save by rename
            edit.update(edit.get(moved.id), sharing=displaced.sharing)
        member = groups.membership_of(displaced)
        if member and moved.is_file and groups.ATTRIBUTE not in dict(moved.xattrs):
            xattrs = (*moved.xattrs, (groups.ATTRIBUTE, member.encode()))
            edit.update(edit.get(moved.id), xattrs=xattrs if _fit(xattrs) else moved.xattrs)
    edit.detach(moved.id, record.source)
    edit.attach(moved.id, record.place)


def _exchange(edit: _Edit, record: Exchange) -> None:
    one = edit.expect_at(record.place, record.node)
    other = edit.expect_at(record.other_place, record.other)
    if one.id == other.id:
        return
    edit.expect_outside(record.other_place[0], one)
    edit.expect_outside(record.place[0], other)
    edit.detach(one.id, record.place)
    edit.detach(other.id, record.other_place)
    edit.attach(one.id, record.other_place)
    edit.attach(other.id, record.place)


def _store(edit: _Edit, record: Store) -> None:
    if record.version < FIRST_MINTED or size_of(record.content) > limits.FILE_BYTES:
        raise refused(errno.EINVAL)
    node = edit.get(record.node)
    if not node.is_file:
        raise refused(errno.EINVAL)
    if node.version != record.base:
        raise refused(errno.ESTALE)
    edit.update(
        node,
        version=record.version,
        content=record.content,
        mtime_ns=record.mtime_ns,
        inherits=False,
        follows=record.follows,
    )


def _set_attr(edit: _Edit, record: SetAttr) -> None:
    node = edit.get(record.node)
    edit.nodes[node.id] = replace(
        node,
        ctime_ns=edit.time_ns,
        mode=node.mode if record.mode is None else stat.S_IFMT(node.mode) | stat.S_IMODE(record.mode),
        uid=node.uid if record.uid is None else record.uid,
        gid=node.gid if record.gid is None else record.gid,
        atime_ns=node.atime_ns if record.atime_ns is None else record.atime_ns,
        mtime_ns=node.mtime_ns if record.mtime_ns is None else record.mtime_ns,
        sharing=node.sharing if record.sharing is None else record.sharing,
    )


def _set_xattr(edit: _Edit, record: SetXattr) -> None:
    if not record.name.startswith(b"user."):
        raise refused(errno.EOPNOTSUPP)
    if record.name == b"user." or b"\0" in record.name:
        raise refused(errno.EINVAL)
    if len(record.name) > limits.NAME_BYTES:
        raise refused(errno.ERANGE)
    node = edit.get(record.node)
    xattrs = dict(node.xattrs)
    if record.value is not None:
        xattrs[record.name] = record.value
    elif xattrs.pop(record.name, None) is None:
        raise refused(errno.ENODATA)
    if not _fit(xattrs.items()):
        raise refused(errno.ENOSPC)
    edit.update(node, xattrs=tuple(xattrs.items()))


def _fit(xattrs: Collection[tuple[bytes, bytes]]) -> bool:
    size_bytes = sum(len(name) + len(value) for name, value in xattrs)
    return len(xattrs) <= limits.XATTRS_PER_FILE and size_bytes <= limits.XATTR_BYTES_PER_FILE


_RULES: dict[type, Callable[[_Edit, Any], None]] = {
    Create: _create,
    Link: _link,
    Remove: _remove,
    Rename: _rename,
    Exchange: _exchange,
    Store: _store,
    SetAttr: _set_attr,
    SetXattr: _set_xattr,
    Dismiss: lambda edit, record: None,
}
