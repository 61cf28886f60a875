"""A volume's tree as it was at a point in its log. Only reads.

An object that the log has not named since then is as it is now. Any other is as the first entry that names it found
it, which that entry records. Names need no record of their own, since an object lists its names.

The first release did not record what an entry found. Such an object is taken from the last entry that names it before
that point or, if `gc` has dropped that one, pieced together from the rows of history.
"""

import errno
import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.errors import Invalid, RoamfsError
from roamfs.storage.ids import NOTHING
from roamfs.storage.times import show_time
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import SetAttr
from roamfs.storage.volume.tables import LogEntry, Tables

MOST_CHANGED = 1_000_000
_ENTRIES_A_STEP = 500
_LATE_NAMES = 2000


def seq_at(tables: Tables, time_ns: int, now_ns: int) -> int:
    """The number of the last entry that the server had committed by then."""
    if time_ns > now_ns + limits.CLOCK_SKEW_NS:
        raise Invalid(f"{show_time(time_ns)} is in the future by the server's clock; give an earlier time")
    expect_kept(tables, time_ns)
    low = tables.first_seq() - 1
    high = tables.head().seq
    while low < high:
        middle = (low + high + 1) // 2
        entry = tables.log_entry(middle)
        if entry and entry.time_ns <= time_ns:
            low = middle
        else:
            high = middle - 1
    return low


def expect_kept(tables: Tables, time_ns: int) -> None:
    start_ns = tables.history_start_ns()
    if time_ns < start_ns:
        cause = "is past the retention" if tables.first_seq() > 1 else "is before the volume's history begins"
        earliest = show_time(start_ns + 10**9)
        raise RoamfsError(f"{show_time(time_ns)} {cause}; give a time from {earliest} on", errno.ERANGE)


class _Late(NamedTuple):
    made_ns: int  # by its laptop's clock
    arrived_ns: int


class Rewind:
    """What has changed since an entry of the log, as it was then. It is brought up to date in short steps."""

    def __init__(self, seq: int) -> None:
        self.seq = seq
        self.nodes: dict[int, Node | None] = {}  # None for those that were not there yet
        self.names: dict[int, dict[bytes, int]] = {}  # of those nodes, by directory
        self.late: dict[int, dict[bytes, _Late]] = {}  # changes that arrived after then, and may be from before
        self._late_count = 0
        self._read_through = seq
        self._next_commit_ns: int | None = None
        self._pieced: set[int] = set()  # nodes that an earlier entry may still give exactly
        self._search_from = seq

    def step(self, tables: Tables) -> bool:
        """Whether it is now true of these tables."""
        if not tables.has_log_after(self._read_through):
            raise RoamfsError("that time has just passed the retention; give a later one", errno.ERANGE)
        for seq, entry, _ in itertools.islice(tables.log_after(self._read_through), _ENTRIES_A_STEP):
            if len(self.nodes) > MOST_CHANGED:
                raise RoamfsError(
                    f"over {MOST_CHANGED:,} files and folders have changed since then; give a later time", errno.E2BIG
                )
            self._take(tables, seq, entry)
            self._read_through = seq
        if self._read_through < tables.head().seq:
            return False
        self._search_earlier(tables)
        return not self._pieced

    def _take(self, tables: Tables, seq: int, entry: LogEntry) -> None:
        for node in entry.before or ():
            if node.id not in self.nodes:
                self._keep(node)
        for node in entry.delta.nodes:
            if node.id not in self.nodes:
                self.nodes[node.id] = None
                if entry.before is None and (pieced := _pieced_together(tables, node, seq, entry, self.seq)):
                    self._keep(pieced)
                    self._pieced.add(node.id)
                    self._search_from = self.seq
            elif not node.links and self.nodes[node.id] is None:  # it came and went, and need not be remembered
                del self.nodes[node.id]
        self._note_if_late(entry)

    def _keep(self, node: Node) -> None:
        self.nodes[node.id] = node
        for directory, name in node.links:
            if name:  # the root's is empty
                self.names.setdefault(directory, {})[name] = node.id

    def _note_if_late(self, entry: LogEntry) -> None:
        if self._next_commit_ns is None:
            self._next_commit_ns = entry.time_ns
        record = entry.record
        if record is None or record.time_ns >= self._next_commit_ns or self._late_count >= MOST_CHANGED:
            return
        places = [(directory, name) for directory, name, _ in entry.delta.entries]
        places += [place for node in entry.delta.nodes if node.id == record.node for place in node.links]
        for directory, name in places:
            late = self.late.setdefault(directory, {})
            made_ns = min(record.time_ns, late[name].made_ns) if name in late else record.time_ns
            self._late_count += name not in late
            late[name] = _Late(made_ns, entry.time_ns)

    def _search_earlier(self, tables: Tables) -> None:
        for _ in range(_ENTRIES_A_STEP):
            entry = tables.log_entry(self._search_from) if self._pieced else None
            if entry is None:
                self._pieced.clear()
                return
            for node in entry.delta.nodes:
                if node.id in self._pieced:
                    self._pieced.remove(node.id)
                    self.nodes[node.id] = node
            self._search_from -= 1


