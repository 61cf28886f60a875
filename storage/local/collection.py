"""Frees the space of local-only data that no file names any more, by marking and sweeping."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import stored_bytes
from roamfs.storage.io.disk import Disk
from roamfs.storage.journal.staging import Staging
from roamfs.storage.local.journal import LocalJournal
from roamfs.storage.tree.model import Manifest

_SLACK_BYTES = 4 * limits.MIB
_SLACK_SHARE = 0.25
_FULL_SHARE = 0.75  # a pack that is in use for less is copied out
_CHUNKS_AT_ONCE = 64


class Collector:
    """One collection at a time. Files may be written meanwhile, and a pack that they come to need stays."""

    def __init__(
        self,
        journal: LocalJournal,
        disk: Disk,
        open_contents: Callable[[], Iterable[Manifest]],
        open_packs: Callable[[], set[int]],
    ) -> None:
        self._journal = journal
        self._staging = journal.staging
        self._disk = disk
        self._open_contents = open_contents
        self._open_packs = open_packs
        self._usual_excess_bytes = 0  # what the last collection left

    @property
    def garbage_bytes(self) -> int:
        """An estimate."""
        return self._excess_bytes() - self._usual_excess_bytes

    @property
    def is_due(self) -> bool:
        return self.garbage_bytes > max(_SLACK_BYTES, _SLACK_SHARE * self._journal.tree.size_bytes)

    async def collect(self) -> bool:
        """Whether it has freed a pack."""
        journal = self._journal
        staging = self._staging
        staging.close()
        sizes = staging.sizes()
        excess_bytes = self._excess_bytes()
        journal.recent_packs = self._open_packs()
        contents = [node.content for node in journal.tree.nodes.values() if node.content]
        contents += [draft.store.content for draft in journal.drafts.values()]
        unnamed = list(self._open_contents())
        live, live_bytes = await self._disk.run(_mark, staging, contents + unnamed)
        sparse = {pack for pack, size in sizes.items() if live_bytes[pack] <= _FULL_SHARE * size}
        leaving = staging.unneeded(
            lambda: (staging.sizes().keys() - sparse) | journal.needed_packs() | self._open_packs()
        )
        for pack in sorted(leaving, key=lambda pack: live_bytes[pack]):  # on a full disk, each makes room for the next
            await self._disk.run(self._copy_out, live[pack])
            await self._sync()
            contained = await self._disk.run(staging.contents, pack)
            await self._disk.run(staging.drop, pack, [chunk for chunk, _ in contained])
            excess_bytes -= sizes[pack] - live_bytes[pack]
        # What open files hold is not usual, so that it is looked at again once they are closed.
        held_bytes = sum(sizes[pack] for pack in sparse.difference(leaving))
        held_bytes += sum(extent.length for content in unnamed for extent in content if extent.chunk)
        self._usual_excess_bytes = excess_bytes - held_bytes
        return bool(leaving)

    def _excess_bytes(self) -> int:
        return self._staging.size_bytes - self._journal.tree.size_bytes

    def _copy_out(self, wanted: list[bytes]) -> None:
        for start in range(0, len(wanted), _CHUNKS_AT_ONCE):
            self._staging.add(self._staging.read(wanted[start : start + _CHUNKS_AT_ONCE]), {})

    async def _sync(self) -> None:
        """The copies, and the changes that left the rest unnamed, must outlast the pack."""
        self._journal.note_staged()
        await self._journal.sync()
        if self._journal.sync_failure:
            raise self._journal.sync_failure


def _mark(staging: Staging, contents: list[Manifest]) -> tuple[dict[int, list[bytes]], dict[int, int]]:
    """By pack, the chunks that are in use, and their size."""
    live = defaultdict[int, list[bytes]](list)
    live_bytes = defaultdict[int, int](int)
    seen = set[bytes]()
    waiting = [extent.chunk for content in contents for extent in content]
    while waiting:
        chunk = waiting.pop()
        if chunk and chunk not in seen:
            seen.add(chunk)
            for location in staging.locate([chunk]).values():
                live[location.pack].append(chunk)
                live_bytes[location.pack] += stored_bytes(location)
            for data in staging.read([chunk]).values() if chunks.level_of(chunk) else ():
                waiting += [child.chunk for child in manifest.read_page(chunk, data)]
    return live, live_bytes
