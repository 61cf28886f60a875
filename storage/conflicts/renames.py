"""The rules for renames and exchanges."""

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause
from roamfs.storage.conflicts.names import is_backup_name
from roamfs.storage.conflicts.scratch_tree import Trial
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Exchange, Remove, Rename


def rename(trial: Trial, record: Rename) -> None:
    node_id, _ = forwarding.holder(trial, forwarding.directory_now(trial, record.node), record.version, record.base)
    node = forwarding.successor(trial, node_id, record.source)
    if node is None:
        forwarding.note_last_seen(trial, forwarding.place_now(trial, record.source), record.node, record.base)
        placing.bring_back(trial, record, node_id, lambda put: _arrive(trial, record, None, put))
        return
    source = forwarding.whereabouts(trial, node, record.source, is_stand_in=node_id != record.node and node.is_file)
    wanted = forwarding.place_now(trial, record.place)
    if wanted in node.links and (source is None or not forwarding.own_detour(trial, source)):
        return  # both made the same move
    if source is None:
        trial.report(Cause.BOTH_MOVED, node.links[0], wanted)
    elif is_backup_name(record.place[1], of=record.source[1]) and _is_news(trial, node, record):
        forwarding.note_last_seen(trial, source, record.node, record.base)
        trial.report(Cause.NOT_MOVED, source, wanted)
    elif node.is_dir and forwarding.is_inside(trial, placing.home(trial, wanted)[0], node.id):
        trial.report(Cause.NOT_MOVED, source, forwarding.place_now(trial, wanted))
    else:
        if node.id == record.node:
            forwarding.renew_last_seen(trial, source, node)
        _arrive(trial, record, (node, source), placing.move(trial, node.id, source))


def _is_news(trial: Trial, node: Node, record: Rename) -> bool:
    """Whether another laptop has written it since this one looked. A rename may pass its own laptop's writes."""
    if not node.is_file or node.version in (record.version, record.base):
        return node.id != record.node and not node.version
    return trial.memory.author(node.id) != trial.laptop and not forwarding.holder(trial, 0, record.version)[0]


def _arrive(trial: Trial, record: Rename, moved: tuple[Node, Place] | None, put: placing.Put) -> Place:
    """The second half of a rename: take the name from what the laptop saw there, and from nothing else."""
    wanted = placing.home(trial, record.place)
    loser_id, version = forwarding.to_lose(
        trial, record.displaced, record.displaced_version, last_name=record.last_name
    )
    loser = trial.node(loser_id)
    if loser and loser.version == version and (spot := _spot(trial, record, loser, wanted, moved)):
        if moved is None:
            trial.do(Remove(record.time_ns, loser.id, spot, version))
            put(spot)
        else:
            trial.do(
                replace(
                    record, node=moved[0].id, source=moved[1], place=spot, displaced=loser.id, displaced_version=version
                )
            )
        placing.drop_if_same(trial, spot)
        return spot
    occupant = trial.occupant(wanted)
    if moved and occupant and occupant.id == moved[0].id:
        return wanted
    merges = moved and occupant and occupant.is_dir and moved[0].is_dir and record.is_new
    if merges and moved and occupant and placing.merge_directories(trial, moved[0], occupant):
        return wanted
    seen = (loser_id, version) if version else None
    rival = forwarding.successor(trial, loser_id, wanted)
    if rival and not occupant and _is_save(record, rival, moved):
        wanted = rival.links[0]  # a write follows its file
    place = placing.settle(trial, wanted, put, seen)
    grave = trial.memory.grave(loser_id) if seen and not rival and not occupant else None
    if grave and grave.laptop != trial.laptop:
        placing.report_brought_back(trial, place)
    return place


def _spot(trial: Trial, record: Rename, loser: Node, wanted: Place, moved: tuple[Node, Place] | None) -> Place | None:
    """Where to displace it, if that may be done."""
    if (moved and moved[0].id == loser.id) or (loser.is_dir and not trial.is_empty(loser.id)):
        return None
    if forwarding.is_unknowingly_last(trial, loser, last_name=record.last_name):
        return None
    spot = forwarding.whereabouts(trial, loser, wanted, is_stand_in=loser.id != record.displaced)
    if spot is None and not trial.entry(wanted) and _is_save(record, loser, moved):
        spot = loser.links[0]  # a write follows its file
    detour = spot and forwarding.own_detour(trial, spot)
    if detour:
        return spot if detour.is_copy or spot == wanted else None
    return None if trial.lost_lock else spot


def _is_save(record: Rename, replaced: Node, moved: tuple[Node, Place] | None) -> bool:
    if moved is None or moved[0].id == replaced.id or is_backup_name(record.place[1], of=record.source[1]):
        return False
    return record.is_new and record.last_name and moved[0].is_file and replaced.is_file and len(replaced.links) == 1


def exchange(trial: Trial, record: Exchange) -> None:
    """If either side has moved on, what is still where the laptop saw it makes its half of the move."""
    ends = forwarding.place_now(trial, record.place), forwarding.place_now(trial, record.other_place)
    nodes = [trial.node(forwarding.directory_now(trial, node_id)) for node_id in (record.node, record.other)]
    spots = [forwarding.whereabouts(trial, node, end) if node else None for node, end in zip(nodes, ends, strict=True)]
    if nodes[0] and nodes[1] and spots[0] and spots[1] and not trial.lost_lock:
        trial.do(Exchange(record.time_ns, nodes[0].id, spots[0], nodes[1].id, spots[1]))
        return
    for node, spot, wanted in zip(nodes, spots, reversed(ends), strict=True):
        if node and wanted not in node.links:
            if spot and not trial.lost_lock:
                placing.settle(trial, placing.home(trial, wanted), placing.move(trial, node.id, spot))
            else:
                trial.report(Cause.LOST_LOCK if trial.lost_lock else Cause.BOTH_MOVED, node.links[0], wanted)
