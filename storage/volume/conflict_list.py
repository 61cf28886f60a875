"""A volume's open conflicts, in words."""

import heapq
import itertools

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.conflicts.model import WORDS, Cause, Conflict, ConflictRow
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.volume.tables import Tables

_PAGE = 1000


def page(tables: Tables, start: int) -> list[Conflict]:
    conflict_rows = itertools.islice(
        tables.history.conflict_rows(), min(start, limits.LISTED_CONFLICTS), min(start + _PAGE, limits.LISTED_CONFLICTS)
    )
    return [_describe(tables, conflict_row) for conflict_row in conflict_rows]


def latest(tables: Tables, count: int) -> list[Conflict]:
    listed = itertools.islice(tables.history.conflict_rows(), limits.LISTED_CONFLICTS)
    return [
        _describe(tables, conflict_row)
        for conflict_row in heapq.nlargest(count, listed, lambda conflict_row: conflict_row.time_ns)
    ]


def _describe(tables: Tables, conflict_row: ConflictRow) -> Conflict:
    conflict_row = _with_first(tables, conflict_row)
    kind, reason = WORDS[conflict_row.cause]
    laptop = tables.name_of(conflict_row.laptop)
    first_laptop = tables.name_of(conflict_row.first) or None
    here = tree_rules.path_of(tables.last_known, conflict_row.place)
    conflict = Conflict(
        kind=kind,
        path=here,
        copy=None,
        reason=reason.format(laptop, first_laptop or "another laptop"),
        laptop=laptop,
        conflict_row=conflict_row,
        first_laptop=first_laptop,
    )
    if conflict_row.wanted is None:
        return conflict
    wanted = tree_rules.path_of(tables.last_known, conflict_row.wanted)
    return replace(conflict, path=wanted, copy=here) if conflict_row.is_copy else replace(conflict, wanted=wanted)


def _with_first(tables: Tables, conflict_row: ConflictRow) -> ConflictRow:
    """The first laptop's content may have come after the conflict did, and the first release did not keep its id."""
    if conflict_row.first or not conflict_row.wanted or conflict_row.cause not in (Cause.BOTH_WROTE, Cause.NAME_TAKEN):
        return conflict_row
    author = tables.history.author(tables.entry(conflict_row.wanted))
    return conflict_row if author == conflict_row.laptop else replace(conflict_row, first=author)
