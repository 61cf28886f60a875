"""What one entry of the log did to names and content.

A conflict may have turned a record into something else, so this goes by the entry's result, not by its record.
"""

from typing import Literal, NamedTuple

from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Rename
from roamfs.storage.volume.tables import LogEntry, Tables


class Action(NamedTuple):
    name: Literal["created", "written", "renamed", "deleted"]
    node: Node
    place: Place
    old_place: Place | None = None


def actions_of(tables: Tables, seq: int, entry: LogEntry) -> list[Action]:
    nodes = {node.id: node for node in entry.delta.nodes}
    actions = []
    moved_from: dict[int, Place] = {}
    overwritten: set[Place] = set()
    for directory, name, _ in entry.delta.entries:
        place = directory, name
        departure = tables.history.departure_at(place, seq)
        if departure is None:
            continue
        if departure.moved:
            moved_from[departure.node] = place
        elif departure.replaced:
            overwritten.add(place)
        elif departure.node in nodes:
            actions.append(Action("deleted", nodes[departure.node], place))

    arrivals = {(directory, name): nodes[child] for directory, name, child in entry.delta.entries if child in nodes}
    renames_a_new_file = isinstance(entry.record, Rename) and entry.record.is_new
    for place, node in arrivals.items():
        old_place = moved_from.get(node.id)
        if old_place is None:
            actions.append(Action("created", node, place))
        elif renames_a_new_file and node.is_file and place in overwritten:  # how editors and `sed -i` save
            actions.append(Action("written", node, place, old_place))
        else:
            actions.append(Action("renamed", node, place, old_place))

    for node in nodes.values():
        if node.is_file and tables.history.has_version_at(node.id, seq):
            actions += (Action("written", node, place) for place in node.links if place not in arrivals)
    return actions
