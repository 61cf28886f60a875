"""Reads a journal's folder without changing it, and carries on past damage.

This is for looking only. A laptop that starts must stop at the first damaged item, as `recovery.py` says.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from roamfs.storage.io import files
from roamfs.storage.io.framing import HEADER, is_stump
from roamfs.storage.journal.items import SEGMENT_NAME, Item, unframe
from roamfs.storage.journal.state import JournalState

_ITEM_START = re.compile(rb"(?=(?:[\x91-\x9f]|\xdc..)[\x01-\x7f])", re.DOTALL)  # a msgpack array, and its tag


class JournalReading(JournalState):
    """What the items that can be read leave unsent."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.damaged_bytes = 0
        self.failures: list[OSError] = []  # of segments that could not be read
        self._folder = folder

    def items(self) -> Iterator[Item]:
        """Oldest first. Its fields are complete once this has ended."""
        names = list(filter(SEGMENT_NAME.fullmatch, files.names_in(self._folder)))
        for name in names:
            try:
                segment = (self._folder / name).read_bytes()
            except OSError as error:
                self.failures.append(error)
                continue
            for item in self._items_in(segment, is_last=name == names[-1]):
                self.take(item)
                yield item

    def _items_in(self, segment: bytes, *, is_last: bool) -> Iterator[Item]:
        offset = 0
        while offset < len(segment):
            start = offset
            for item, end in unframe(memoryview(segment)[start:]):
                offset = start + end
                yield item
            resume = _next_item(segment, offset)
            is_torn_tail = is_last and resume == len(segment) and is_stump(segment[offset:])
            if not is_torn_tail:
                self.damaged_bytes += resume - offset
            offset = resume


def _next_item(segment: bytes, damaged_at: int) -> int:
    """The damaged item's length cannot be trusted, so the next one is found by its checksum."""
    for match in _ITEM_START.finditer(segment, damaged_at + 1 + HEADER.size):
        start = match.start() - HEADER.size
        if next(unframe(memoryview(segment)[start:]), None):
            return start
    return len(segment)
