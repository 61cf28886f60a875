"""A laptop's journal: every change that the server may not have yet, in order.

An append is one write, so it survives the death of the process. `sync` makes it survive power loss, data
first. A segment is deleted once all its entries are settled.
"""

import asyncio
import contextlib
from pathlib import Path

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.io.disk import AppendFile, Disk
from roamfs.storage.journal.items import Draft, Entry, Item, SegmentHead, Settled, Synced, frame
from roamfs.storage.journal.recovery import first_needed, recover, segment_number, segment_path
from roamfs.storage.journal.staging import Staging
from roamfs.storage.journal.state import JournalState

_SEGMENT_BYTES = 4 * limits.MIB
_IDLE_SEGMENT_BYTES = 64 * limits.KIB


class Journal(JournalState):
    """The entries and drafts in memory are always what a replay of the segments would give.

    An item is appended before it takes effect, and staged data is synced before the segment that names it. No seq,
    batch number or pack number is ever used twice.
    """

    def __init__(self, disk: Disk, folder: Path, salvage: Path, pack_bytes: int) -> None:
        super().__init__()
        folder.mkdir(mode=0o700, exist_ok=True)
        disk.sync(folder.parent, "journal")
        self._disk = disk
        self._folder = folder
        self.staging = Staging(disk, folder, pack_bytes)
        self.settled = 0
        self.sync_failure: OSError | None = None
        self._synced_packs: dict[int, int] = {}
        self._appended = 0
        self._synced = 0
        self._syncing = asyncio.Lock()

        self._closed_segments: dict[Path, int] = {}  # each with the last seq in it
        self._next_file: AppendFile | None = None  # made, but its head could not be written yet
        segments = recover(disk, folder, self.staging, salvage)
        for segment in segments:
            for item, _ in segment.items:
                self.take(item)
            self._closed_segments[segment.path] = self.last_seq
        path = segments[-1].path if segments else segment_path(folder, 1)
        size = segments[-1].size if segments else None
        self._closed_segments.pop(path, None)
        self._first_segment = segment_number(segments[0].path if segments else path)
        self._file = AppendFile(disk, path, "journal", size)
        self._unsynced_paths = {folder, *self._closed_segments}
        self._appended += 1  # what a killed process wrote may still be only in memory
        if not size:
            self._file.append(frame(self._head()))
        elif 0 < first_needed(segments) < self._first_segment:  # damage has cut off the item that said so
            self.append(Settled(self.last_settled, self._first_segment))
        for batch in list(self.batches.values()):  # and perhaps the one that settled the entries of a spent segment
            self.batches[batch.number] = replace(batch, seqs=tuple(seq for seq in batch.seqs if seq in self.entries))

    def append(self, item: Item) -> None:
        if self._file.size >= _SEGMENT_BYTES:
            self._start_segment()
        self._file.append(frame(item))
        self._appended += 1
        self.take(item)

    def needed_packs(self) -> set[int]:
        holders: list[Entry | Draft] = [*self.entries.values(), *self.drafts.values()]
        return {pack for holder in holders for pack in holder.needs}

    async def sync(self) -> None:
        """Callers that overlap share one sync."""
        wanted = self._appended
        async with self._syncing:
            if self._synced >= wanted:
                return
            covered = self._appended
            present = self.staging.sizes()
            grown = {pack: size for pack, size in present.items() if self._synced_packs.get(pack) != size}
            if grown:
                new = [self._folder] if grown.keys() - self._synced_packs.keys() else []
                await self._sync_paths([*map(self.staging.packs.path, grown), *new], "staging")
                self._synced_packs = {pack: size for pack, size in self._synced_packs.items() if pack in present}
                self._file.append(frame(Synced(grown)))
                self.take(Synced(grown))
            paths = {*self._unsynced_paths, self._file.path}
            await self._sync_paths(sorted(paths, reverse=True), "journal")
            if self._file.path in paths:  # else a segment was started meanwhile, and the folder changed again
                self._unsynced_paths.clear()
            self._synced = covered

    async def settle(self, number: int) -> None:
        """Forget the batches up to `number`, whose outcomes are now safe elsewhere."""
        if number > self.last_settled:
            self.append(Settled(number, self._first_segment))
        if not self.entries and self._file.size >= _IDLE_SEGMENT_BYTES:
            self._start_segment()
        oldest = next(iter(self.entries), self.last_seq + 1)
        spent = [path for path, last_seq in self._closed_segments.items() if last_seq < oldest]
        await self._drop_segments(spent)
        self.settled = max(self.settled, number)

    def note_staged(self) -> None:
        """Have the next `sync` cover data that was staged with no item."""
        self._appended += 1

    def sync_at_once(self) -> None:
        """Without giving way to any other change. It holds up the event loop, so `sync` should have gone before."""
        grown = [pack for pack, size in self.staging.sizes().items() if self._synced_packs.get(pack) != size]
        paths = [*map(self.staging.packs.path, grown), *sorted({self._folder, *self._unsynced_paths, self._file.path})]
        self._sync_all(paths, "journal")

    def close(self) -> None:
        self._file.close()
        if self._next_file:
            self._next_file.close()
        self.staging.close()

    async def _drop_segments(self, spent: list[Path]) -> None:
        if spent:  # so that recovery can tell a segment that was spent from one that is missing
            first_segment = segment_number(spent[-1]) + 1
            self.append(Settled(self.last_settled, first_segment))
            self._first_segment = first_segment
        await self.sync()
        for path in spent:
            self._disk.remove(path, "journal")
            del self._closed_segments[path]

    async def _sync_paths(self, paths: list[Path], label: str) -> None:
        await self._disk.run(self._sync_all, paths, label)

    def _sync_all(self, paths: list[Path], label: str) -> None:
        try:
            for path in paths:
                with contextlib.suppress(FileNotFoundError):  # no longer needed, and gone
                    self._disk.sync(path, label)
        except OSError as error:
            self.sync_failure = error
            raise

    def _head(self) -> SegmentHead:
        last_pack = self.staging.packs.last_number
        drafts = tuple(self.drafts.values())
        return SegmentHead(
            last_seq=self.last_seq,
            last_batch=self.last_batch,
            last_pack=last_pack,
            settled=self.last_settled,
            synced=self._synced_packs,
            drafts=drafts,
            first_segment=self._first_segment,
        )

    def _start_segment(self) -> None:
        old = self._file
        path = segment_path(self._folder, segment_number(old.path) + 1)
        new = self._next_file or AppendFile(self._disk, path, "journal")
        self._next_file = new
        new.append(frame(self._head()))
        old.close()
        self._file = new
        self._next_file = None
        self._closed_segments[old.path] = self.last_seq
        self._unsynced_paths |= {old.path, self._folder}
        self._appended += 1

    def take(self, item: Item) -> None:
        super().take(item)
        if isinstance(item, Synced):
            self._note_synced(item.sizes)
        elif isinstance(item, SegmentHead):
            self.staging.packs.last_number = max(self.staging.packs.last_number, item.last_pack)
            self._note_synced(item.synced)

    def _note_synced(self, sizes: dict[int, int]) -> None:
        self._synced_packs |= sizes
        # A number used again would inherit the old pack's good name.
        self.staging.packs.last_number = max(self.staging.packs.last_number, *sizes, 0)
