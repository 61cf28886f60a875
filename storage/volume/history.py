"""What a path has held, and what a directory has lost. Only reads."""

import itertools
import math
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from roamfs.storage.conflicts.names import has_backup_ending
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.shared_types import Past
from roamfs.storage.volume.history_tables import Departure, VersionRow
from roamfs.storage.volume.tables import Tables

SHOWN = 1000
_MOST_READ = 50_000
_MOST_DIRECTORIES = 256


def versions_at(tables: Tables, names: Sequence[bytes], number: int = 0) -> list[Past]:
    """The latest, oldest first, or the one with that number. The path may lead through deleted directories."""
    places = [(directory, names[-1]) for directory in _directories(tables, names[:-1])] if names else []
    found: dict[tuple[int, int], tuple[tuple[float, int], Past]] = {}
    everything = itertools.chain.from_iterable(_held_at(tables, place) for place in places)
    for order, past in itertools.islice(everything, _MOST_READ):
        found.setdefault((past.node.id, past.node.version), (order, past))
    ordered = list(enumerate((past for _, past in sorted(found.values(), key=lambda item: item[0])), 1))
    return [replace(past, number=at) for at, past in (ordered[number - 1 : number] if number else ordered[-SHOWN:])]


def deleted_from(tables: Tables, directory: int, after: bytes) -> tuple[list[Past], bytes | None]:
    """A page of the names that were removed and are still free, and where the next page starts."""
    names = list(itertools.islice(tables.history.former_names(directory, after), SHOWN))
    found = list[Past]()
    for name in names:
        seq, departure = next(tables.history.departures((directory, name)))
        if not departure.moved and not tables.entry((directory, name)):
            last = itertools.islice(_held_until(tables, name, seq, departure), 1)
            found += (past for _, past in last if past.state == "deleted")
    return found, names[-1] if len(names) == SHOWN else None


def _directories(tables: Tables, names: Sequence[bytes]) -> list[int]:
    directories = [ROOT]
    for name in names:
        ids: list[int] = []
        for place in ((directory, name) for directory in directories):
            lately = itertools.islice(tables.history.departures(place), _MOST_DIRECTORIES)
            ids += [tables.entry(place), *(row.node for _, row in lately if not (row.moved and tables.node(row.node)))]
        nodes = map(tables.last_known, dict.fromkeys(ids))
        directories = [node.id for node in nodes if node and node.is_dir][:_MOST_DIRECTORIES]
    return directories


def _held_at(tables: Tables, place: Place) -> Iterator[tuple[tuple[float, int], Past]]:
    """Newest first, each with a key that sorts it."""
    if node := tables.node(tables.entry(place)):
        for seq, row in tables.history.versions(node.id):
            state = "current" if row.version == node.version else "overwritten"
            yield (math.inf, seq), _past(tables, place[1], node, row, state)
        if not node.is_file:
            yield (
                (math.inf, 0),
                Past(number=0, name=place[1], node=_bare(node), state="current", laptop="", time_ns=node.mtime_ns),
            )
    for seq, departure in tables.history.departures(place):
        yield from _held_until(tables, place[1], seq, departure)


def _held_until(
    tables: Tables, name: bytes, left_seq: int, left: Departure
) -> Iterator[tuple[tuple[float, int], Past]]:
    node = tables.last_known(left.node)
    tombstone = tables.history.tombstone(left.node)
    if node is None:
        return
    has_gone = not tables.node(node.id)
    was_saved_over = bool(has_gone and tombstone and tombstone.replaced_by and (left.moved or has_backup_ending(name)))
    is_moved = left.moved and not (has_gone and node.is_dir)  # a folder that went by way of the trash was deleted
    if left.replaced or was_saved_over:
        state = "overwritten"
    elif is_moved:
        state = "moved"
    else:
        state = "deleted"
    deletion = _last_deletion(tables, node) if left.moved and state == "deleted" else left.deletion
    if not node.is_file:
        yield (
            (left_seq, 0),
            Past(
                number=0,
                name=name,
                node=_bare(node),
                state=state,
                laptop=tables.name_of(left.laptop),
                time_ns=left.time_ns,
                left_ns=left.made_ns,
                deletion=deletion,
            ),
        )
    for seq, row in tables.history.versions(node.id):
        if seq <= left_seq or was_saved_over:  # an editor's rename to a backup may have overtaken the content
            named = row if state == "overwritten" else replace(row, laptop=left.laptop, time_ns=left.time_ns)
            past = _past(tables, name, node, named, state)
            yield (left_seq, seq), replace(past, left_ns=left.made_ns, deletion=deletion)
            state = "overwritten"


def _last_deletion(tables: Tables, gone: Node) -> int:
    lately = itertools.islice(tables.history.departures(gone.links[0]), _MOST_DIRECTORIES)
    return next((row.deletion for _, row in lately if row.node == gone.id), 0)


def _past(tables: Tables, name: bytes, node: Node, row: VersionRow, state: str) -> Past:
    mtime_ns = node.mtime_ns if row.version == node.version else row.mtime_ns
    then = replace(_bare(node), version=row.version, content=row.content, mtime_ns=mtime_ns, inherits=False)
    # Only a file that has to be made again needs its xattrs, and a thousand copies of them would not fit.
    then = then if state == "deleted" else replace(then, xattrs=())
    return Past(number=0, name=name, node=then, state=state, laptop=tables.name_of(row.laptop), time_ns=row.time_ns)


def _bare(node: Node) -> Node:
    return replace(node, links=())
