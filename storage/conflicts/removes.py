"""The rules for a remove: a change that its laptop had not seen beats it."""

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import Trial
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Remove


def remove(trial: Trial, record: Remove) -> None:
    node_id, version = forwarding.to_lose(trial, record.node, record.version, last_name=record.last_name)
    node = forwarding.successor(trial, node_id, record.was_at or record.place)
    place = forwarding.place_now(trial, record.place)
    if node and node.id == record.successor and trial.entry(place) != node_id:
        node = trial.occupant(place) or node  # the colleague's save was moved aside in its stead
    found = forwarding.whereabouts(trial, node, place, is_stand_in=node_id != record.node) if node else None
    if node is None or found is None:
        if node and record.last_name:
            _spare(trial, record, node.links[0])
        else:
            forwarding.note_last_seen(trial, place, record.node, record.version)
    elif node.id != node_id or node.version != version:
        if not _undo_save(trial, record, node, found):
            _spare(trial, record, found)
    elif forwarding.is_unknowingly_last(trial, node, last_name=record.last_name):
        _spare(trial, record, found)
    elif trial.lost_lock and not forwarding.own_detour(trial, found):
        trial.report(Cause.LOST_LOCK, found)
    elif node.is_dir and not trial.is_empty(node.id):
        _spare(trial, record, found, quietly=bool(trial.recent_note((Topic.SPARED, trial.laptop, node.id, b""))))
    else:
        clash = trial.clash(found)
        forwarding.renew_last_seen(trial, found, node)
        trial.do(replace(record, node=node_id, place=found, version=version))
        if node_id != record.node and clash and clash.wanted and trial.entry(clash.wanted):
            _spare(trial, record, clash.wanted)  # it wrote the file and then removed it; the other's write stands
        elif clash and clash.cause is Cause.BROUGHT_BACK and record.was_at:
            was_at = forwarding.place_now(trial, record.was_at)
            if trial.entry(was_at) == record.successor:  # it came back only as the backup of a save
                placing.report_brought_back(trial, was_at)


def _spare(trial: Trial, record: Remove, place: Place, *, quietly: bool = False) -> None:
    seen, named = forwarding.last_seen(trial, place), forwarding.place_now(trial, record.place)
    if seen and seen[0] == record.node and named != place:
        return  # an editor's backup that was never made: its save is already listed
    forwarding.note_last_seen(trial, named, record.node, record.version)
    trial.remember((Topic.SPARED, trial.laptop, place[0], b""))
    if not quietly:
        trial.report(Cause.NOT_REMOVED, place)


def _undo_save(trial: Trial, record: Remove, backup: Node, place: Place) -> bool:
    """The editor's backup holds a colleague's version, which came first. It gets its name back."""
    if record.was_at is None or not backup.is_file:
        return False
    wanted = forwarding.place_now(trial, record.was_at)
    if not record.successor or trial.entry(wanted) != record.successor or record.successor == backup.id:
        return False

    def swap(copy: Place) -> None:
        placing.move(trial, record.successor, wanted)(copy)
        placing.move(trial, backup.id, place)(wanted)

    placing.settle(trial, wanted, swap, (record.node, record.version))
    return True
