"""What a laptop sends before it gives a lease back: all that was changed while its programs held locks under it.

That is more than the locked file, since a lock file often stands for others. Changes from other times are only
announced, so that a big upload which has nothing to do with the lock holds nobody up.
"""

import contextlib
from dataclasses import dataclass, field

from roamfs.actors.client.files.autosave import Autosave
from roamfs.actors.client.files.open_file import Drafted
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.writeback.backlog import PendingChange
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.storage.tree.records import Store

_MOST_SPANS = 64
_MOST_CLOSING = 1024


@dataclass(slots=True)
class LockedWork:
    """The changes that were made under one lease."""

    spans: list[tuple[int, int]] = field(default_factory=list)  # the first and last seq of each time it was locked
    closing: set[int] = field(default_factory=set)  # files closed then, whose last close had not been heard
    locked_at_seq: int = 0


@dataclass(frozen=True, kw_only=True, slots=True)
class Handover:
    change_log: ChangeLog
    files: OpenFiles
    autosave: Autosave
    waits: SyncWaits
    watchers: Watchers

    def left_by_a_crash(self, most: int) -> dict[int, LockedWork]:
        """By locked file. When its locks ended is not known, so all that came after counts as made under them."""
        journal = self.change_log.journal
        found: dict[int, LockedWork] = {}
        for entry in journal.entries.values():
            record = entry.record
            if isinstance(record, Store) and (record.database or record.is_locked) and len(found) < most:
                node = record.database[0] if record.database else record.node
                found.setdefault(node, LockedWork(spans=[(entry.seq, journal.last_seq)]))
        return found

    def note_locked(self, work: LockedWork) -> None:
        work.locked_at_seq = self.change_log.journal.last_seq

    def note_unlocked(self, work: LockedWork) -> None:
        change_log = self.change_log
        spans = [span for span in work.spans if not change_log.is_confirmed_through(span[1])]
        if change_log.journal.last_seq > work.locked_at_seq:
            spans.append((work.locked_at_seq + 1, change_log.journal.last_seq))
        if len(spans) > _MOST_SPANS:
            spans[:2] = [(spans[0][0], spans[1][1])]
        work.spans = spans
        work.closing = set(filter(self.files.is_unsent, work.closing))
        for file in self.files.changing:
            if file.drafted is Drafted.AS_NEXT_VERSION and len(work.closing) < _MOST_CLOSING:
                work.closing.add(file.node.id)

    def has_unsent(self, node: int, work: LockedWork) -> bool:
        if work.spans and not self.change_log.is_confirmed_through(work.spans[-1][1]):
            return True
        return any(map(self.files.is_unsent, (node, *work.closing)))

    async def send(self, node: int, work: LockedWork, generation: int) -> None:
        """If the changes cannot be sent, the lease goes all the same, and the conflict rules keep them."""
        await self.watchers.pass_on_closes()
        await self.watchers.pass_on_writes(node)
        with contextlib.suppress(OSError):
            await self.autosave.share_logs()
            for file in list(self.files.changing):
                is_under_lock = file.node.id == node and file.was_locked and not file.is_blank
                if is_under_lock or not file.writers:
                    await self.files.publish(file, is_step=self.files.live.is_log(file) and file.writers > 0)
        seq = self.change_log.journal.last_seq
        await self.waits.send_urgently(lambda: self._waiting(node, work, seq), generation)

    def _waiting(self, node: int, work: LockedWork, last_seq: int) -> list[PendingChange]:
        def is_wanted(change: PendingChange) -> bool:
            if change.entry.record.node == node or change.entry.record.node in work.closing:
                return change.age <= last_seq
            return any(first <= change.entry.seq and change.age <= last for first, last in work.spans)

        return list(filter(is_wanted, self.change_log.backlog.changes.values()))
