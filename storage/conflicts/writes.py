"""The rules for a new version."""

import stat

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.records import Remove, Store


def store(scratch: ScratchTree, record: Store) -> None:
    node_id, base = forwarding.holder(scratch, record.node, record.base)
    node = scratch.node(node_id)
    is_over_whole = node is not None and node.version == base and not scratch.note((Topic.HOLEY, base))
    if record.incomplete and (not base or (is_over_whole and not scratch.context.has_had_damage())):
        _refuse_damaged(scratch, record, node, (node_id, base))
        return
    if record.incomplete:
        scratch.remember((Topic.HOLEY, record.version))
    if record.incomplete and is_over_whole:  # the holes may be the server's damage, which can still be mended
        _keep_late_version(scratch, record, node_id, base)
    elif node_id == record.node and _has_lost_its_database(scratch, record):
        _set_journal_aside(scratch, record, node)
    elif node and node.version == base and _may_overwrite(scratch, node, record):
        scratch.do(
            record if (node_id, base) == (record.node, record.base) else replace(record, node=node_id, base=base)
        )
        _after_store(scratch, record, node_id)
    elif node and _has_bytes(scratch, node, record):
        scratch.remember((Topic.KEPT_IN, record.version), node_id, node.version)
    else:
        _keep_late_version(scratch, record, node_id, base)


def _refuse_damaged(scratch: ScratchTree, record: Store, node: Node | None, start: tuple[int, int]) -> None:
    """All that it started from is here, so the fault is its laptop's, and must not reach the file.

    A new file has nothing to show instead, so it goes, and what is left of it is kept as a copy.
    """
    scratch.remember((Topic.KEPT_IN, record.version), *start)
    if node and node.content is not None:
        scratch.report(Cause.DAMAGED, node.links[0])
        return
    place = node.links[0] if node else placing.home(scratch, record.place)
    for link in node.links if node else ():
        scratch.do(Remove(record.time_ns, start[0], link, 0))
    if any(extent.chunk for extent in record.content):
        kept = _node_of(record, record.version, node)
        placing.settle(scratch, place, lambda at: placing.revive(scratch, kept, at), cause=Cause.DAMAGED)
    else:
        scratch.report(Cause.DAMAGED, place)


def _has_lost_its_database(scratch: ScratchTree, record: Store) -> bool:
    """Whether it is a database's journal, and the file of that name now holds another laptop's work."""
    if record.database is None:
        return False
    database_id, version = record.database
    if scratch.lost_lock or forwarding.holder(scratch, database_id, version)[0] != database_id:
        return True
    database = scratch.node(database_id) or forwarding.replaced_by(scratch, database_id)
    if database is None or (database.id, database.version) == record.database:
        return False
    return scratch.context.author(database.id) != scratch.laptop


def _set_journal_aside(scratch: ScratchTree, record: Store, node: Node | None) -> None:
    """The next program to open the database would apply it there, and ruin that."""
    if node and any(forwarding.own_detour(scratch, link) for link in node.links) and node.version == record.base:
        scratch.do(record)  # it has a copy's name already
        return
    if node and node.content is None:
        for link in node.links:
            scratch.do(Remove(record.time_ns, node.id, link, 0))
    scratch.lost_lock = True
    _keep_late_version(scratch, record, record.node, record.base)


def _node_of(record: Store, node_id: int, source: Node | None) -> Node:
    node = Node(
        id=node_id,
        mode=stat.S_IFREG | stat.S_IMODE(record.mode),
        uid=record.uid,
        gid=record.gid,
        atime_ns=record.time_ns,
        mtime_ns=record.mtime_ns,
        ctime_ns=record.time_ns,
        links=(),
        version=record.version,
        content=record.content,
    )
    return replace(node, xattrs=source.xattrs, sharing=source.sharing) if source else node


def _may_overwrite(scratch: ScratchTree, node: Node, record: Store) -> bool:
    if not node.version or record.place in node.links:
        return not (node.version and scratch.lost_lock)
    if any(forwarding.own_detour(scratch, link) for link in node.links):
        return True
    return not scratch.lost_lock and not forwarding.saved_over(
        scratch, node, forwarding.place_now(scratch, record.place)
    )


def _has_bytes(scratch: ScratchTree, node: Node, record: Store) -> bool:
    return node.content is not None and not node.inherits and scratch.context.same_bytes(node.content, record.content)


def _after_store(scratch: ScratchTree, record: Store, node_id: int) -> None:
    if node_id != record.node:
        scratch.remember((Topic.KEPT_IN, record.version), node_id, record.version)
    node = scratch.node(node_id)
    if node and scratch.may_have_conflicts:
        awaiting = scratch.note((Topic.AWAITED, node_id))
        for place in (*node.links, *([awaiting.place] if awaiting and awaiting.place else [])):
            placing.drop_if_same(scratch, place)


def _keep_late_version(scratch: ScratchTree, record: Store, node_id: int, base: int) -> None:
    rival = forwarding.successor(scratch, node_id, record.place)
    place = forwarding.place_now(scratch, record.place)
    wanted = rival.links[0] if rival and place not in rival.links else placing.home(scratch, place)
    cause = Cause.INCOMPLETE if record.incomplete else None
    comes_back = not (rival or cause or scratch.lost_lock or scratch.entry(wanted))
    kept_id = node_id if comes_back else record.version
    tombstone = scratch.context.tombstone(node_id)
    kept = _node_of(record, kept_id, scratch.node(node_id) or (tombstone.node if tombstone else None))
    placing.settle(
        scratch, wanted, lambda at: placing.revive(scratch, kept, at), (node_id, base) if base else None, cause
    )
    if kept_id != record.node:
        scratch.remember((Topic.KEPT_IN, record.version), kept_id, record.version)
    if comes_back and not (tombstone and tombstone.laptop == scratch.laptop):
        placing.report_brought_back(scratch, wanted)
