"""Chunks that the server has too, in a folder of bounded size.

Nothing here is precious and nothing is trusted: readers verify each chunk. In the ordinary cache, packs are never
synced, and room is made by dropping the pack that was used longest ago. Pinned chunks have a folder of their own,
which is synced, since they must be there after a power loss with no server in reach.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Set
from pathlib import Path

from roamfs.storage import limits
from roamfs.storage.content.packs import Location, Packs
from roamfs.storage.ids import from_key, to_key
from roamfs.storage.io.database import Database, Transaction
from roamfs.storage.io.disk import Buffer, Disk

_MEMORY_BYTES = 16 * limits.MIB  # the kernel has the files themselves, so more would be held twice
_LAST_PACK = b"last pack"  # in the index, whose rows may outlive a pack and must never lead into a new one


def pack_bytes_for(cache_bytes: int) -> int:
    """Small enough that evicting one pack loses little."""
    return max(64 * limits.KIB, min(16 * limits.MIB, cache_bytes // 16))


class ChunkCache:
    """One thread at a time may change it; `locate` may run beside that."""

    def __init__(
        self, disk: Disk, folder: Path, pack_bytes: int, now: Callable[[], float], *, synced: bool = False
    ) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._disk = disk
        self._pack_bytes = pack_bytes
        self._synced = synced
        self.packs = Packs(disk, folder, "cache", pack_bytes, _MEMORY_BYTES)
        self._database = Database(folder / "index.lmdb", ["chunks"])
        self._index = self._database.tables["chunks"]
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self._database.close)
            self.packs.find([from_key(self._database.get(self._index, _LAST_PACK) or b"")])
            on_failure.pop_all()
        self._uses = self.packs.last_number
        self._now = now
        self._last_use = {pack: (pack, now()) for pack in self.packs.sizes}  # in what order, and when

    @property
    def size_bytes(self) -> int:
        return sum(self.packs.sizes.copy().values())

    def bytes_used_within(self, age_s: float) -> int:
        since_s = self._now() - age_s
        sizes = self.packs.sizes.copy()
        return sum(sizes.get(pack, 0) for pack, (_, at_s) in self._last_use.copy().items() if at_s >= since_s)

    def locate(self, chunk_ids: Iterable[bytes]) -> dict[bytes, Location]:
        found = {}
        sizes = self.packs.sizes
        for chunk_id, data in self._database.get_many(self._index, chunk_ids) if sizes else ():
            location = Location.decode(data)
            if location.end <= sizes.get(location.pack, 0):
                found[chunk_id] = location
        for pack in dict.fromkeys(location.pack for location in found.values()):
            self._touch(pack)
        return found

    def add(self, blobs: Mapping[bytes, Buffer]) -> None:
        added: list[tuple[bytes, Location]] = []
        run: list[tuple[bytes, Buffer]] = []
        run_bytes = 0
        for count, (chunk_id, blob) in enumerate(blobs.items(), 1):
            run.append((chunk_id, blob))
            run_bytes += len(blob)
            if run_bytes >= self._pack_bytes // 4 or count == len(blobs):
                added += zip((chunk_id for chunk_id, _ in run), self.packs.append(run), strict=True)
                self._touch(self.packs.active)
                run = []
                run_bytes = 0
        if self._synced and added:
            for path in (*map(self.packs.path, sorted({location.pack for _, location in added})), self.packs.folder):
                self._disk.sync(path, "cache")
        self._put(added)

    def adopt(self, path: Path, contents: Iterable[tuple[bytes, Location]]) -> None:
        """Take over a whole pack from elsewhere on the same disk, without copying it."""
        pack = self.packs.next_number()
        size = path.stat().st_size
        self._put([(chunk_id, location._replace(pack=pack)) for chunk_id, location in contents])
        self._disk.rename(path, self.packs.path(pack), "cache")
        self.packs.sizes[pack] = size
        self._touch(pack)

    def shrink_to(self, size_bytes: int) -> None:
        excess = self.size_bytes - max(size_bytes, 0)
        gone: list[tuple[bytes, Location]] = []
        for pack in sorted(self.packs.sizes, key=lambda pack: self._last_use.get(pack, (0, 0))):
            if excess <= 0:
                break
            excess -= self.packs.sizes[pack]
            gone += self.packs.contents(pack)
            # The pack goes before its index entries: on a full disk, LMDB needs that room to delete them.
            self.remove(pack)
        self._unindex(gone)

    def empty(self, pack: int, keeps: Callable[[bytes], bool]) -> list[tuple[bytes, Location]]:
        """If a pack holds something unwanted, copy the rest out of it. Returns the unwanted, now out of the index."""
        contents = self.packs.contents(pack)
        unwanted = [(chunk_id, location) for chunk_id, location in contents if not keeps(chunk_id)]
        if unwanted:
            if pack == self.packs.active:
                self.packs.close()
            located = self.locate(chunk_id for chunk_id, _ in contents if keeps(chunk_id))
            self.add(self.packs.read({chunk_id: where for chunk_id, where in located.items() if where.pack == pack}))
            self._unindex(unwanted)
        return unwanted

    def discard(self, chunk_ids: Set[bytes]) -> None:
        for pack in sorted({location.pack for location in self.locate(chunk_ids).values()}):
            if self.empty(pack, lambda chunk_id: chunk_id not in chunk_ids):
                self.remove(pack)

    def remove(self, pack: int) -> None:
        self.packs.remove(pack)
        self._last_use.pop(pack, None)

    def close(self) -> None:
        self.packs.close()
        self._database.close()

    def _touch(self, pack: int) -> None:
        self._uses += 1
        self._last_use[pack] = self._uses, self._now()

    def _unindex(self, gone: list[tuple[bytes, Location]]) -> None:
        def unindex(txn: Transaction) -> None:
            for chunk_id, location in gone:
                if txn.get(chunk_id, db=self._index) == location.encode():
                    txn.delete(chunk_id, db=self._index)

        if gone:
            self._database.write(unindex)

    def _put(self, located: list[tuple[bytes, Location]]) -> None:
        items = [(chunk_id, location.encode()) for chunk_id, location in located]
        items.append((_LAST_PACK, to_key(self.packs.last_number)))
        self._database.write(lambda txn: txn.cursor(self._index).putmulti(items))
