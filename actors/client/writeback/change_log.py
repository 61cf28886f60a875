"""The one write path: a change is checked against the view, journalled, and laid over the view.

It stays there until the server's outcome is known and the change feed has brought its result.
"""

import contextlib
import contextvars
import errno
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from roamfs.actors.client.metadata.shared_files import SharedFiles
from roamfs.actors.client.metadata.view_events import ViewEvents
from roamfs.actors.client.writeback.backlog import Backlog, PendingChange
from roamfs.actors.client.writeback.repositories import Repositories
from roamfs.actors.runtime import interruption
from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.cache.view import Changed, Unknown, View
from roamfs.storage.errors import Refused, RoamfsError, Unreachable, describe, refused
from roamfs.storage.journal.items import Discarded, Draft, Entry, Frozen
from roamfs.storage.journal.journal import Journal
from roamfs.storage.journal.staging import Needs
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Delta, Place, size_of
from roamfs.storage.tree.records import Create, Dismiss, Origin, Record, Remove, Rename, SetAttr, SetXattr, Store
from roamfs.storage.tree.shared_types import Outcome

_CHANGE_NO_SIZE = Create, SetAttr, SetXattr
_MAY_CHANGE_A_REF = Rename, Remove
_PLACES = ("place", "source", "other_place", "was_at")

_is_external = contextvars.ContextVar("is_external", default=False)


