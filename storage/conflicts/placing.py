"""Finds room for what a late record brings: it brings directories back, merges them, and sets copies aside."""

import errno
import stat
from collections.abc import Callable

from roamfs.storage import limits
from roamfs.storage.conflicts import forwarding
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import Trial
from roamfs.storage.errors import refused
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, Link, Record, Remove, Rename, SetAttr, SetXattr, Store

_MOST_MERGED, _DEEPEST_MERGE = 1000, 100
_FORGOTTEN_NAME = b"recovered"
Put = Callable[[Place], None]


def home(trial: Trial, place: Place) -> Place:
    """The place as it is now, with its directory, and those above, brought back if they were removed."""
    gone: list[Node] = []
    directory = forwarding.directory_now(trial, place[0])
    while trial.node(directory) is None:
        gone.append(trial.memory.remains(directory) or _forgotten(trial, directory))
        if not gone[-1].is_dir or len(gone) > limits.TREE_DEPTH:
            raise refused(errno.ENOTDIR)
        directory = forwarding.directory_now(trial, gone[-1].links[0][0])
    for node in reversed(gone):
        wanted = directory, node.links[0][1]
        if (occupant := trial.occupant(wanted)) and occupant.is_dir:
            merge_into(trial, node.id, occupant.id)
        else:
            at = settle(trial, wanted, lambda at: revive(trial, node, at), is_anyones=True)  # noqa: B023 - used at once
            trial.homes[node.id], trial.brought_back = node.id, at
        directory = trial.homes[node.id]
    return directory, place[1]


def settle(
    trial: Trial,
    wanted: Place,
    put: Put,
    seen: tuple[int, int] | None = None,
    cause: Cause | None = None,
    *,
    is_anyones: bool = False,
) -> Place:
    """Put something under the name if that is free, and else beside it. `seen` is the version that it replaces."""
    cause = cause or (Cause.LOST_LOCK if trial.lost_lock and not is_anyones else None)
    if not cause and not trial.entry(wanted):
        put(wanted)
        return wanted
    place, base = trial.copy_place(wanted), forwarding.base_of(trial, seen)
    put(place)
    if seen and base is not None:
        forwarding.note_last_seen(trial, wanted, *seen)
    elif earlier := forwarding.last_seen(trial, wanted):
        seen, base = earlier, forwarding.base_of(trial, earlier)
    trial.report_copy(cause or (Cause.BOTH_WROTE if seen else Cause.NAME_TAKEN), place, wanted, base)
    drop_if_same(trial, place)
    return place


def drop_if_same(trial: Trial, place: Place) -> None:
    """A copy that turns out to equal its original was no conflict."""
    clash, copy = trial.clash(place), trial.occupant(place)
    original = trial.occupant(clash.wanted) if clash and clash.is_copy and clash.wanted else None
    if not copy or not original or copy.is_dir or stat.S_IFMT(copy.mode) != stat.S_IFMT(original.mode):
        return
    if copy.is_file:
        if original.content is None or original.inherits:
            trial.remember((Topic.AWAITED, original.id), place=place)
            return
        if copy.content is None or copy.inherits or not trial.memory.same_bytes(copy.content, original.content):
            return
    if (copy.target, copy.rdev) == (original.target, original.rdev):
        trial.do(Remove(trial.time_ns, copy.id, place, copy.version))
        trial.remember((Topic.SAME_AS, copy.id), original.id)
        if clash and clash.cause is Cause.NAME_TAKEN and copy.mode != original.mode:
            trial.do(SetAttr(trial.time_ns, original.id, copy.mode))


def revive(trial: Trial, node: Node, place: Place) -> None:
    """By plain records, which check it: the node may be a laptop's word."""
    now = trial.time_ns
    trial.do(Create(now, node.id, place, node.mode, node.uid, node.gid, 0, node.target, node.rdev))
    if node.content is not None:
        trial.do(Store(now, node.id, 0, node.version, node.content, node.mtime_ns, place, node.mode, 0, 0))
    trial.do(SetAttr(now, node.id, node.mode, node.uid, node.gid, node.atime_ns, node.mtime_ns, node.sharing))
    for name, value in node.xattrs:
        trial.do(SetXattr(now, node.id, name, value))


def bring_back(trial: Trial, record: Link | Rename, node_id: int, settle: Callable[[Put], Place]) -> None:
    """What was moved to safety outlives the removal of its old place. A file still to be written comes by itself."""
    gone, grave = trial.memory.remains(node_id), trial.memory.grave(node_id)
    if gone is None:
        if grave is None or grave.node.content is not None:
            give_up(trial, record, Cause.REFUSED)
        return
    place = settle(lambda place: revive(trial, gone, place))
    if gone.is_dir:
        trial.homes[gone.id] = gone.id
    if trial.entry(place) and not (grave and grave.laptop == trial.laptop):
        trial.report(Cause.BROUGHT_BACK, place)


def report_brought_back(trial: Trial, place: Place) -> None:
    trial.report(Cause.BROUGHT_BACK, place)
    if parent := trial.node(place[0]):  # a temporary file may have brought that back, a step earlier
        trial.withdraw(parent.links[0], Cause.BROUGHT_BACK)


def give_up(trial: Trial, record: Record, cause: Cause) -> None:
    if node := trial.node(record.node):
        trial.report(cause, node.links[0])
    else:
        trial.report(cause, forwarding.place_now(trial, getattr(record, "place", (ROOT, b"?"))))


def move(trial: Trial, node_id: int, source: Place) -> Put:
    return lambda place: trial.do(Rename(trial.time_ns, node_id, source, place))


def merge_into(trial: Trial, directory: int, other: int) -> None:
    trial.remember((Topic.MERGED, directory), other)
    trial.homes[directory] = other


def merge_directories(trial: Trial, directory: Node, other: Node) -> bool:
    """Empty a directory into another, and remove it. False, with nothing done, if that is too much for one step."""
    if forwarding.is_inside(trial, directory.id, other.id) or _size(trial, directory.id, other.id, 0) > _MOST_MERGED:
        return False
    for name, child_id in list(trial.children(directory.id)):
        child, twin = trial.node(child_id), trial.occupant((other.id, name))
        if not (child and twin and child.is_dir and twin.is_dir and merge_directories(trial, child, twin)):
            settle(trial, (other.id, name), move(trial, child_id, (directory.id, name)))
    trial.do(Remove(trial.time_ns, directory.id, directory.links[0], directory.version))
    merge_into(trial, directory.id, other.id)
    return True


def _size(trial: Trial, directory: int, other: int, depth: int) -> int:
    """How many names a merge would move, counted no further than matters."""
    size = 0 if depth < _DEEPEST_MERGE else _MOST_MERGED + 1
    for name, child_id in trial.children(directory):
        if size > _MOST_MERGED:
            break
        child, twin = trial.node(child_id), trial.occupant((other, name))
        size += 1 + (
            _size(trial, child_id, twin.id, depth + 1) if child and twin and child.is_dir and twin.is_dir else 0
        )
    return size


def _forgotten(trial: Trial, directory: int) -> Node:
    """A directory that was removed so long ago that nothing is known of it."""
    root = trial.node(ROOT)
    assert root
    place = trial.copy_place((root.id, _FORGOTTEN_NAME))
    return Node(directory, root.mode, root.uid, root.gid, trial.time_ns, trial.time_ns, trial.time_ns, (place,))
