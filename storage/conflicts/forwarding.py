"""Finds what a late record means. Its laptop named things as it saw them, and they may since have moved on."""

from roamfs.storage import limits
from roamfs.storage.conflicts.model import Cause, Clash, Topic
from roamfs.storage.conflicts.names import is_backup_name
from roamfs.storage.conflicts.scratch_tree import Trial
from roamfs.storage.tree.model import Manifest, Node, Place

_MOST_SAVES = 10_000


def directory_now(trial: Trial, directory: int) -> int:
    """The directory that it was merged into, if any. That one may be gone too."""
    found = directory
    for _ in range(limits.TREE_DEPTH):
        if trial.node(found) or not (merged := trial.note((Topic.MERGED, found))):
            break
        found = trial.homes[directory] = merged.node
    return found


def place_now(trial: Trial, place: Place) -> Place:
    return directory_now(trial, place[0]), place[1]


def holder(trial: Trial, node_id: int, *versions: int) -> tuple[int, int]:
    """The file that holds the first of these versions that is known, and the version's id there."""
    node = trial.node(node_id)
    for version in filter(None, versions):
        if node and node.version == version:
            return node_id, version
        if kept := trial.note((Topic.KEPT_IN, version)):
            return kept.node, kept.version
    return node_id, versions[0]


def to_lose(trial: Trial, node_id: int, version: int, *, last_name: bool) -> tuple[int, int]:
    """A copy has one name for all of the file's, so it goes only with the last."""
    found = holder(trial, node_id, version)
    return found if last_name or found[0] == node_id else (node_id, version)


def is_unknowingly_last(trial: Trial, node: Node, *, last_name: bool) -> bool:
    """Whether its laptop counts on another name for it, which has gone. One that gave way to an equal file will do."""
    return not last_name and len(node.links) == 1 and not trial.note((Topic.SAME_AS, node.id))


def heir(trial: Trial, node_id: int) -> Node | None:
    """The file that an editor's saves have put in the place of one that is gone."""
    for _ in range(_MOST_SAVES):
        grave = trial.memory.grave(node_id)
        if grave is None or not grave.node.is_file or not (node_id := grave.heir):
            break
        if node := trial.node(node_id):
            return node if node.is_file else None
    return None


def saved_over(trial: Trial, node: Node, place: Place) -> Node | None:
    """The file that another laptop's editor has put in its place, keeping this one as the backup."""
    is_named_so = len(node.links) == 1 and is_backup_name(node.links[0][1], of=place[1])
    if is_named_so and trial.memory.mover(node.id, place) not in (0, trial.laptop):
        return trial.occupant(place)
    return None


def successor(trial: Trial, node_id: int, place: Place) -> Node | None:
    """The object itself, or what saves have made of it."""
    node = trial.node(node_id) or heir(trial, node_id)
    return node and (saved_over(trial, node, place_now(trial, place)) or node)


def whereabouts(trial: Trial, node: Node, place: Place, *, is_stand_in: bool = False) -> Place | None:
    """Where the laptop's name for it leads. None if another laptop has moved it.

    A stand-in holds the laptop's version of some other file, so any of its names will do.
    """
    place = place_now(trial, place)
    if place in node.links:
        return place
    for link in node.links:
        clash = own_detour(trial, link)
        if clash and (is_stand_in or clash.wanted == place):
            return link
    return None


def own_detour(trial: Trial, place: Place) -> Clash | None:
    """The clash by which something of this laptop's is here, and not where it meant it to be."""
    clash = trial.clash(place)
    return (
        clash if clash and clash.laptop == trial.laptop and (clash.is_copy or clash.cause is Cause.NOT_MOVED) else None
    )


def is_inside(trial: Trial, directory: int, ancestor: int) -> bool:
    for _ in range(limits.TREE_DEPTH):
        node = trial.node(directory)
        if directory == ancestor or node is None or node.links[0][0] == directory:
            break
        directory = node.links[0][0]
    return directory == ancestor


def note_last_seen(trial: Trial, place: Place, node_id: int, version: int) -> None:
    """If the laptop goes on to put a new file there, it is saving, and this is what it started from."""
    if version:
        trial.remember((Topic.LAST_SEEN, trial.laptop, *place), node_id, version)


def renew_last_seen(trial: Trial, place: Place, node: Node) -> None:
    """The laptop has cleared the name itself, so what it saw there before is no longer what it starts from."""
    if last_seen(trial, place):
        note_last_seen(trial, place, node.id, node.version)


def last_seen(trial: Trial, place: Place) -> tuple[int, int] | None:
    note = trial.recent_note((Topic.LAST_SEEN, trial.laptop, *place))
    return (note.node, note.version) if note else None


def base_of(trial: Trial, seen: tuple[int, int] | None) -> Manifest | None:
    return trial.memory.content_of(*seen) if seen else None
