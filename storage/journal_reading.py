"""Reads a journal's folder without changing it, and carries on past damage.

This is for looking only. A laptop that starts must stop at the first damaged item, as `journal_recovery.py` says.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from roamfs.storage import files
from roamfs.storage.framing import HEADER, is_stump
from roamfs.storage.journal_items import Discarded, Draft, Entry, Frozen, Head, Item, Settled, unframe

_SEGMENT_NAME = re.compile(r"[0-9a-f]{12}\.log")
_ITEM_START = re.compile(rb"(?=(?:[\x91-\x9f]|\xdc..)[\x01-\x7f])", re.DOTALL)  # a msgpack array, and its tag


class JournalReading:
    """What the items that can be read leave unsent."""

    def __init__(self, folder: Path) -> None:
        self.entries: dict[int, Entry] = {}
        self.drafts: dict[int, Draft] = {}
        self.damaged_bytes = 0
        self.failures: list[OSError] = []  # of segments that could not be read
        self._folder = folder
        self._batches: dict[int, Frozen] = {}

    def items(self) -> Iterator[Item]:
        """Oldest first. The fields above are complete once this has ended."""
        names = list(filter(_SEGMENT_NAME.fullmatch, files.names_in(self._folder)))
        for name in names:
            try:
                segment = (self._folder / name).read_bytes()
            except OSError as error:
                self.failures.append(error)
                continue
            for item in self._items_in(segment, is_last=name == names[-1]):
                self._take(item)
                yield item

    def _items_in(self, segment: bytes, *, is_last: bool) -> Iterator[Item]:
        offset = 0
        while offset < len(segment):
            start = offset
            for item, end in unframe(_from(segment, start)):
                offset = start + end
                yield item
            resume = _next_item(segment, offset)
            is_torn_tail = is_last and resume == len(segment) and is_stump(segment[offset:])
            if not is_torn_tail:
                self.damaged_bytes += resume - offset
            offset = resume

    def _take(self, item: Item) -> None:
        if isinstance(item, Entry):
            self.entries[item.seq] = item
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
            self._batches[item.number] = item
        elif isinstance(item, Settled):
            self._forget_through(item.number)
        elif isinstance(item, Head):
            self.drafts = {draft.key: draft for draft in item.drafts}
            self._forget_through(item.settled)

    def _forget_through(self, settled: int) -> None:
        for number in [number for number in self._batches if number <= settled]:
            for seq in self._batches.pop(number).seqs:
                self.entries.pop(seq, None)


def _next_item(segment: bytes, damaged_at: int) -> int:
    """The damaged item's length cannot be trusted, so the next one is found by its checksum."""
    for match in _ITEM_START.finditer(segment, damaged_at + 1 + HEADER.size):
        start = match.start() - HEADER.size
        if next(unframe(_from(segment, start)), None):
            return start
    return len(segment)


def _from(segment: bytes, start: int) -> bytes:
    """Without a copy, which would make the search quadratic. `unframe` takes any buffer."""
    return memoryview(segment)[start:]  # type: ignore[return-value]
