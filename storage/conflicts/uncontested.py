"""A short cut for the commonest records, when they find the volume as their laptop saw it.

The full rules then come to just what the tree rules do, so no scratch tree is needed. A test compares the two.
"""

from roamfs.storage.conflicts.model import Context, Decision
from roamfs.storage.errors import Refused
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.records import Create, Record, SetAttr, Store


def decide(context: Context, record: Record) -> Decision | None:
    """None if the full rules are needed."""
    if not _is_plain(context, record):
        return None
    try:
        delta = tree_rules.apply(context, record)
    except Refused:
        return None
    has_new_version = isinstance(record, (Store, Create)) and record.version
    stored = [node for node in delta.nodes if node.id == record.node] if has_new_version else []
    return Decision(delta, [], stored, {}, {}, {})


def _is_plain(context: Context, record: Record) -> bool:
    """Only what the tree rules do not check: they refuse a name that is taken, or a base that has been replaced."""
    if isinstance(record, Create):
        return context.node(record.node) is None
    if isinstance(record, Store):
        node = context.node(record.node)
        is_in_place = node is not None and (not node.version or record.place in node.links)
        is_ordinary = not (record.incomplete or record.database)
        return is_in_place and is_ordinary and not context.conflict_count()  # a store may settle a conflict
    if isinstance(record, SetAttr):
        node = context.node(record.node)
        return node is not None and record.version in (0, node.version)
    return False
