"""Works out whose change came first in a conflict, so that both laptops can be named and told."""

import itertools
from collections.abc import Iterator

from msgspec.structs import replace

from roamfs.storage.conflicts.model import HAS_TWO_LAPTOPS, Cause, ConflictRow, Context, Decision
from roamfs.storage.tree.records import Dismiss, Record, Rename, SetAttr, SetXattr

_CHILDREN_SEARCHED = 16


def named_in(decision: Decision, context: Context, record: Record) -> Decision:
    """`context` is the volume as the record found it. Who made a directory or a symlink is not known."""
    for place, conflict_row in decision.conflict_rows.items():
        if conflict_row and conflict_row.cause in HAS_TWO_LAPTOPS:
            candidates = _candidates(context, record, conflict_row, decision)
            first = next((laptop for laptop in candidates if laptop not in (0, conflict_row.laptop)), 0)
            decision.conflict_rows[place] = replace(conflict_row, first=first)
    return decision


def _candidates(context: Context, record: Record, conflict_row: ConflictRow, decision: Decision) -> Iterator[int]:
    """The likeliest first."""
    if conflict_row.cause is Cause.BROUGHT_BACK:
        removed = [record.displaced] if isinstance(record, Rename) else []
        removed += [record.node, *(child for _, _, child in decision.delta.entries)]
        yield from (tombstone.laptop for tombstone in map(context.tombstone, removed) if tombstone)
    elif conflict_row.is_copy and conflict_row.wanted:
        yield context.author(context.entry(conflict_row.wanted))
        yield context.author(record.node)  # an editor may have renamed the first version aside, as its backup
    else:
        if not isinstance(record, SetAttr | SetXattr | Dismiss):
            yield context.mover(record.node, record.source if isinstance(record, Rename) else record.place)
        spared = context.entry(conflict_row.place)
        yield context.author(spared)
        for _, child in itertools.islice(context.children(spared), _CHILDREN_SEARCHED):
            yield context.author(child)
