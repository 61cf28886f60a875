"""Finds a place for what a late record brings: it brings directories back, merges them, and sets copies aside."""

import errno
import stat
from collections.abc import Callable

from roamfs.storage import limits
from roamfs.storage.conflicts import forwarding
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.errors import refused
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, Link, Record, Remove, Rename, SetAttr, SetXattr, Store

_MOST_MERGED = 1000
_DEEPEST_MERGE = 100
_FORGOTTEN_NAME = b"recovered"
Put = Callable[[Place], None]


def home(scratch: ScratchTree, place: Place) -> Place:
    """The place as it is now, with its directory, and those above, brought back if they were removed."""
    gone: list[Node] = []
    directory = forwarding.directory_now(scratch, place[0])
    while scratch.node(directory) is None:
        gone.append(scratch.context.remains(directory) or _forgotten(scratch, directory))
        if not gone[-1].is_dir or len(gone) > limits.TREE_DEPTH:
            raise refused(errno.ENOTDIR)
        directory = forwarding.directory_now(scratch, gone[-1].links[0][0])
    for node in reversed(gone):
        wanted = directory, node.links[0][1]
        occupant = scratch.occupant(wanted)
        if occupant and occupant.is_dir:
            merge_into(scratch, node.id, occupant.id)
        else:
            at = settle(scratch, wanted, lambda at: revive(scratch, node, at), is_anyones=True)  # noqa: B023 - used at once
            scratch.homes[node.id] = node.id
            scratch.brought_back = at
        directory = scratch.homes[node.id]
    return directory, place[1]


def settle(
    scratch: ScratchTree,
    wanted: Place,
    put: Put,
    seen: tuple[int, int] | None = None,
    cause: Cause | None = None,
    *,
    is_anyones: bool = False,
) -> Place:
    """Put something under the name if that is free, and else beside it. `seen` is the version that it replaces."""
    cause = cause or (Cause.LOST_LOCK if scratch.lost_lock and not is_anyones else None)
    if not cause and not scratch.entry(wanted):
        put(wanted)
        return wanted
    place = scratch.copy_place(wanted)
    base = forwarding.base_of(scratch, seen, wanted)
    put(place)
    if seen and base is not None:
        forwarding.note_last_seen(scratch, wanted, *seen)
    elif earlier := forwarding.last_seen(scratch, wanted):
        seen = earlier
        base = forwarding.base_of(scratch, earlier, wanted)
    scratch.report_copy(cause or (Cause.BOTH_WROTE if seen else Cause.NAME_TAKEN), place, wanted, base)
    drop_if_same(scratch, place)
    return place


def drop_if_same(scratch: ScratchTree, place: Place) -> None:
    """A copy that turns out to equal its original was no conflict."""
    conflict_row = scratch.conflict_row(place)
    copy = scratch.occupant(place)
    original = (
        scratch.occupant(conflict_row.wanted) if conflict_row and conflict_row.is_copy and conflict_row.wanted else None
    )
    if not copy or not original or copy.is_dir or stat.S_IFMT(copy.mode) != stat.S_IFMT(original.mode):
        return
    if copy.is_file:
        if original.content is None or original.inherits:
            scratch.remember((Topic.AWAITED, original.id), place=place)
            return
        if copy.content is None or copy.inherits or not scratch.context.same_bytes(copy.content, original.content):
            return
    if (copy.target, copy.rdev) == (original.target, original.rdev):
        scratch.do(Remove(scratch.time_ns, copy.id, place, copy.version))
        scratch.remember((Topic.SAME_AS, copy.id), original.id)
        if conflict_row and conflict_row.cause is Cause.NAME_TAKEN and copy.mode != original.mode:
            scratch.do(SetAttr(scratch.time_ns, original.id, copy.mode))


