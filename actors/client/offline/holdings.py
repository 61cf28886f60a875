"""Whether a version of a file is whole on this laptop."""

from dataclasses import dataclass

from roamfs.actors.client.devices.write_queue import WritePool
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.recent_files import RecentFiles
from roamfs.actors.client.read.router import Router
from roamfs.storage.cache.chunk_cache import ChunkCache
from roamfs.storage.cache.kept_versions import Held
from roamfs.storage.content import manifest
from roamfs.storage.journal.staging import Staging
from roamfs.storage.tree.model import Node


@dataclass(frozen=True, kw_only=True, slots=True)
class Holdings:
    """Looking for a chunk counts as a use of it, which keeps a replaced version from eviction."""

    staging: Staging
    unwritten: WritePool
    caches: tuple[ChunkCache, ...]
    reader: ChunkReader
    router: Router
    files: OpenFiles
    recent: RecentFiles

    def is_held(self, node: Node) -> Held:
        """It does not wait, so the change feed can ask about each version as it replaces it."""
        content = node.content or ()
        wanted = [extent.chunk for extent in content if extent.chunk]
        if not wanted:  # every laptop has an empty version, but it means nothing to one that never used the file
            return Held.YES if self.recent.last_use_s(node.links) else Held.NO
        try:
            if all(map(self._has, wanted)):
                return Held.PERHAPS if any(map(manifest.is_page, content)) else Held.YES
        except OSError:
            return Held.PERHAPS
        return Held.PERHAPS if node.id in self.files.current else Held.NO  # its reader may yet fetch the rest

    async def is_whole(self, node: Node) -> bool:
        """Attached devices count."""
        if node.content is None:
            return False
        if not self.router.routes and (held := self.is_held(node)) is not Held.PERHAPS:
            return held is Held.YES or not any(extent.chunk for extent in node.content)
        try:
            wanted, is_all = await self.reader.chunks_under(node.content)
            return is_all and not await self.router.lacking(await self.reader.absent(wanted, on_disk=True))
        except OSError:
            return False

    def _has(self, chunk: bytes) -> bool:
        if chunk in self.unwritten or self.staging.locate([chunk]):
            return True
        return any(cache.locate([chunk]) for cache in self.caches)
