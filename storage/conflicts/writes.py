"""The rules for a new version."""

import stat

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import Trial
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.records import Remove, Store


def store(trial: Trial, record: Store) -> None:
    node_id, base = forwarding.holder(trial, record.node, record.base)
    node = trial.node(node_id)
    is_over_whole = node is not None and node.version == base and not trial.note((Topic.HOLEY, base))
    if record.incomplete and (not base or (is_over_whole and not trial.memory.has_had_damage())):
        _refuse_damaged(trial, record, node, (node_id, base))
        return
    if record.incomplete:
        trial.remember((Topic.HOLEY, record.version))
    if record.incomplete and is_over_whole:  # the holes may be the server's damage, which can still be mended
        _keep_late_version(trial, record, node_id, base)
    elif node and node.version == base and _may_overwrite(trial, node, record):
        trial.do(record if (node_id, base) == (record.node, record.base) else replace(record, node=node_id, base=base))
        _after_store(trial, record, node_id)
    elif node and _has_bytes(trial, node, record):
        trial.remember((Topic.KEPT_IN, record.version), node_id, node.version)
    else:
        _keep_late_version(trial, record, node_id, base)


def _refuse_damaged(trial: Trial, record: Store, node: Node | None, start: tuple[int, int]) -> None:
    """All that it started from is here, so the fault is its laptop's, and must not reach the file.

    A new file has nothing to show instead, so it goes, and what is left of it is kept as a copy.
    """
    trial.remember((Topic.KEPT_IN, record.version), *start)
    if node and node.content is not None:
        trial.report(Cause.DAMAGED, node.links[0])
        return
    place = node.links[0] if node else placing.home(trial, record.place)
    for link in node.links if node else ():
        trial.do(Remove(record.time_ns, start[0], link, 0))
    if any(extent.chunk for extent in record.content):
        kept = _node_of(record, record.version, node)
        placing.settle(trial, place, lambda at: placing.revive(trial, kept, at), cause=Cause.DAMAGED)
    else:
        trial.report(Cause.DAMAGED, place)


def _node_of(record: Store, node_id: int, source: Node | None) -> Node:
    mode, times = stat.S_IFREG | stat.S_IMODE(record.mode), (record.time_ns, record.mtime_ns, record.time_ns)
    node = Node(node_id, mode, record.uid, record.gid, *times, (), record.version, record.content)
    return replace(node, xattrs=source.xattrs, sharing=source.sharing) if source else node


def _may_overwrite(trial: Trial, node: Node, record: Store) -> bool:
    if not node.version or record.place in node.links:
        return not (node.version and trial.lost_lock)
    if any(forwarding.own_detour(trial, link) for link in node.links):
        return True
    return not trial.lost_lock and not forwarding.saved_over(trial, node, forwarding.place_now(trial, record.place))


def _has_bytes(trial: Trial, node: Node, record: Store) -> bool:
    return node.content is not None and not node.inherits and trial.memory.same_bytes(node.content, record.content)


def _after_store(trial: Trial, record: Store, node_id: int) -> None:
    if node_id != record.node:
        trial.remember((Topic.KEPT_IN, record.version), node_id, record.version)
    node = trial.node(node_id)
    if node and trial.may_have_clashes:
        awaiting = trial.note((Topic.AWAITED, node_id))
        for place in (*node.links, *([awaiting.place] if awaiting and awaiting.place else [])):
            placing.drop_if_same(trial, place)


def _keep_late_version(trial: Trial, record: Store, node_id: int, base: int) -> None:
    rival, place = forwarding.successor(trial, node_id, record.place), forwarding.place_now(trial, record.place)
    wanted = rival.links[0] if rival and place not in rival.links else placing.home(trial, place)
    cause = Cause.INCOMPLETE if record.incomplete else None
    comes_back = not (rival or cause or trial.lost_lock or trial.entry(wanted))
    kept_id, grave = node_id if comes_back else record.version, trial.memory.grave(node_id)
    kept = _node_of(record, kept_id, trial.node(node_id) or (grave.node if grave else None))
    placing.settle(trial, wanted, lambda at: placing.revive(trial, kept, at), (node_id, base) if base else None, cause)
    if kept_id != record.node:
        trial.remember((Topic.KEPT_IN, record.version), kept_id, record.version)
    if comes_back and not (grave and grave.laptop == trial.laptop):
        placing.report_brought_back(trial, wanted)
