"""What the server makes of each record. Pure.

The change that arrived first stands. What a later one brings is kept, beside it if need be. Nothing is removed or
overwritten unless its laptop had seen that very version. Every rule ends in plain records, so the tree stays sound,
and none waits for anything, so a conflict holds up nothing.
"""

import errno
import stat
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from roamfs.storage.conflicts import first_laptop, forwarding, git_rules, placing, removes, renames, uncontested, writes
from roamfs.storage.conflicts.model import Cause, Context, Decision, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.errors import Refused, refused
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


def decide(
    context: Context, record: Record, laptop: int, name: str, now_ns: int, *, lost_lock: bool = False
) -> Decision:
    """What was done under a lock that has been lost may bring new things, but may not change what is there."""
    if not lost_lock and (decision := uncontested.decide(context, record)):
        return decision
    scratch = ScratchTree(context, laptop, name, record.time_ns, now_ns, lost_lock=lost_lock)
    try:
        if not git_rules.preempt(scratch, record):
            _RULES[type(record)](scratch, record)
        if scratch.brought_back and not scratch.has_reported:
            scratch.report(Cause.BROUGHT_BACK, scratch.brought_back)
        git_rules.mend(scratch, record)
    except Refused:
        scratch = ScratchTree(context, laptop, name, record.time_ns, now_ns, lost_lock=lost_lock)
        placing.give_up(scratch, record, Cause.REFUSED)
    _sweep(scratch, record)
    return first_laptop.named_in(scratch.decision(), context, record)


def _sweep(scratch: ScratchTree, record: Record) -> None:
    """A new file must go wherever it has got to: its laptop has cancelled the content, so none will come."""
    if isinstance(record, Remove | Rename) and record.last_name:
        node = scratch.node(record.node if isinstance(record, Remove) else record.displaced)
        if node and node.is_file and node.content is None:
            for place in node.links:
                scratch.do(Remove(record.time_ns, node.id, place, node.version))


def _create(scratch: ScratchTree, record: Create) -> None:
    if scratch.node(record.node):
        if scratch.note((Topic.WORKED_ON, record.node)):  # a lost server had applied it, and a colleague offered it
            return
        raise refused(errno.EEXIST)
    wanted = placing.home(scratch, record.place)
    occupant = scratch.occupant(wanted)
    if occupant and occupant.is_dir and stat.S_ISDIR(record.mode) and not record.has_moved_since:
        placing.merge_into(scratch, record.node, occupant.id)
    else:
        placing.settle(scratch, wanted, lambda place: scratch.do(replace(record, place=place)))


def _link(scratch: ScratchTree, record: Link) -> None:
    node_id, _ = forwarding.holder(scratch, record.node, record.version, record.base)
    if scratch.node(node_id) is None:
        placing.bring_back(
            scratch, record, node_id, lambda put: placing.settle(scratch, placing.home(scratch, record.place), put)
        )
    elif scratch.entry(wanted := placing.home(scratch, record.place)) != node_id:
        placing.settle(scratch, wanted, lambda place: scratch.do(Link(record.time_ns, node_id, place)))


def _set(scratch: ScratchTree, record: SetAttr | SetXattr) -> None:
    """The last to arrive wins, and attributes alone bring nothing back."""
    node_id, _ = forwarding.holder(scratch, forwarding.directory_now(scratch, record.node), record.version)
    node = scratch.node(node_id)
    if node is None and (twin := scratch.note((Topic.SAME_AS, node_id))):
        node_id = twin.node
        node = scratch.node(node_id)
    if node is None or (isinstance(record, SetXattr) and record.value is None and record.name not in dict(node.xattrs)):
        return
    if scratch.lost_lock and not any(forwarding.own_detour(scratch, link) for link in node.links):
        scratch.report(Cause.LOST_LOCK, node.links[0])
    else:
        scratch.do(record if node_id == record.node else replace(record, node=node_id))


def _dismiss(scratch: ScratchTree, record: Dismiss) -> None:
    conflict_row = scratch.conflict_row(record.place)
    if conflict_row and conflict_row.time_ns == record.opened_ns:
        scratch.close(record.place)


_RULES: dict[type, Callable[[ScratchTree, Any], None]] = {
    Create: _create,
    Link: _link,
    Remove: removes.remove,
    Rename: renames.rename,
    Exchange: renames.exchange,
    Store: writes.store,
    SetAttr: _set,
    SetXattr: _set,
    Dismiss: _dismiss,
}
