"""What the server does with a record that the tree rules refuse. Pure, like the rules.

The change that arrived first stands. If the later one brings something (content, a new object, a name),
it is kept beside the original under a conflict name, or in the root if that directory is gone. Either way
its author is told.
"""

import errno
import os
import stat
import time
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from roamfs.storage import limits, tree
from roamfs.storage.errors import Refused
from roamfs.storage.ids import NOTHING, ROOT
from roamfs.storage.model import Delta, Node, Place
from roamfs.storage.records import Create, Exchange, Link, Record, Remove, Rename, SetAttr, SetXattr, Store

_KINDS = {
    Create: "create",
    Link: "link",
    Remove: "remove",
    Rename: "rename",
    Exchange: "rename",
    Store: "write",
    SetAttr: "attributes",
    SetXattr: "attributes",
}
LOST_LOCK = "the lock that it was made under was lost"
_LONGEST_EXTENSION = 32
_UNKNOWN_LAPTOP = "other"


class Conflict(Struct, frozen=True, array_like=True):
    kind: str
    path: bytes
    copy: bytes | None
    reason: str


class History(tree.Tree, Protocol):
    def copy_holding(self, version: int) -> int:
        """The conflict copy that a rejected version went to, or `NOTHING`."""

    def removed(self, node_id: int) -> Node | None:
        """A file as it was when its last name went."""


class Decision(Struct, frozen=True):
    delta: Delta
    conflict: Conflict | None = None
    copy: int = NOTHING  # where a rejected `Store` went


def decide(volume: History, record: Record, laptop: str, now_ns: int, *, lost_lock: bool = False) -> Decision:
    """What was done under a lock that has been lost may bring new things, but may not change what is there."""
    if isinstance(record, Create) and volume.node(record.node):
        return reject(volume, record, "it already exists")
    reason = LOST_LOCK
    if not lost_lock or (isinstance(record, Store) and not record.base):
        try:
            return Decision(tree.apply(volume, record))
        except Refused as refusal:
            reason = _reason(refusal)
    if isinstance(record, Remove) and volume.node(record.node) is None:
        return Decision(Delta())
    try:
        if isinstance(record, Store):
            return _keep_content(volume, record, laptop, now_ns, reason)
        if isinstance(record, Remove) and record.was_at and not lost_lock:
            # An editor's backup holds a colleague's version. Under that name, the next save would delete it.
            place = _free_place(volume, record.was_at, _UNKNOWN_LAPTOP, now_ns)
            delta = tree.apply(volume, Rename(record.time_ns, record.node, record.place, place))
            return Decision(delta, _report(volume, replace(record, place=record.was_at), reason, place))
        if isinstance(record, Link | Rename) and not volume.node(record.node) and (gone := volume.removed(record.node)):
            return _bring_back(volume, record, gone, laptop, now_ns, reason)
        if isinstance(record, Create | Link | Rename):
            place = _free_place(volume, record.place, laptop, now_ns)
            delta = tree.apply(volume, replace(record, place=place))
            return Decision(delta, _report(volume, record, reason, place))
    except Refused:
        pass
    return reject(volume, record, reason)


def sweep(volume: tree.Tree, rejected: Record) -> list[Remove]:
    """A new file whose remove came too late must still go: its laptop has cancelled the content, so none will come."""
    losing = rejected.node if isinstance(rejected, Remove) else getattr(rejected, "displaced", NOTHING)
    node = volume.node(losing)
    if node is None or not node.is_file or node.content is not None:
        return []
    return [Remove(rejected.time_ns, node.id, place, node.version) for place in node.links]


def reject(volume: tree.Tree, record: Record, reason: str) -> Decision:
    return Decision(Delta(), _report(volume, record, reason, None))


def copy_name(name: bytes, laptop: str, time_s: int) -> bytes:
    stem, extension = os.path.splitext(name)  # noqa: PTH122 - names are bytes
    if len(extension) > _LONGEST_EXTENSION:
        stem, extension = name, b""
    tail = f".conflict-{laptop}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime(time_s))}".encode() + extension
    end = limits.NAME_BYTES - len(tail)
    while 0 < end < len(stem) and stem[end] & 0xC0 == 0x80:  # do not cut inside a UTF-8 character
        end -= 1
    return stem[:end] + tail


def _keep_content(volume: History, record: Store, laptop: str, now_ns: int, reason: str) -> Decision:
    earlier = volume.node(volume.copy_holding(record.base))
    if earlier and earlier.version == record.base:
        return Decision(tree.apply(volume, replace(record, node=earlier.id)), copy=earlier.id)
    if volume.node(record.version):
        return reject(volume, record, "it was already kept")
    place = _free_place(volume, record.place, laptop, now_ns)
    mode = stat.S_IFREG | stat.S_IMODE(record.mode)
    made = tree.apply(volume, Create(record.time_ns, record.version, place, mode, record.uid, record.gid))
    nodes = tuple(tree.stored(node, record) if node.id == record.version else node for node in made.nodes)
    return Decision(Delta(nodes, made.entries), _report(volume, record, reason, place), record.version)


def _bring_back(volume: History, record: Link | Rename, gone: Node, laptop: str, now_ns: int, reason: str) -> Decision:
    """A file that was moved to safety outlives the removal of its old place."""
    place = _free_place(volume, record.place, laptop, now_ns)
    made = tree.apply(volume, Create(record.time_ns, gone.id, place, gone.mode, gone.uid, gone.gid))
    nodes = tuple(replace(gone, links=node.links) if node.id == gone.id else node for node in made.nodes)
    return Decision(Delta(nodes, made.entries), _report(volume, record, reason, place))


def _free_place(volume: tree.Tree, wanted: Place, laptop: str, now_ns: int) -> Place:
    parent = volume.node(wanted[0])
    directory = parent.id if parent and parent.is_dir else ROOT
    time_s = now_ns // 10**9
    while volume.entry(place := (directory, copy_name(wanted[1], laptop, time_s))):
        time_s += 1
    return place


def _report(volume: tree.Tree, record: Record, reason: str, copy: Place | None) -> Conflict:
    if isinstance(record, SetAttr | SetXattr):
        node = volume.node(record.node)
        path = tree.path_of(volume.node, node.links[0]) if node else b"?"
    else:
        path = tree.path_of(volume.node, record.place)
    return Conflict(_KINDS[type(record)], path, copy and tree.path_of(volume.node, copy), reason)


def _reason(refusal: Refused) -> str:
    return {
        errno.ESTALE: "another laptop changed it first",
        errno.EEXIST: "another laptop took the name first",
        errno.ENOENT: "another laptop removed or moved it, or its directory",
        errno.ENOTEMPTY: "another laptop put something in the directory",
    }.get(refusal.code, refusal.message)
