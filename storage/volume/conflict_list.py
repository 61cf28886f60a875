"""A volume's open conflicts, in words."""

import heapq
import itertools

from roamfs.storage.conflicts.model import WORDS, Clash, Conflict
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.volume.tables import Tables

MOST_LISTED = 10_000
_PAGE = 1000


def page(tables: Tables, start: int) -> list[Conflict]:
    clashes = itertools.islice(tables.history.clashes(), min(start, MOST_LISTED), min(start + _PAGE, MOST_LISTED))
    return [_describe(tables, clash) for clash in clashes]


def latest(tables: Tables, count: int) -> list[Conflict]:
    listed = itertools.islice(tables.history.clashes(), MOST_LISTED)
    return [_describe(tables, clash) for clash in heapq.nlargest(count, listed, lambda clash: clash.time_ns)]


def _describe(tables: Tables, clash: Clash) -> Conflict:
    (kind, reason), laptop = WORDS[clash.cause], tables.name_of(clash.laptop)
    here, reason = tree_rules.path_of(tables.last_known, clash.place), reason.format(laptop)
    if clash.wanted is None:
        return Conflict(kind, here, None, reason, laptop, clash)
    wanted = tree_rules.path_of(tables.last_known, clash.wanted)
    if clash.is_copy:
        return Conflict(kind, wanted, here, reason, laptop, clash)
    return Conflict(kind, here, None, reason, laptop, clash, wanted)
