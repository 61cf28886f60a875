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
from roamfs.storage.journal.chunk_index import ChunkIndex
from roamfs.storage.tree.model import Extent

Needs = dict[int, int]  # pack -> how many of its bytes must be there
_MEMORY_BYTES = 64 * limits.MIB


def merged(one: Needs, other: Needs) -> Needs:
    return one | {pack: max(end, one.get(pack, 0)) for pack, end in list(other.items())}


class Staging:
    """Safe to use from any thread."""

    def __init__(self, disk: Disk, folder: Path, pack_bytes: int) -> None:
        self.packs = Packs(disk, folder, "staging", pack_bytes, _MEMORY_BYTES)
        self._index = ChunkIndex()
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
            self._index.put(chunk_id, location)
        return sound

    def add(self, new: Mapping[bytes, Buffer], needs: Needs) -> None:
        """Store chunks by id, and note in `needs` the packs that they are in."""
        with self._lock:
            located = self._staying(new)
            absent = [(chunk_id, data) for chunk_id, data in new.items() if chunk_id not in located]
            if absent:
                for (chunk_id, _), location in zip(absent, self.packs.append(absent, chunks.PLAIN), strict=True):
                    self._index.put(chunk_id, location)
                    located[chunk_id] = location
            for pack, offset, length in located.values():
                needs[pack] = max(needs.get(pack, 0), offset + length)

    def share(self, extents: Iterable[Extent], needs: Needs) -> int:
        """Note in `needs` the packs that hold any of their chunks, and return how many bytes those chunks are.

        A page that is not here has reached the server, with all that is under it.
        """
        size_bytes = 0
        level = {extent.chunk for extent in extents}
        while level:
            with self._lock:
                found = self._staying(level)
                for location in found.values():
                    needs[location.pack] = max(needs.get(location.pack, 0), location.end)
                    size_bytes += location.length
            pages = self.read(filter(chunks.level_of, found))
            level = {child.chunk for page, data in pages.items() for child in manifest.read_page(page, data)}
        return size_bytes

    def locate(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Location]:
        found = {}
        present = self.packs.sizes
        for chunk_id in chunk_ids if present else ():
            location = self._index.get(chunk_id)
            if location and location.pack in present:  # rows may outlive a pack that was damaged
                found[chunk_id] = location
        return found

    def read(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Buffer]:
        """Verified chunks by id. Those not here, or damaged, are left out."""
        located = self.locate(chunk_ids)
        found = chunks.sound(self.packs.read(located))
        with self._lock:
            for chunk_id in located.keys() - found.keys():  # so that writing the same bytes again mends it
                if self._index.get(chunk_id) == located[chunk_id]:
                    self._index.remove(chunk_id)
        return found

    async def fetch(self, located: Mapping[bytes, Location]) -> dict[bytes, Buffer]:
        """Unverified blobs, for the event loop."""
        blobs = await self.packs.fetch(located)
        if len(blobs) < len(located):  # they may have just been copied out of a pack that has gone
            blobs |= await self.packs.fetch(self.locate(located.keys() - blobs.keys()))
        return blobs

    def read_to_send(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Buffer]:
        """Blobs by id, compressed where that pays. They are not verified."""
        return chunks.compress_plain(self.packs.read(self.locate(chunk_ids)))

    def unneeded(self, needed: Callable[[], Collection[int]]) -> list[int]:
        """Packs that may leave. `needed` is asked while nothing can be added."""
        with self._lock:
            self._leaving = self.packs.sizes.keys() - needed() - {self.packs.active}
            return sorted(self._leaving)

    def contents(self, pack: int) -> list[tuple[bytes, Location]]:
        """Without those that were found damaged, or have since been staged again."""
        return [(chunk_id, at) for chunk_id, at in self.packs.contents(pack) if self._index.get(chunk_id) == at]

    def drop(self, pack: int, chunk_ids: Iterable[bytes]) -> None:
        with self._lock:
            for chunk_id, location in self.locate(chunk_ids).items():
                if location.pack == pack:
                    self._index.remove(chunk_id)
            self.packs.remove(pack)
            if not self.packs.sizes:
                self._index = ChunkIndex()

    def close(self) -> None:
        with self._lock:
            self.packs.close()

    def _staying(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Location]:
        located = self.locate(chunk_ids)
        if not self._leaving:
            return located
        return {chunk_id: at for chunk_id, at in located.items() if at.pack not in self._leaving}
