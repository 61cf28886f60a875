"""Finds what a late record means. Its laptop named things as it saw them, and they may since have moved on."""

from roamfs.storage import limits
from roamfs.storage.conflicts.model import Cause, ConflictRow, Topic
from roamfs.storage.conflicts.names import is_backup_name
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.tree.model import Manifest, Node, Place

_MOST_SAVES = 10_000


def directory_now(scratch: ScratchTree, directory: int) -> int:
    """The directory that it was merged into, if any. That one may be gone too."""
    found = directory
    for _ in range(limits.TREE_DEPTH):
        if scratch.node(found) or not (merged := scratch.note((Topic.MERGED, found))):
            break
        found = merged.node
        scratch.homes[directory] = found
    return found


def place_now(scratch: ScratchTree, place: Place) -> Place:
    return directory_now(scratch, place[0]), place[1]


def holder(scratch: ScratchTree, node_id: int, *versions: int) -> tuple[int, int]:
    """The file that holds the first of these versions that is known, and the version's id there."""
    node = scratch.node(node_id)
    for version in filter(None, versions):
        if node and node.version == version:
            return node_id, version
        if kept := scratch.note((Topic.KEPT_IN, version)):
            return kept.node, kept.version
    return node_id, versions[0]


def to_lose(scratch: ScratchTree, node_id: int, version: int, *, last_name: bool) -> tuple[int, int]:
    """A copy has one name for all of the file's, so it goes only with the last."""
    found = holder(scratch, node_id, version)
    return found if last_name or found[0] == node_id else (node_id, version)


def is_unknowingly_last(scratch: ScratchTree, node: Node, *, last_name: bool) -> bool:
    """Whether its laptop counts on another name for it, which has gone. One that gave way to an equal file will do."""
    return not last_name and len(node.links) == 1 and not scratch.note((Topic.SAME_AS, node.id))


def replaced_by(scratch: ScratchTree, node_id: int) -> Node | None:
    """The file that an editor's saves have put in the place of one that is gone."""
    for _ in range(_MOST_SAVES):
        tombstone = scratch.context.tombstone(node_id)
        if tombstone is None or not tombstone.node.is_file or not (node_id := tombstone.replaced_by):
            break
        if node := scratch.node(node_id):
            return node if node.is_file else None
    return None


def saved_over(scratch: ScratchTree, node: Node, place: Place) -> Node | None:
    """The file that another laptop's editor has put in its place, keeping this one as the backup."""
    is_named_so = len(node.links) == 1 and is_backup_name(node.links[0][1], of=place[1])
    if is_named_so and scratch.context.mover(node.id, place) not in (0, scratch.laptop):
        return scratch.occupant(place)
    return None


def successor(scratch: ScratchTree, node_id: int, place: Place) -> Node | None:
    """The object itself, or what saves have made of it."""
    node = scratch.node(node_id) or replaced_by(scratch, node_id)
    return node and (saved_over(scratch, node, place_now(scratch, place)) or node)


def whereabouts(scratch: ScratchTree, node: Node, place: Place, *, is_stand_in: bool = False) -> Place | None:
    """Where the laptop's name for it leads. None if another laptop has moved it.

    A stand-in holds the laptop's version of some other file, so any of its names will do.
    """
    place = place_now(scratch, place)
    if place in node.links:
        return place
    for link in node.links:
        conflict_row = own_detour(scratch, link)
        if conflict_row and (is_stand_in or conflict_row.wanted == place):
            return link
    return None


def own_detour(scratch: ScratchTree, place: Place) -> ConflictRow | None:
    """The conflict by which something of this laptop's is here, and not where it meant it to be."""
    conflict_row = scratch.conflict_row(place)
    return (
        conflict_row
        if conflict_row
        and conflict_row.laptop == scratch.laptop
        and (conflict_row.is_copy or conflict_row.cause is Cause.NOT_MOVED)
        else None
    )


def is_inside(scratch: ScratchTree, directory: int, ancestor: int) -> bool:
    for _ in range(limits.TREE_DEPTH):
        node = scratch.node(directory)
        if directory == ancestor or node is None or node.links[0][0] == directory:
            break
        directory = node.links[0][0]
    return directory == ancestor


def note_last_seen(scratch: ScratchTree, place: Place, node_id: int, version: int) -> None:
    """If the laptop goes on to put a new file there, it is saving, and this is what it started from."""
    if version:
        scratch.remember((Topic.LAST_SEEN, scratch.laptop, *place), node_id, version)


def renew_last_seen(scratch: ScratchTree, place: Place, node: Node) -> None:
    """The laptop has cleared the name itself, so what it saw there before is no longer what it starts from."""
    if last_seen(scratch, place):
        note_last_seen(scratch, place, node.id, node.version)


def last_seen(scratch: ScratchTree, place: Place) -> tuple[int, int] | None:
    note = scratch.recent_note((Topic.LAST_SEEN, scratch.laptop, *place))
    return (note.node, note.version) if note else None


def base_of(scratch: ScratchTree, seen: tuple[int, int] | None, place: Place) -> Manifest | None:
    """A laptop that was offline may have shown, for a file, a version of one that had its name before."""
    if not seen:
        return None
    content = scratch.context.content_of(*seen)
    return scratch.context.content_once_at(place, seen[1]) if content is None else content
