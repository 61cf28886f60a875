"""Which unsent records a new one makes moot. Pure. The trimmed log gives the same tree as the whole one.

Only a remove ends an upload that has begun. If a newer version did, a file that is saved often enough would
never reach the server.

What an earlier run of the mount made may have been sent by a copy of the state folder. So its creates never vanish, and
a record that cancels its versions names them, in case the server has one.

In a git directory, the steps between the cancelled record and the new one may rely on the former: a commit needs the
loose objects that `gc` later removes. So there, only what nothing relies on is skipped.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

from msgspec.structs import astuple, replace

from roamfs.storage import limits
from roamfs.storage.journal.items import Entry
from roamfs.storage.journal.staging import merged
from roamfs.storage.tree.git_files import INDEX, is_temporary_name
from roamfs.storage.tree.model import size_of
from roamfs.storage.tree.records import (
    NO_ORIGIN,
    Create,
    Exchange,
    Link,
    Origin,
    Record,
    Remove,
    Rename,
    SetAttr,
    SetXattr,
    Store,
)


class _Rule(NamedTuple):
    subject: str  # the field that names the object whose past may be moot
    cancels: tuple[type, ...]
    expects: str | None = None  # the field that names the version which it expects to find
    takes_last_name: bool = False
    ends_uploads: bool = False


_RULES: dict[type, _Rule] = {
    Store: _Rule("node", (Store,), "base"),
    SetAttr: _Rule("node", (SetAttr,)),
    Rename: _Rule("displaced", (Store,), "displaced_version", takes_last_name=True),
    Remove: _Rule("node", (Store, SetAttr, SetXattr), "version", takes_last_name=True, ends_uploads=True),
}


def trim(entry: Entry, history: Callable[[int], Sequence[Entry]], uploading: Container[int]) -> Entry:
    """The entry with its `cancels` filled in. `history` gives the unfrozen entries that concern an object."""
    record = entry.record
    rule = _RULES.get(type(entry.record))
    if rule is None:
        return entry
    subject_id = getattr(record, rule.subject)
    past = history(subject_id)
    for old in past:  # usually there is nothing of a kind that it could cancel, and that is quick to see
        if isinstance(old.record, rule.cancels) or isinstance(record, Remove):
            break
    else:
        return entry
    subject = next((node for node in entry.delta.nodes if node.id == subject_id), None)
    if subject is None or (rule.takes_last_name and subject.links):
        return entry
    if subject.is_dir and not isinstance(record, Remove):  # what is made in it in between depends on its attributes
        return entry
    if isinstance(record, Rename) and any(n.id == record.node and n.inherits for n in entry.delta.nodes):
        return entry  # the file that takes the name shows this one's content until it has its own
    if any(not old.delta.nodes or old.fence != entry.fence for old in past):
        return entry  # one that is bound for a conflict copy is never moot
    if (
        isinstance(record, Remove)
        and isinstance(past[0].record, Create)
        and _is_of_one_run(past[0], entry)
        and all(_is_alone(e, subject.id) for e in past)
    ):
        return replace(entry, cancels=(*(old.seq for old in past), entry.seq))
    if subject.is_dir:
        return entry

    moot: list[Entry] = []
    for old in reversed(past):
        earlier = old.record
        if _shows_content(earlier) and not (rule.takes_last_name and _is_first_version(past, old)):
            break
        if isinstance(earlier, Store) and rule.expects:
            if earlier.version != getattr(record, rule.expects) or (old.seq in uploading and not rule.ends_uploads):
                break
            if isinstance(record, Store):
                if earlier.database != record.database:  # the database's next version must not arrive without it
                    break
                record = replace(
                    record,
                    is_append=record.is_append and earlier.is_append,
                    is_locked=record.is_locked or earlier.is_locked,
                )
            record = replace(record, **{rule.expects: earlier.base})
        if isinstance(earlier, rule.cancels) and (not isinstance(record, SetAttr) or _covers(record, earlier)):
            moot.append(old)
    needs = dict(entry.needs)
    data_bytes = entry.data_bytes
    if isinstance(record, Store):  # it may be made of their chunks
        for old in moot:
            needs = merged(needs, old.needs)
            data_bytes = min(data_bytes + old.data_bytes, size_of(record.content))
    if not moot:
        return entry
    cancels = tuple(old.seq for old in moot)
    return replace(
        entry,
        record=record,
        needs=needs,
        data_bytes=data_bytes,
        cancels=cancels,
        superseded=_origins_of(moot) if isinstance(record, SetAttr) else (),
        seen_versions=_versions_of_earlier_runs(moot, entry),
    )


def removes_from_repository(entry: Entry) -> bool:
    record = entry.record
    return bool(entry.repository) and isinstance(record, Remove) and not is_temporary_name(record.place[1])


def is_safe_for_git(entry: Entry, moot: Sequence[Entry], last_removal_seq: int) -> bool:
    """Whether it cancels only a file that never left its temporary name, or an index with no removal after it."""
    record = entry.record
    if isinstance(record, Rename):
        return record.place[1] == INDEX and min(entry.cancels) > last_removal_seq
    if not isinstance(record, Store | Remove) or not is_temporary_name(record.place[1]):
        return False
    return all(getattr(old.record, "place", record.place) == record.place for old in moot)


def _is_of_one_run(old: Entry, entry: Entry) -> bool:
    return old.origin[0] == entry.origin[0]


def _versions_of_earlier_runs(moot: Sequence[Entry], entry: Entry) -> tuple[int, ...]:
    versions: list[int] = []
    for old in moot:
        if isinstance(old.record, Store) and not _is_of_one_run(old, entry):
            versions.append(old.record.version)
        versions += old.seen_versions
    return tuple(versions[: limits.SUPERSEDED_CHANGES])


def _origins_of(moot: Sequence[Entry]) -> tuple[Origin, ...]:
    """They get receipts too. Else a copy of the journal could bring back a mode that has been taken back."""
    origins = [origin for old in moot if old.origin != NO_ORIGIN for origin in (old.origin, *old.superseded)]
    return tuple(origins[: limits.SUPERSEDED_CHANGES])


def _is_alone(entry: Entry, node: int) -> bool:
    """Whether it changes nothing but this object and its names."""
    record = entry.record
    return record.node == node and not isinstance(record, Exchange) and not getattr(record, "displaced", 0)


def _shows_content(record: Record) -> bool:
    """Whether it relies on the version of that moment: it expects it, or puts it in place of another file."""
    if isinstance(record, Rename):
        return bool(record.displaced)
    return not isinstance(record, Create | Link | Store | SetAttr | SetXattr)


def _is_first_version(past: Sequence[Entry], rename: Entry) -> bool:
    """A new file that is renamed over another with no content shows that one's, so it can do without its own."""
    stores = [old.record for old in past if old.seq < rename.seq and isinstance(old.record, Store)]
    moves_it = isinstance(rename.record, Rename) and all(store.node == rename.record.node for store in stores)
    return moves_it and bool(stores) and not stores[0].base


def _covers(later: SetAttr, earlier: Any) -> bool:
    pairs = zip(astuple(later), astuple(earlier), strict=True)
    return all(new is not None or old is None for new, old in pairs)
