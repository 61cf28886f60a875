"""Which unsent records must wait for which. Pure.

A record reads and writes a few things: that an object exists, its names, its content and attributes, a
place. Two records may swap unless one writes what the other uses. So a file can get its final name while its
content is still on the way, but cannot replace another file until it is whole. The records of one git directory all
write one more thing, so they never swap.
"""

from bisect import bisect_left, insort
from collections.abc import Hashable, Iterator

from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.records import Create, Exchange, Link, Remove, Rename, Store

_EXISTS = 0
_NAMES = 1 << 62
_CONTENT = 2 << 62
_REPOSITORY = 3 << 62  # each is added to an id
_PARTS = _EXISTS, _NAMES, _CONTENT, _REPOSITORY
# Tuples, since `A | B` would be built anew at each call.
_CHANGE_NAMES = Create, Link, Remove, Rename, Exchange
_CHANGE_EXISTENCE = Create, Remove, Exchange
_DIRECTORY_MOVES = "moves"  # two moves that share nothing can still make a loop if they swap


def footprint(entry: Entry) -> dict[Hashable, bool]:
    """What it uses, and whether it writes that."""
    uses = _footprint_in_tree(entry)
    if entry.repository:
        uses[entry.repository + _REPOSITORY] = True
    return uses


def _footprint_in_tree(entry: Entry) -> dict[Hashable, bool]:
    record = entry.record
    node = record.node
    if not isinstance(record, _CHANGE_NAMES):
        if isinstance(record, Store) and record.database:  # a journal is harmful beside any other version
            database, _ = record.database
            return {database + _EXISTS: False, database + _CONTENT: False, node + _EXISTS: False, node + _CONTENT: True}
        return {node + _EXISTS: False, node + _CONTENT: True}
    uses: dict[Hashable, bool] = {node + _EXISTS: isinstance(record, _CHANGE_EXISTENCE), node + _NAMES: True}
    for directory, name, _ in entry.delta.entries:
        uses[directory, name] = True
        uses[directory + _EXISTS] = False
        uses[directory + _CONTENT] = False  # its times, and the group it hands on
    if isinstance(record, Exchange):
        uses[record.other + _EXISTS] = True
    elif isinstance(record, Remove) and record.successor:  # the backup stays until the new version is whole
        uses[record.successor + _EXISTS] = False
        uses[record.successor + _CONTENT] = False
    elif isinstance(record, Rename) and record.displaced:
        uses[record.displaced + _EXISTS] = True
        uses[node + _CONTENT] = True
    if isinstance(record, (Rename, Exchange)):
        moved = {child for _, _, child in entry.delta.entries}
        if any(changed.is_dir and changed.id in moved for changed in entry.delta.nodes):
            uses[_DIRECTORY_MOVES] = True
    return uses


class Dependencies:
    """Entries are added in order, and removed in any."""

    def __init__(self) -> None:
        self._uses: dict[int, dict[Hashable, bool]] = {}
        self._users: dict[Hashable, list[int]] = {}
        self._writers: dict[Hashable, list[int]] = {}

    def add(self, entry: Entry) -> None:
        uses = footprint(entry)
        self._uses[entry.seq] = uses
        for thing, writes in uses.items():
            self._users.setdefault(thing, []).append(entry.seq)
            if writes:
                self._writers.setdefault(thing, []).append(entry.seq)

    def remove(self, seq: int) -> list[int]:
        """Those that it may have been the last to hold up."""
        freed: list[int] = []
        for thing, writes in self._uses.pop(seq).items():
            position = _discard(self._users, thing, seq)
            users = self._users.get(thing, [])
            if writes and not _discard(self._writers, thing, seq):
                writers = self._writers.get(thing)
                freed += users[position : bisect_left(users, writers[0]) + 1 if writers else None]
            elif users and not position and self._uses[users[0]][thing]:
                freed.append(users[0])
        return freed

    def merge(self, old: int, new: int) -> None:
        """What is to be done in a directory is now done in the one that it was merged into."""
        for seq in sorted({*self.concerning(old), *self._users.get(old + _REPOSITORY, ())}):
            uses = self._uses[seq]
            moved: dict[Hashable, Hashable] = {old + part: new + part for part in _PARTS}
            moved |= {thing: (new, thing[1]) for thing in uses if isinstance(thing, tuple) and thing[0] == old}
            for thing in moved.keys() & uses.keys():
                writes = self._unlist(seq, thing) | (moved[thing] in uses and self._unlist(seq, moved[thing]))
                uses[moved[thing]] = writes
                for lists in (self._users, self._writers)[: 1 + writes]:
                    insort(lists.setdefault(moved[thing], []), seq)

    def _unlist(self, seq: int, thing: Hashable) -> bool:
        writes = self._uses[seq].pop(thing)
        for lists in (self._users, self._writers)[: 1 + writes]:
            _discard(lists, thing, seq)
        return writes

    def is_free(self, seq: int) -> bool:
        for thing, writes in self._uses[seq].items():
            earlier = (self._users if writes else self._writers).get(thing)
            if earlier and earlier[0] < seq:
                return False
        return True

    def blockers(self, seq: int) -> Iterator[int]:
        """The nearest that it waits for. The others are those that these wait for."""
        for thing, writes in self._uses[seq].items():
            writers = self._writers.get(thing, [])
            position = bisect_left(writers, seq)
            last_writer = writers[position - 1] if position else 0
            if writes:
                users = self._users[thing]
                yield from users[bisect_left(users, last_writer) : bisect_left(users, seq)]
            elif position:
                yield last_writer

    def concerning(self, node: int) -> list[int]:
        """All that name an object or, if it is a directory, a place in it."""
        return self._users.get(node + _EXISTS, [])


def _discard(lists: dict[Hashable, list[int]], thing: Hashable, seq: int) -> int:
    seqs = lists[thing]
    position = bisect_left(seqs, seq)
    del seqs[position]
    if not seqs:
        del lists[thing]
    return position
