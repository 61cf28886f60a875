"""The rules for renames and exchanges."""

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing
from roamfs.storage.conflicts.model import Cause
from roamfs.storage.conflicts.names import is_backup_name
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Exchange, Remove, Rename


def rename(scratch: ScratchTree, record: Rename) -> None:
    node_id, _ = forwarding.holder(scratch, forwarding.directory_now(scratch, record.node), record.version, record.base)
    node = forwarding.successor(scratch, node_id, record.source)
    if node is None:
        forwarding.note_last_seen(scratch, forwarding.place_now(scratch, record.source), record.node, record.base)
        placing.bring_back(scratch, record, node_id, lambda put: _arrive(scratch, record, None, put))
        return
    source = forwarding.whereabouts(scratch, node, record.source, is_stand_in=node_id != record.node and node.is_file)
    wanted = forwarding.place_now(scratch, record.place)
    if wanted in node.links and (source is None or not forwarding.own_detour(scratch, source)):
        return  # both made the same move
    if source is None:
        scratch.report(Cause.BOTH_MOVED, node.links[0], wanted)
    elif is_backup_name(record.place[1], of=record.source[1]) and _is_news(scratch, node, record):
        forwarding.note_last_seen(scratch, source, record.node, record.base)
        scratch.report(Cause.NOT_MOVED, source, wanted)
    elif node.is_dir and forwarding.is_inside(scratch, placing.home(scratch, wanted)[0], node.id):
        scratch.report(Cause.NOT_MOVED, source, forwarding.place_now(scratch, wanted))
    else:
        if node.id == record.node:
            forwarding.renew_last_seen(scratch, source, node)
        _arrive(scratch, record, (node, source), placing.move(scratch, node.id, source))


def _is_news(scratch: ScratchTree, node: Node, record: Rename) -> bool:
    """Whether another laptop has written it since this one looked. A rename may pass its own laptop's writes."""
    if not node.is_file or node.version in (record.version, record.base):
        return node.id != record.node and not node.version
    return scratch.context.author(node.id) != scratch.laptop and not forwarding.holder(scratch, 0, record.version)[0]


def _arrive(scratch: ScratchTree, record: Rename, moved: tuple[Node, Place] | None, put: placing.Put) -> Place:
    """The second half of a rename: take the name from what the laptop saw there, and from nothing else."""
    wanted = placing.home(scratch, record.place)
    loser_id, version = forwarding.to_lose(
        scratch, record.displaced, record.displaced_version, last_name=record.last_name
    )
    loser = scratch.node(loser_id)
    if loser and loser.version == version and (spot := _spot(scratch, record, loser, wanted, moved)):
        if moved is None:
            scratch.do(Remove(record.time_ns, loser.id, spot, version))
            put(spot)
        else:
            scratch.do(
                replace(
                    record, node=moved[0].id, source=moved[1], place=spot, displaced=loser.id, displaced_version=version
                )
            )
        placing.drop_if_same(scratch, spot)
        return spot
    occupant = scratch.occupant(wanted)
    if moved and occupant and occupant.id == moved[0].id:
        return wanted
    merges = moved and occupant and occupant.is_dir and moved[0].is_dir and record.is_new
    if merges and moved and occupant and placing.merge_directories(scratch, moved[0], occupant):
        return wanted
    seen = (loser_id, version) if version else None
    rival = forwarding.successor(scratch, loser_id, wanted)
    if rival and not occupant and _is_save(record, rival, moved):
        wanted = rival.links[0]  # a write follows its file
    place = placing.settle(scratch, wanted, put, seen)
    tombstone = scratch.context.tombstone(loser_id) if seen and not rival and not occupant else None
    if tombstone and tombstone.laptop != scratch.laptop:
        placing.report_brought_back(scratch, place)
    return place


def _spot(
    scratch: ScratchTree, record: Rename, loser: Node, wanted: Place, moved: tuple[Node, Place] | None
) -> Place | None:
    """Where to displace it, if that may be done."""
    if (moved and moved[0].id == loser.id) or (loser.is_dir and not scratch.is_empty(loser.id)):
        return None
    if forwarding.is_unknowingly_last(scratch, loser, last_name=record.last_name):
        return None
    spot = forwarding.whereabouts(scratch, loser, wanted, is_stand_in=loser.id != record.displaced)
    if spot is None and not scratch.entry(wanted) and _is_save(record, loser, moved):
        spot = loser.links[0]  # a write follows its file
    detour = spot and forwarding.own_detour(scratch, spot)
    if detour:
        return spot if detour.is_copy or spot == wanted else None
    return None if scratch.lost_lock else spot


def _is_save(record: Rename, replaced: Node, moved: tuple[Node, Place] | None) -> bool:
    if moved is None or moved[0].id == replaced.id or is_backup_name(record.place[1], of=record.source[1]):
        return False
    return record.is_new and record.last_name and moved[0].is_file and replaced.is_file and len(replaced.links) == 1


def exchange(scratch: ScratchTree, record: Exchange) -> None:
    """If either side has moved on, what is still where the laptop saw it makes its half of the move."""
    ends = forwarding.place_now(scratch, record.place), forwarding.place_now(scratch, record.other_place)
    nodes = [scratch.node(forwarding.directory_now(scratch, node_id)) for node_id in (record.node, record.other)]
    spots = [
        forwarding.whereabouts(scratch, node, end) if node else None for node, end in zip(nodes, ends, strict=True)
    ]
    if nodes[0] and nodes[1] and spots[0] and spots[1] and not scratch.lost_lock:
        scratch.do(
            Exchange(time_ns=record.time_ns, node=nodes[0].id, place=spots[0], other=nodes[1].id, other_place=spots[1])
        )
        return
    for node, spot, wanted in zip(nodes, spots, reversed(ends), strict=True):
        if node and wanted not in node.links:
            if spot and not scratch.lost_lock:
                placing.settle(scratch, placing.home(scratch, wanted), placing.move(scratch, node.id, spot))
            else:
                scratch.report(Cause.LOST_LOCK if scratch.lost_lock else Cause.BOTH_MOVED, node.links[0], wanted)