def _pieced_together(tables: Tables, after: Node, seq: int, entry: LogEntry, then_seq: int) -> Node | None:
    """The node before an entry of the first release changed it. A mode or xattr that the entry replaced is lost."""
    changed = [(directory, name) for directory, name, _ in entry.delta.entries]
    links = [place for place in after.links if place not in changed]
    for place in changed:
        departure = tables.history.departure_at(place, seq)
        if departure and departure.node == after.id:
            links.append(place)
    if not links:
        return None
    node = replace(after, links=tuple(links))
    if not node.is_file:
        return node
    row = next((row for at, row in tables.history.versions(node.id) if at <= then_seq), None)
    if row is None:
        return replace(node, version=0, content=None, inherits=False)
    keeps_mtime = row.version == node.version and not (isinstance(entry.record, SetAttr) and entry.record.mtime_ns)
    mtime_ns = node.mtime_ns if keeps_mtime else row.mtime_ns
    return replace(node, version=row.version, content=row.content, mtime_ns=mtime_ns, inherits=False)


class PastTree:
    """Good for one transaction, in which the rewind has been brought up to date.

    A new file that had no content yet is left out, as it was for other laptops at the time.
    """

    def __init__(self, tables: Tables, rewind: Rewind) -> None:
        self.seq = rewind.seq
        self._tables = tables
        self._rewind = rewind

    def node(self, node_id: int) -> Node | None:
        changed = self._rewind.nodes
        node = changed[node_id] if node_id in changed else self._tables.node(node_id)
        return None if node is None or (node.is_file and node.content is None) else node

    def entry(self, place: Place) -> int:
        child = self._rewind.names.get(place[0], {}).get(place[1])
        if child is None:
            child = self._tables.entry(place)
            if child in self._rewind.nodes:
                return NOTHING
        return child if self.node(child) else NOTHING

    def children(self, directory: int, after: bytes = b"") -> Iterator[tuple[bytes, int]]:
        rewind = self._rewind
        unchanged = (item for item in self._tables.children(directory, after) if item[1] not in rewind.nodes)
        changed = sorted(item for item in rewind.names.get(directory, {}).items() if item[0] > after)
        return (item for item in heapq.merge(unchanged, changed) if self.node(item[1]))

    def was_removed(self, place: Place) -> bool:
        """Whether something had had the name before then."""
        return any(seq <= self._rewind.seq for seq, _ in self._tables.history.departures(place))

    def late_names(self, directory: int, time_ns: int) -> dict[bytes, int]:
        """Some of those with a change that had been made by that time, each with when the server got it."""
        late = self._rewind.late.get(directory, {})
        found = ((name, one.arrived_ns) for name, one in late.items() if one.made_ns <= time_ns)
        return dict(itertools.islice(found, _LATE_NAMES))
