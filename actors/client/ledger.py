"""The one write path: a change is checked against the view, journalled, and laid over the view.

It stays there until the server's outcome is known and the change feed has brought its result.
"""

import errno
from collections import OrderedDict
from collections.abc import Callable, Sequence

import structlog
from msgspec.structs import replace

from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import tree
from roamfs.storage.errors import Refused, RoamfsError, describe, refused
from roamfs.storage.journal import Journal
from roamfs.storage.journal_items import Draft, Entry, Frozen
from roamfs.storage.model import Delta
from roamfs.storage.records import Record, Store
from roamfs.storage.staging import Needs
from roamfs.storage.state_folder import Conflicts
from roamfs.storage.view import Changed, Unknown, View
from roamfs.storage.volume_tables import Outcome

log = structlog.get_logger()


class Ledger:
    def __init__(
        self,
        journal: Journal,
        view: View,
        conflicts: Conflicts,
        announce: Callable[[Changed], None],
        *,
        read_only: bool,
    ) -> None:
        self.journal, self.view, self.conflicts, self.read_only = journal, view, conflicts, read_only
        self.changed = Signal()
        self.unconfirmed = OrderedDict(journal.entries)
        frozen = {seq for batch in journal.batches.values() for seq in batch.seqs}
        self.unfrozen = OrderedDict((seq, entry) for seq, entry in journal.entries.items() if seq not in frozen)
        self.pending_bytes = sum(entry.data_bytes for entry in journal.entries.values())
        self.confirmed_batch = min(journal.batches, default=journal.last_batch + 1) - 1
        self._announce = announce
        for entry in journal.entries.values():
            view.lay(entry)
        for draft in list(journal.drafts.values()):
            self._promote(draft)

    def submit(self, record: Record, *, starts_draft: Draft | None = None, ends_draft: int = 0) -> Delta:
        if self.read_only:
            raise refused(errno.EROFS)
        delta = tree.apply(self.view, record)
        if delta.nodes:
            self._add(Entry(self.journal.last_seq + 1, record, delta, {}, 0, starts_draft, ends_draft))
        return delta

    def store(self, record: Store, needs: Needs, data_bytes: int, ends_draft: int) -> None:
        """Never refused: if the file has moved on, the server keeps this version as a conflict copy."""
        try:
            delta = tree.apply(self.view, record)
        except (Refused, Unknown):
            delta = Delta()
        self._add(Entry(self.journal.last_seq + 1, record, delta, needs, data_bytes, None, ends_draft))

    def freeze(self, entries: Sequence[Entry], token: int) -> Frozen:
        batch = Frozen(self.journal.last_batch + 1, token, tuple(entry.seq for entry in entries))
        self.journal.append(batch)
        for seq in batch.seqs:
            del self.unfrozen[seq]
        return batch

    def confirm(self, batch: Frozen, outcome: Outcome) -> None:
        changed = Changed()
        for seq in batch.seqs:
            entry = self.unconfirmed.pop(seq)
            self.pending_bytes -= entry.data_bytes
            self.view.lift(entry, changed)
        if outcome.conflicts and batch.token not in self.conflicts.tokens:
            self.conflicts = Conflicts(
                [*self.conflicts.tokens, batch.token], [*self.conflicts.items, *outcome.conflicts]
            )
            for conflict in outcome.conflicts:
                log.warning("conflict", path=conflict.path, copy=conflict.copy, reason=conflict.reason)
        self.confirmed_batch = batch.number
        self._announce(changed)
        self.changed.fire()

    async def make_durable(self) -> None:
        """After one failed sync the kernel may have dropped what it could not write, so no later one can vouch."""
        await self.journal.sync()
        if self.journal.sync_failure:
            raise RoamfsError(f"the laptop's disk failed earlier ({describe(self.journal.sync_failure)}); mount again")

    def is_confirmed_through(self, seq: int) -> bool:
        return next(iter(self.unconfirmed), seq + 1) > seq

    def _add(self, entry: Entry) -> None:
        self.journal.append(entry)
        self.view.lay(entry)
        self.unconfirmed[entry.seq] = self.unfrozen[entry.seq] = entry
        self.pending_bytes += entry.data_bytes
        self.changed.fire()

    def _promote(self, draft: Draft) -> None:
        """The process that had the file open is gone, so what it last closed is the file's next version."""
        record, node = draft.store, self.view.peek(draft.store.node)
        if draft.blank and node:
            record = replace(record, content=node.content or (), mtime_ns=node.mtime_ns)
        self.store(record, draft.needs, draft.data_bytes, draft.key)