class ChangeLog:
    """Each unconfirmed change is in all three of `journal`, `backlog` and the overlay of `view`.

    The journal takes it first, and nothing awaits between the three. Batches are confirmed in order.
    """

    is_local = False
    local_log: "ChangeLog | None" = None  # it is passed the changes to local-only objects

    def __init__(
        self,
        journal: Journal,
        view: View,
        events: ViewEvents,
        shared_files: SharedFiles,
        clock: Clock,
        *,
        run: int,
        read_only: bool,
    ) -> None:
        self.journal = journal
        self.view = view
        self.read_only = read_only
        self._run = run  # new at each start, so that no copy of the state folder makes a change with the same origin
        self.changed = Signal()
        self.backlog = Backlog()
        self.repositories = Repositories(view)
        self.fences: dict[int, bytes] = {}  # the paths of the locks that are held, by token
        self.broken_fences: set[int] = set()  # those of them that must not be renewed
        self.announced_through = 0  # the server has, or has been told of, every entry up to this seq
        self.confirmed_batch = min(journal.batches, default=journal.last_batch + 1) - 1
        self._events = events
        self._shared_files = shared_files
        self._now = clock.monotonic

    def replay(self) -> None:
        """Take up what an earlier run left in the journal. It is called once, before any other change."""
        journal = self.journal
        view = self.view
        frozen = {seq for batch in journal.batches.values() for seq in batch.seqs}
        for entry in journal.entries.values():
            growth_bytes = self._growth_bytes(entry)
            view.reapply_overlay(entry)
            self.backlog.add(entry, self._now(), growth_bytes, frozen=entry.seq in frozen)
        for old, new in view.base.merged.items():
            self.backlog.merge(old, new)

    def report_external(self, changed: Changed) -> None:
        """Tell the open files and the kernel of a change that they did not make."""
        self._events.external.emit(changed)

    def expect_writable(self) -> None:
        if self.read_only:
            raise Refused("this laptop was invited to read only; make the change on another", errno.EROFS)

    def expect_unshadowed(self, *subjects: int | Place) -> None:
        if any(map(self.view.is_shadowed, subjects)):
            raise Unreachable("a device has a newer version of that; it can be changed once the server is back")

    def submit(
        self, record: Record, *, starts_draft: Draft | None = None, ends_draft: int = 0, origin: Origin | None = None
    ) -> Delta:
        if self.local_log and record.node in self.view.local.nodes:
            return self.local_log.submit(record, starts_draft=starts_draft, ends_draft=ends_draft)
        self.expect_writable()
        if self.view.offline_snapshots and not isinstance(record, Dismiss):
            self.expect_unshadowed(record.node, *filter(None, (getattr(record, name, None) for name in _PLACES)))
        if self.view.base.merged:
            places = {name: place for name in _PLACES if (place := getattr(record, name, None))}
            record = replace(record, **{name: (self.view.resolve(at[0]), at[1]) for name, at in places.items()})
        if isinstance(record, _MAY_CHANGE_A_REF):
            record = self.repositories.checked(record)
        delta = tree_rules.apply(self.view, record)
        if delta.entries and self.view.local.nodes:
            self._expect_own_side(record, delta)
        if delta.nodes or isinstance(record, Dismiss):
            seq = self.journal.last_seq + 1
            self._add(
                Entry(
                    seq=seq,
                    record=record,
                    delta=delta,
                    needs=starts_draft.needs if starts_draft else {},
                    starts_draft=starts_draft,
                    ends_draft=ends_draft,
                    fence=self.fence_for(record),
                    origin=origin or (self._run, seq),
                )
            )
        return delta

    def submit_late(self, record: Record) -> None:
        """One that the view has refused, for the server's conflict rules. Nothing else may be unsent meanwhile."""
        self.expect_writable()
        seq = self.journal.last_seq + 1
        self._add(Entry(seq, record, Delta(), {}, origin=(self._run, seq)))

    @contextlib.contextmanager
    def as_external(self) -> Iterator[None]:
        """What this task changes meanwhile is news to the kernel, like another laptop's change."""
        before = _is_external.set(True)
        try:
            yield
        finally:
            _is_external.reset(before)

    def fence_for(self, record: Record) -> int:
        """A lock covers its path, all under it, and companions such as SQLite's `-journal`."""
        if self.fences:
            node = self.view.peek(record.node)
            for place in (
                *([] if isinstance(record, SetAttr | SetXattr) else [record.place]),
                *(node.links if node else ()),
            ):
                path = tree_rules.path_of(self.view.peek, place)
                for token, locked in self.fences.items():
                    if not locked or path == locked or path.startswith((locked + b"/", locked + b"-")):
                        return token
        return 0

    def store(
        self, record: Store, needs: Needs, data_bytes: int, ends_draft: int, fence: int, origin: Origin | None = None
    ) -> None:
        """Never refused: if the file has moved on, the server keeps this version as a conflict copy."""
        try:
            delta = tree_rules.apply(self.view, record)
        except (Refused, Unknown):
            delta = Delta()
        seq = self.journal.last_seq + 1
        self._add(
            Entry(
                seq=seq,
                record=record,
                delta=delta,
                needs=needs,
                data_bytes=data_bytes,
                ends_draft=ends_draft,
                fence=fence,
                origin=origin or (self._run, seq),
            )
        )

    def origin_of_draft(self, record: Store) -> Origin:
        """It has no number in the journal yet, and its version is far above all of those."""
        return self._run, record.version

    def discard(self, draft: int) -> None:
        if draft in self.journal.drafts:
            self.journal.append(Discarded(draft))

    def freeze(self, changes: Sequence[PendingChange], token: int) -> Frozen:
        batch = Frozen(self.journal.last_batch + 1, token, tuple(change.entry.seq for change in changes))
        try:
            self.journal.append(batch)
        except OSError:
            self.backlog.thaw(changes)
            raise
        return batch

    def confirm(self, batch: Frozen, outcome: Outcome) -> None:
        changed = Changed(diverted=set(outcome.diverted or ()))
        for old, new in outcome.homes:
            self.view.merge(old, new, changed)
        for old, new in changed.merged.items():
            self.backlog.merge(old, new)
        for seq in batch.seqs:
            change = self.backlog.changes[seq]
            self.backlog.finish(change)
            self.view.drop_overlay(change.entry, changed, is_confirmed=True)
            if outcome.diverted is None and isinstance(change.entry.record, Store):  # it may have been
                changed.diverted.add(change.entry.record.version)
            if outcome.lost_lock:
                self.broken_fences.update({change.entry.fence} & self.fences.keys())
        self.view.forget_old_merges()
        self.repositories.forget_directories()
        self.confirmed_batch = batch.number
        self.report_external(changed)
        self.changed.fire()

    async def make_durable(self) -> None:
        """After a failed sync the kernel may have dropped what it could not write, so later ones prove nothing."""
        await self.journal.sync()
        if self.journal.sync_failure:
            raise RoamfsError(f"the laptop's disk failed earlier ({describe(self.journal.sync_failure)}); mount again")
        if self.local_log and self.local_log.journal.last_seq:
            await self.local_log.make_durable()

    def is_confirmed_through(self, seq: int) -> bool:
        oldest = self.backlog.oldest()
        return oldest is None or oldest.age > seq

    def _expect_own_side(self, record: Record, delta: Delta) -> None:
        for node in delta.nodes:
            if node.id in self.view.local.nodes:
                raise refused(errno.EXDEV)

    def _report_if_external(self, delta: Delta) -> bool:
        if _is_external.get():
            self.report_external(Changed.by(delta))
        return _is_external.get()

    def _add(self, entry: Entry) -> None:
        entry = self.backlog.trim(self.repositories.marked(entry))
        self.journal.append(entry)
        interruption.run_to_the_end()
        growth_bytes = self._growth_bytes(entry)
        self.view.apply_overlay(entry)
        if cancelled := self.backlog.add(entry, self._now(), growth_bytes):
            self._drop_cancelled(cancelled, entry)
        if not self._report_if_external(entry.delta):
            self._events.local.emit(entry.delta)
        if change := self.backlog.changes.get(entry.seq):
            for node in change.subjects:
                if self._shared_files.includes(node):
                    self.backlog.raise_for(node, Priority.STORE_FAST)
        self.changed.fire()

    def _drop_cancelled(self, cancelled: list[Entry], by: Entry) -> None:
        changed = Changed()
        for moot in cancelled:
            self.view.drop_overlay(moot, changed)
            self._events.cancelled.emit(moot)
        if changed.nodes:  # directories whose times go back to the server's
            self.report_external(Changed(changed.nodes - {by.record.node}))

    def _growth_bytes(self, entry: Entry) -> int:
        if isinstance(entry.record, _CHANGE_NO_SIZE):
            return 0
        if isinstance(entry.record, Store) and not entry.delta.nodes:  # it will be a conflict copy
            return size_of(entry.record.content)
        growth_bytes = 0
        for node in entry.delta.nodes:
            if node.is_file:
                before = self.view.peek(node.id)
                growth_bytes += node.counted_bytes - (before.counted_bytes if before else 0)
        return growth_bytes
