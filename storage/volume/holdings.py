"""Which content a volume holds whole and undamaged.

A chunk that is marked as damaged counts as missing, and so does every manifest page above it. A laptop that saves the
same content therefore sends the chunk again, and that mends it. Pages are read only while there is damage.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import Packs
from roamfs.storage.tree.model import Extent
from roamfs.storage.volume.tables import Tables

_MOST_PAGES_REMEMBERED = 500_000


class WholePages:
    """Pages that had nothing damaged under them. That holds until more damage is found."""

    def __init__(self) -> None:
        self._known: tuple[int, set[bytes]] = 0, set()

    def as_of(self, found_count: int) -> set[bytes]:
        known = self._known
        if known[0] != found_count or len(known[1]) > _MOST_PAGES_REMEMBERED:
            known = found_count, set()
            self._known = known
        return known[1]


class Holdings:
    def __init__(self, reading: Callable[[], AbstractContextManager[Tables]], packs: Packs, whole: WholePages) -> None:
        """`reading` is entered for one page at a time, so that a big file does not keep other readers out."""
        self._reading = reading
        self._packs = packs
        with reading() as tables:
            self.has_damage = bool(tables.packs.damaged_count())
            self._whole_pages = whole.as_of(tables.packs.found_count())

    def holds(self, extents: tuple[Extent, ...]) -> bool:
        with self._reading() as tables:
            if not tables.indexes(extents):
                return False
        return not self.has_damage or self._are_whole(extent.chunk for extent in extents if extent.chunk)

    def lacking(self, chunk_ids: Iterable[bytes]) -> list[int]:
        """By position."""
        with self._reading() as tables:
            asked = [(chunk_id, tables.has_chunk(chunk_id)) for chunk_id in chunk_ids]
        return [
            position
            for position, (chunk_id, is_indexed) in enumerate(asked)
            if not is_indexed or (self.has_damage and not self._are_whole([chunk_id]))
        ]

    def _are_whole(self, chunk_ids: Iterable[bytes]) -> bool:
        unknown = [chunk_id for chunk_id in chunk_ids if chunk_id not in self._whole_pages]
        with self._reading() as tables:
            if any(map(tables.packs.is_damaged, unknown)):
                return False
        return all(self._is_whole_page(chunk_id) for chunk_id in unknown if chunks.level_of(chunk_id))

    def _is_whole_page(self, page: bytes) -> bool:
        with self._reading() as tables:
            location = tables.locate(page)
        data = self._packs.sound(page, location) if location else None
        if data is None or not self._are_whole(child.chunk for child in manifest.read_page(page, data) if child.chunk):
            return False
        self._whole_pages.add(page)
        return True
