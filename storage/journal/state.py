"""What a journal's items add up to. Pure."""

from roamfs.storage.journal.items import Discarded, Draft, Entry, Frozen, Item, SegmentHead, Settled


class JournalState:
    def __init__(self) -> None:
        self.entries: dict[int, Entry] = {}
        self.batches: dict[int, Frozen] = {}
        self.drafts: dict[int, Draft] = {}
        self.last_seq = 0
        self.last_batch = 0
        self.last_settled = 0  # perhaps not durably yet

    def take(self, item: Item) -> None:
        """The one place where an item changes these: live, on recovery, and when another folder is looked at."""
        if isinstance(item, Entry):
            self.entries[item.seq] = item
            self.last_seq = item.seq
            for seq in item.cancels:
                self.entries.pop(seq, None)
            self.drafts.pop(item.ends_draft, None)
            if item.starts_draft:
                self.drafts[item.starts_draft.key] = item.starts_draft
        elif isinstance(item, Draft):
            self.drafts[item.key] = item
        elif isinstance(item, Discarded):
            self.drafts.pop(item.draft, None)
        elif isinstance(item, Frozen):
            self.batches[item.number] = item
            self.last_batch = item.number
        elif isinstance(item, Settled):
            self._forget_through(item.number)
        elif isinstance(item, SegmentHead):
            self.last_seq = item.last_seq
            self.last_batch = item.last_batch
            self.drafts = {draft.key: draft for draft in item.drafts}
            self._forget_through(item.settled)

    def _forget_through(self, number: int) -> None:
        self.last_settled = max(self.last_settled, number)
        for batch in [batch for batch in self.batches.values() if batch.number <= number]:
            del self.batches[batch.number]
            for seq in batch.seqs:
                self.entries.pop(seq, None)