def revive(scratch: ScratchTree, node: Node, place: Place) -> None:
    """By plain records, which check it: the node may be a laptop's word."""
    now = scratch.time_ns
    scratch.do(
        Create(
            time_ns=now,
            node=node.id,
            place=place,
            mode=node.mode,
            uid=node.uid,
            gid=node.gid,
            version=0,
            target=node.target,
            rdev=node.rdev,
        )
    )
    if node.content is not None:
        scratch.do(
            Store(
                time_ns=now,
                node=node.id,
                base=0,
                version=node.version,
                content=node.content,
                mtime_ns=node.mtime_ns,
                place=place,
                mode=node.mode,
                uid=0,
                gid=0,
            )
        )
    scratch.do(
        SetAttr(
            time_ns=now,
            node=node.id,
            mode=node.mode,
            uid=node.uid,
            gid=node.gid,
            atime_ns=node.atime_ns,
            mtime_ns=node.mtime_ns,
            sharing=node.sharing,
        )
    )
    for name, value in node.xattrs:
        scratch.do(SetXattr(now, node.id, name, value))


def bring_back(scratch: ScratchTree, record: Link | Rename, node_id: int, settle: Callable[[Put], Place]) -> None:
    """What was moved to safety outlives the removal of its old place. A file still to be written comes by itself."""
    gone = scratch.context.remains(node_id)
    tombstone = scratch.context.tombstone(node_id)
    if gone is None:
        if tombstone is None or tombstone.node.content is not None:
            give_up(scratch, record, Cause.REFUSED)
        return
    place = settle(lambda place: revive(scratch, gone, place))
    if gone.is_dir:
        scratch.homes[gone.id] = gone.id
    if scratch.entry(place) and not (tombstone and tombstone.laptop == scratch.laptop):
        scratch.report(Cause.BROUGHT_BACK, place)


def report_brought_back(scratch: ScratchTree, place: Place) -> None:
    scratch.report(Cause.BROUGHT_BACK, place)
    if parent := scratch.node(place[0]):  # a temporary file may have brought that back, a step earlier
        scratch.withdraw(parent.links[0], Cause.BROUGHT_BACK)


def give_up(scratch: ScratchTree, record: Record, cause: Cause) -> None:
    if node := scratch.node(record.node):
        scratch.report(cause, node.links[0])
    else:
        scratch.report(cause, forwarding.place_now(scratch, getattr(record, "place", (ROOT, b"?"))))


def move(scratch: ScratchTree, node_id: int, source: Place) -> Put:
    return lambda place: scratch.do(Rename(scratch.time_ns, node_id, source, place))


def merge_into(scratch: ScratchTree, directory: int, other: int) -> None:
    scratch.remember((Topic.MERGED, directory), other)
    scratch.homes[directory] = other


def merge_directories(scratch: ScratchTree, directory: Node, other: Node) -> bool:
    """Empty a directory into another, and remove it. False, with nothing done, if that is too much for one step."""
    if (
        forwarding.is_inside(scratch, directory.id, other.id)
        or _size(scratch, directory.id, other.id, 0) > _MOST_MERGED
    ):
        return False
    for name, child_id in list(scratch.children(directory.id)):
        child = scratch.node(child_id)
        twin = scratch.occupant((other.id, name))
        if not (child and twin and child.is_dir and twin.is_dir and merge_directories(scratch, child, twin)):
            settle(scratch, (other.id, name), move(scratch, child_id, (directory.id, name)))
    scratch.do(Remove(scratch.time_ns, directory.id, directory.links[0], directory.version))
    merge_into(scratch, directory.id, other.id)
    return True


def _size(scratch: ScratchTree, directory: int, other: int, depth: int) -> int:
    """How many names a merge would move, counted no further than matters."""
    size = 0 if depth < _DEEPEST_MERGE else _MOST_MERGED + 1
    for name, child_id in scratch.children(directory):
        if size > _MOST_MERGED:
            break
        child = scratch.node(child_id)
        twin = scratch.occupant((other, name))
        size += 1 + (
            _size(scratch, child_id, twin.id, depth + 1) if child and twin and child.is_dir and twin.is_dir else 0
        )
    return size


def _forgotten(scratch: ScratchTree, directory: int) -> Node:
    """A directory that was removed so long ago that nothing is known of it."""
    root = scratch.node(ROOT)
    assert root
    place = scratch.copy_place((root.id, _FORGOTTEN_NAME))
    return Node(
        id=directory,
        mode=root.mode,
        uid=root.uid,
        gid=root.gid,
        atime_ns=scratch.time_ns,
        mtime_ns=scratch.time_ns,
        ctime_ns=scratch.time_ns,
        links=(place,),
    )
