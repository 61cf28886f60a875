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

from roamfs.storage.conflicts import forwarding, placing, removes, renames, writes
from roamfs.storage.conflicts.model import Cause, Decision, Memory, Topic
from roamfs.storage.conflicts.scratch_tree import Trial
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


def decide(memory: Memory, record: Record, laptop: int, name: str, now_ns: int, *, lost_lock: bool = False) -> Decision:
    """What was done under a lock that has been lost may bring new things, but may not change what is there."""
    trial = Trial(memory, laptop, name, record.time_ns, now_ns, lost_lock=lost_lock)
    try:
        _RULES[type(record)](trial, record)
        if trial.brought_back and not trial.has_reported:
            trial.report(Cause.BROUGHT_BACK, trial.brought_back)
    except Refused:
        trial = Trial(memory, laptop, name, record.time_ns, now_ns, lost_lock=lost_lock)
        placing.give_up(trial, record, Cause.REFUSED)
    _sweep(trial, record)
    return trial.decision()


def _sweep(trial: Trial, record: Record) -> None:
    """A new file must go wherever it has got to: its laptop has cancelled the content, so none will come."""
    if isinstance(record, Remove | Rename) and record.last_name:
        node = trial.node(record.node if isinstance(record, Remove) else record.displaced)
        if node and node.is_file and node.content is None:
            for place in node.links:
                trial.do(Remove(record.time_ns, node.id, place, node.version))


def _create(trial: Trial, record: Create) -> None:
    if trial.node(record.node):
        if trial.note((Topic.WORKED_ON, record.node)):  # a lost server had applied it, and a colleague offered it
            return
        raise refused(errno.EEXIST)
    wanted = placing.home(trial, record.place)
    occupant = trial.occupant(wanted)
    if occupant and occupant.is_dir and stat.S_ISDIR(record.mode) and not record.passing:
        placing.merge_into(trial, record.node, occupant.id)
    else:
        placing.settle(trial, wanted, lambda place: trial.do(replace(record, place=place)))


def _link(trial: Trial, record: Link) -> None:
    node_id, _ = forwarding.holder(trial, record.node, record.version, record.base)
    if trial.node(node_id) is None:
        placing.bring_back(
            trial, record, node_id, lambda put: placing.settle(trial, placing.home(trial, record.place), put)
        )
    elif trial.entry(wanted := placing.home(trial, record.place)) != node_id:
        placing.settle(trial, wanted, lambda place: trial.do(Link(record.time_ns, node_id, place)))


def _set(trial: Trial, record: SetAttr | SetXattr) -> None:
    """The last to arrive wins, and attributes alone bring nothing back."""
    node_id, _ = forwarding.holder(trial, forwarding.directory_now(trial, record.node), record.version)
    node = trial.node(node_id)
    if node is None and (twin := trial.note((Topic.SAME_AS, node_id))):
        node = trial.node(node_id := twin.node)
    if node is None or (isinstance(record, SetXattr) and record.value is None and record.name not in dict(node.xattrs)):
        return
    if trial.lost_lock and not any(forwarding.own_detour(trial, link) for link in node.links):
        trial.report(Cause.LOST_LOCK, node.links[0])
    else:
        trial.do(record if node_id == record.node else replace(record, node=node_id))


def _dismiss(trial: Trial, record: Dismiss) -> None:
    clash = trial.clash(record.place)
    if clash and clash.time_ns == record.opened_ns:
        trial.close(record.place)


_RULES: dict[type, Callable[[Trial, Any], None]] = {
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
