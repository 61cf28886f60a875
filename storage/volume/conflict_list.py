"""A volume's open conflicts, in words."""

import heapq
import itertools

from roamfs.storage import limits
from roamfs.storage.conflicts.model import WORDS, Conflict, ConflictRow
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
    kind, reason = WORDS[conflict_row.cause]
    laptop = tables.name_of(conflict_row.laptop)
    here = tree_rules.path_of(tables.last_known, conflict_row.place)
    reason = reason.format(laptop)
    if conflict_row.wanted is None:
        return Conflict(kind=kind, path=here, copy=None, reason=reason, laptop=laptop, conflict_row=conflict_row)
    wanted = tree_rules.path_of(tables.last_known, conflict_row.wanted)
    if conflict_row.is_copy:
        return Conflict(kind=kind, path=wanted, copy=here, reason=reason, laptop=laptop, conflict_row=conflict_row)
    return Conflict(
        kind=kind, path=here, copy=None, reason=reason, laptop=laptop, conflict_row=conflict_row, wanted=wanted
    )
