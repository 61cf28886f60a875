"""The rules for a remove: a change that its laptop had not seen beats it."""

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Remove


def remove(scratch: ScratchTree, record: Remove) -> None:
    node_id, version = forwarding.to_lose(scratch, record.node, record.version, last_name=record.last_name)
    node = forwarding.successor(scratch, node_id, record.was_at or record.place)
    place = forwarding.place_now(scratch, record.place)
    if node and node.id == record.successor and scratch.entry(place) != node_id:
        node = scratch.occupant(place) or node  # the colleague's save was moved aside in its stead
    found = forwarding.whereabouts(scratch, node, place, is_stand_in=node_id != record.node) if node else None
    if node is None or found is None:
        if node and record.last_name:
            _spare(scratch, record, node.links[0])
        else:
            forwarding.note_last_seen(scratch, place, record.node, record.version)
    elif node.id != node_id or node.version != version:
        if not _undo_save(scratch, record, node, found):
            _spare(scratch, record, found)
    elif forwarding.is_unknowingly_last(scratch, node, last_name=record.last_name):
        _spare(scratch, record, found)
    elif scratch.lost_lock and not forwarding.own_detour(scratch, found):
        scratch.report(Cause.LOST_LOCK, found)
    elif node.is_dir and not scratch.is_empty(node.id):
        _spare(scratch, record, found, quietly=bool(scratch.recent_note((Topic.SPARED, scratch.laptop, node.id, b""))))
    else:
        conflict_row = scratch.conflict_row(found)
        forwarding.renew_last_seen(scratch, found, node)
        scratch.do(replace(record, node=node_id, place=found, version=version))
        if node_id != record.node and conflict_row and conflict_row.wanted and scratch.entry(conflict_row.wanted):
            _spare(
                scratch, record, conflict_row.wanted
            )  # it wrote the file and then removed it; the other's write stands
        elif conflict_row and conflict_row.cause is Cause.BROUGHT_BACK and record.was_at:
            was_at = forwarding.place_now(scratch, record.was_at)
            if scratch.entry(was_at) == record.successor:  # it came back only as the backup of a save
                placing.report_brought_back(scratch, was_at)


def _spare(scratch: ScratchTree, record: Remove, place: Place, *, quietly: bool = False) -> None:
    seen = forwarding.last_seen(scratch, place)
    named = forwarding.place_now(scratch, record.place)
    if seen and seen[0] == record.node and named != place:
        return  # an editor's backup that was never made: its save is already listed
    forwarding.note_last_seen(scratch, named, record.node, record.version)
    scratch.remember((Topic.SPARED, scratch.laptop, place[0], b""))
    if not quietly:
        scratch.report(Cause.NOT_REMOVED, place)


def _undo_save(scratch: ScratchTree, record: Remove, backup: Node, place: Place) -> bool:
    """The editor's backup holds a colleague's version, which came first. It gets its name back."""
    if record.was_at is None or not backup.is_file:
        return False
    wanted = forwarding.place_now(scratch, record.was_at)
    if not record.successor or scratch.entry(wanted) != record.successor or record.successor == backup.id:
        return False

    def swap(copy: Place) -> None:
        placing.move(scratch, record.successor, wanted)(copy)
        placing.move(scratch, backup.id, place)(wanted)

    placing.settle(scratch, wanted, swap, (record.node, record.version))
    return True
