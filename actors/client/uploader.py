"""Gets the chunks that some stores name to the server, sending only those that it lacks."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence

from roamfs.actors.client.chunk_reader import ChunkReader
from roamfs.actors.client.link import Link
from roamfs.actors.client.server_device import call
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import together
from roamfs.actors.wire.messages import QUERY_CHUNKS, Lacking, Put
from roamfs.storage import chunks, limits, manifest
from roamfs.storage.chunks import Buffer
from roamfs.storage.disk import Disk
from roamfs.storage.model import Extent
from roamfs.storage.records import Record, Store
from roamfs.storage.staging import Staging

STORE_TIMEOUT_S = 120
_RIDING_FILE_BYTES = limits.CHUNK_BYTES
_RIDING_BYTES = 4 * limits.MIB
_PUTS_IN_FLIGHT = 4
_PUT_S = 0.25  # of the link's time: what a cut can waste, for each one in flight
_PUT_BYTES = 2 * limits.MIB
_PUT_CHUNKS = 512
_PAGES_AT_ONCE = 32
_SLICE_CHUNKS = 32


class Uploader:
    def __init__(self, staging: Staging, reader: ChunkReader, link: Link, server: ActorRef, disk: Disk) -> None:
        self._staging, self._reader, self._link, self._server, self._disk = staging, reader, link, server, disk

    async def prepare(self, records: Sequence[Record], generation: int) -> dict[bytes, memoryview]:
        """Upload for big files, and return the blobs of small ones, to ride inside the batch."""
        riding: dict[bytes, None] = {}
        others: list[Extent] = []
        riding_bytes = 0
        for record in records:
            if not isinstance(record, Store):
                continue
            wanted = _chunks_of(record.content)
            staged = self._staging.locate(wanted)
            size_bytes = sum(location.length for location in staged.values())
            is_small = len(staged) == len(wanted) and size_bytes <= _RIDING_FILE_BYTES
            has_room = riding_bytes < _RIDING_BYTES and len(riding) + len(wanted) <= QUERY_CHUNKS
            if is_small and has_room and not any(map(chunks.level_of, wanted)):
                riding |= dict.fromkeys(wanted)
                riding_bytes += size_bytes
            else:
                others += record.content
        await self._send_lacking(_chunks_of(others), generation)
        # Left plain, since a batch compresses better whole.
        return {
            chunk: memoryview(chunks.PLAIN + data)
            for chunk, data in (await self._load(list(riding), in_slices=True)).items()
        }

    async def _send_lacking(self, wanted: list[bytes], generation: int) -> None:
        """From the top down: a page that the server has stands for all that is under it."""
        for start in range(0, len(wanted), QUERY_CHUNKS):
            asked = wanted[start : start + QUERY_CHUNKS]
            positions = await call(self._server, Lacking(asked), Priority.STORE_ATTR, generation=generation)
            lacking = [asked[position] for position in positions if 0 <= position < len(asked)]
            await self._put([chunk for chunk in lacking if not chunks.level_of(chunk)], generation)
            pages = [chunk for chunk in lacking if chunks.level_of(chunk)]
            for first in range(0, len(pages), _PAGES_AT_ONCE):
                loaded = await self._load(pages[first : first + _PAGES_AT_ONCE])
                children = (child for page, data in loaded.items() for child in manifest.read_page(page, data))
                await self._send_lacking(_chunks_of(children), generation)
                await self._put(list(loaded), generation)

    async def _put(self, wanted: list[bytes], generation: int) -> None:
        async def send_groups() -> None:
            for group in groups:
                blobs = await self._disk.run(_compress_all, await self._load(group))
                await call(
                    self._server, Put(blobs), Priority.STORE_DATA, generation=generation, timeout_s=STORE_TIMEOUT_S
                )

        groups = self._groups(wanted)
        await together(*(send_groups() for _ in range(min(_PUTS_IN_FLIGHT, len(wanted)))))

    def _groups(self, wanted: list[bytes]) -> Iterator[list[bytes]]:
        staged, size_bytes = self._staging.locate(wanted), 0
        group: list[bytes] = []
        for chunk in wanted:
            group.append(chunk)
            size_bytes += staged[chunk].length if chunk in staged else limits.CHUNK_BYTES
            if size_bytes >= min(self._link.pacer.rate_bytes_per_s * _PUT_S, _PUT_BYTES) or len(group) == _PUT_CHUNKS:
                yield group
                group, size_bytes = [], 0
        if group:
            yield group

    async def _load(self, wanted: list[bytes], *, in_slices: bool = False) -> dict[bytes, Buffer]:
        """What is damaged here is left out. The server then rejects the store, and keeps the version it has."""
        if not wanted:
            return {}
        found: dict[bytes, Buffer] = {}
        if in_slices:
            # A thread that takes many small steps fights the loop for the interpreter, and slows both.
            for start in range(0, len(wanted), _SLICE_CHUNKS):
                found |= chunks.sound(
                    await self._staging.packs.fetch(self._staging.locate(wanted[start : start + _SLICE_CHUNKS]))
                )
                await asyncio.sleep(0)
        if len(found) < len(wanted):
            found |= await self._disk.run(self._staging.read, [chunk for chunk in wanted if chunk not in found])
        if len(found) < len(wanted):
            found |= await self._reader.read_local([chunk for chunk in wanted if chunk not in found])
        return found


def _chunks_of(extents: Iterable[Extent]) -> list[bytes]:
    return list(dict.fromkeys(extent.chunk for extent in extents if extent.chunk))


def _compress_all(found: dict[bytes, Buffer]) -> dict[bytes, memoryview]:
    return {chunk: memoryview(chunks.compress(data)) for chunk, data in found.items()}
