"""Chunks written on this laptop that the server may not have yet.

They live in the journal's folder, apart from the cache, where eviction cannot reach them. A pack moves to
the cache once nothing needs it.
"""

import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import Location, Packs
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.tree.model import Extent

Needs = dict[int, int]  # pack -> how many of its bytes must be there
_MEMORY_BYTES = 64 * limits.MIB


def merged(one: Needs, other: Needs) -> Needs:
    return one | {pack: max(end, one.get(pack, 0)) for pack, end in list(other.items())}


class Staging:
    """Safe to use from any thread."""

    def __init__(self, disk: Disk, folder: Path, pack_bytes: int) -> None:
        self.packs = Packs(disk, folder, "staging", pack_bytes, _MEMORY_BYTES)
        self._index: dict[bytes, Location] = {}
        self._leaving: set[int] = set()
        self._lock = threading.Lock()

    @property
    def size_bytes(self) -> int:
        return sum(self.sizes().values())

    @property
    def is_busy(self) -> bool:
        return self._lock.locked()

    def sizes(self) -> dict[int, int]:
        return self.packs.sizes.copy()

    def load(self, pack: int, synced_bytes: int) -> int:
        """Index a pack from an earlier run and return how much of it is sound. Power loss may have torn the rest."""
        sound = synced_bytes
        for chunk_id, location in self.packs.scan(pack):
            if location.end > synced_bytes:
                if not chunks.sound(self.packs.read({chunk_id: location})):
                    break
                sound = location.end
            self._index[chunk_id] = location
        return sound

    def add(self, new: Mapping[bytes, Buffer], needs: Needs) -> None:
        """Store chunks by id, and note in `needs` the packs that they are in."""
        with self._lock:
            absent = [
                (chunk_id, data)
                for chunk_id, data in new.items()
                if chunk_id not in self._index or self._index[chunk_id].pack in self._leaving
            ]
            if absent:
                for (chunk_id, _), location in zip(absent, self.packs.append(absent, chunks.PLAIN), strict=True):
                    self._index[chunk_id] = location
            for chunk_id in new:
                location = self._index[chunk_id]
                needs[location.pack] = max(needs.get(location.pack, 0), location.end)

    def share(self, extents: Iterable[Extent], needs: Needs) -> int:
        """Note in `needs` the packs that hold any of their chunks, and return how many bytes those chunks are.

        A page that is not here has reached the server, with all that is under it.
        """
        size_bytes = 0
        level = {extent.chunk for extent in extents}
        while level:
            with self._lock:
                found = {chunk: at for chunk, at in self.locate(level).items() if at.pack not in self._leaving}
                for location in found.values():
                    needs[location.pack] = max(needs.get(location.pack, 0), location.end)
                    size_bytes += location.length
            pages = self.read(filter(chunks.level_of, found))
            level = {child.chunk for page, data in pages.items() for child in manifest.read_page(page, data)}
        return size_bytes

    def locate(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Location]:
        return {chunk_id: location for chunk_id in chunk_ids if (location := self._index.get(chunk_id))}

    def read(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Buffer]:
        """Verified chunks by id. Those not here, or damaged, are left out."""
        located = self.locate(chunk_ids)
        found = chunks.sound(self.packs.read(located))
        with self._lock:
            for chunk_id in located.keys() - found.keys():  # so that writing the same bytes again mends it
                if self._index.get(chunk_id) == located[chunk_id]:
                    del self._index[chunk_id]
        return found

    def read_to_send(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Buffer]:
        """Blobs by id, compressed where that pays. They are not verified."""
        return chunks.compress_plain(self.packs.read(self.locate(chunk_ids)))

    def unneeded(self, needed: Callable[[], Collection[int]]) -> list[int]:
        """Packs that may leave. `needed` is asked while nothing can be added."""
        with self._lock:
            self._leaving = self.packs.sizes.keys() - needed() - {self.packs.active}
            return sorted(self._leaving)

    def contents(self, packs: Collection[int]) -> dict[int, list[tuple[bytes, Location]]]:
        found: dict[int, list[tuple[bytes, Location]]] = {pack: [] for pack in packs}
        with self._lock:
            for chunk_id, location in self._index.items():
                if location.pack in found:
                    found[location.pack].append((chunk_id, location))
        return found

    def drop(self, pack: int, chunk_ids: Iterable[bytes]) -> None:
        with self._lock:
            for chunk_id in chunk_ids:
                if chunk_id in self._index and self._index[chunk_id].pack == pack:
                    del self._index[chunk_id]
            self.packs.remove(pack)
            if len(self.packs.sizes) <= 1:
                self._index = dict(self._index.items())  # a dictionary never shrinks by itself

    def close(self) -> None:
        with self._lock:
            self.packs.close()
