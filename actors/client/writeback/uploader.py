"""Gets the chunks that some stores name to the server, sending only those that it lacks."""

import asyncio
import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.writeback.announcer import Announced, previews_in
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Urgency
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.actors.wire.messages import QUERY_CHUNKS, Answer, Lacking, Put, Request
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.content import chunks, manifest
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.journal.staging import Staging
from roamfs.storage.tree.model import HOLE, Extent, Manifest, size_of
from roamfs.storage.tree.records import Record, Store

STORE_TIMEOUT_S = 600  # it may rightly get little of the link for a long time
_PUT_S = 0.25  # of the link's time: what a cut can waste, for each one in flight
_PUT_BYTES = 4 * limits.MIB
_SMALL_FILES_PUT_BYTES = 2 * limits.MIB
_PUT_CHUNKS = 512
_PUTS_IN_FLIGHT = 4
_PAGES_AT_ONCE = 32
_SLICE_CHUNKS = 32
_ASK_AT_ONCE_BYTES = 2 * limits.MIB  # listing its chunks costs less than a round trip


@dataclass
class Upload:
    urgency: Urgency
    generation: int
    of_small_files: bool = False
    skips_unchanged: bool = False  # what an append keeps of the server's version is not asked about
    announce: Announced = field(default_factory=dict)
    announced: Callable[[], object] = lambda: None
    progress: Callable[[int], object] = lambda size_bytes: None
    written_bytes: int = 0  # that the server is to verify, if it has them already
    unfolded: dict[bytes, Buffer] = field(default_factory=dict)  # pages whose chunks were asked about with them


class Uploader:
    def __init__(
        self, staging: Staging, reader: ChunkReader, names: NameCache, link: LinkState, server: ActorRef, disk: Disk
    ) -> None:
        self._names = names
        self._staging = staging
        self._reader = reader
        self._link = link
        self._server = server
        self._disk = disk

    def inline_bytes(self, record: Record) -> int | None:
        """What a store would add to its batch. None if it cannot go inline."""
        wanted = self._changed_chunks([record])
        staged = self._staging.locate(wanted)
        if len(staged) < len(wanted) or any(map(chunks.level_of, wanted)):
            return None
        return sum(location.length for location in staged.values())

    async def inline_blobs(self, records: Sequence[Record]) -> dict[bytes, memoryview]:
        return _plain(await self._load(self._changed_chunks(records), in_slices=True))

    async def send(self, records: Sequence[Record], upload: Upload) -> None:
        wanted = self._changed_chunks(records) if upload.skips_unchanged else chunks_of(records)
        covered_bytes = sum(size_of(record.content) for record in records if isinstance(record, Store))
        if covered_bytes <= _ASK_AT_ONCE_BYTES and (
            pages := [chunk for chunk in wanted if chunks.level_of(chunk) == 1]
        ):
            upload.unfolded = await self._load(pages)
            wanted = list(dict.fromkeys(_children_of(upload.unfolded) + wanted))
        await self.send_chunks(wanted, upload)

    async def send_content(self, content: Manifest, upload: Upload) -> None:
        await self.send_chunks(_named_in(content), upload)

    async def send_chunks(self, wanted: list[bytes], upload: Upload) -> None:
        """From the top down: a page that the server has stands for all that is under it."""
        for start in range(0, len(wanted), QUERY_CHUNKS):
            asked = wanted[start : start + QUERY_CHUNKS]
            lacking = await self._lacking(asked, upload)
            upload.progress(sum(where.length for where in self._staging.locate(set(asked) - set(lacking)).values()))
            await self._put([chunk for chunk in lacking if not chunks.level_of(chunk)], upload)
            pages = [chunk for chunk in lacking if chunks.level_of(chunk)]
            for first in range(0, len(pages), _PAGES_AT_ONCE):
                loaded = await self._load(pages[first : first + _PAGES_AT_ONCE])
                below = {page: data for page, data in loaded.items() if page not in upload.unfolded}
                await self.send_chunks(_children_of(below), upload)
                await self._put(list(loaded), upload)

    async def server_lacks(self, contents: Sequence[Manifest], upload: Upload) -> list[bool]:
        """For each, whether the server lacks any of it."""
        wanted = _named_in(extent for content in contents for extent in content)
        lacking: set[bytes] = set()
        for start in range(0, len(wanted), QUERY_CHUNKS):
            lacking.update(await self._lacking(wanted[start : start + QUERY_CHUNKS], upload))
        return [any(extent.chunk in lacking for extent in content) for content in contents]

    async def make_sendable(self, record: Store, upload: Upload) -> Store:
        """After its upload: with holes for whatever neither side has, such as a base that has been collected."""
        parts = await self._holding_parts(record.content, upload)
        if all(is_kept for _, is_kept in parts):
            return record
        content, pages = manifest.fold([extent for extent, _ in parts])
        for page, data in pages.items():
            await self._call(Put(_plain({page: data}), plain=True), upload)
        return replace(record, content=content, incomplete=True)

    def _changed_chunks(self, records: Sequence[Record]) -> list[bytes]:
        """Without what an append keeps, so that a log costs only its new bytes. If that is gone, the server says so."""
        extents: list[Extent] = []
        for record in records:
            if isinstance(record, Store):
                theirs = self._names.node(record.node) if record.is_append else None
                kept = set(theirs.content or ()) if theirs else ()
                extents += [extent for extent in record.content if extent not in kept]
        return _named_in(extents)

    async def _holding_parts(self, extents: Manifest, upload: Upload) -> list[tuple[Extent, bool]]:
        """Each with whether it is as it was."""
        lacking = set(await self._lacking(_named_in(extents), upload))
        parts: list[tuple[Extent, bool]] = []
        for extent in extents:
            data = (await self._load([extent.chunk])).get(extent.chunk) if extent.chunk in lacking else b""
            if data is None:
                parts.append((Extent(HOLE, extent.length), False))
            elif data and manifest.is_page(extent):
                parts += await self._holding_parts(manifest.read_page(extent.chunk, data), upload)
            else:
                parts.append((extent, True))
        return parts

    async def _lacking(self, asked: list[bytes], upload: Upload) -> list[bytes]:
        announce = upload.announce
        upload.announce = {}
        request = Lacking(asked, list(announce), upload.written_bytes, previews_in(announce))
        positions = await self._call(request, upload)
        upload.announced()
        return [asked[position] for position in positions if 0 <= position < len(asked)]

    async def _call(self, request: Request[Answer], upload: Upload) -> Answer:
        return await call(
            self._server, request, upload.urgency, generation=upload.generation, timeout_s=STORE_TIMEOUT_S
        )

    async def _put(self, wanted: list[bytes], upload: Upload) -> None:
        async def send(group: list[bytes]) -> None:
            if upload.of_small_files or not await self._put_unverified(group, upload):
                loaded = await self._load(group, in_slices=upload.of_small_files)
                blobs = _plain(loaded) if upload.of_small_files else await self._disk.run(_compress_all, loaded)
                await self._call(Put(blobs, upload.of_small_files), upload)
                upload.progress(sum(map(len, loaded.values())))

        await map_bounded(send, self._groups(wanted, upload), min(_PUTS_IN_FLIGHT, len(wanted)))

    async def _put_unverified(self, group: list[bytes], upload: Upload) -> bool:
        """Whether they arrived. The server hashes each anyway, so they are checked here only if it objects."""
        staged = self._staging.locate(group)
        blobs = await self._disk.run(self._staging.read_to_send, group) if len(staged) == len(group) else {}
        if len(blobs) < len(group):
            return False
        try:
            await self._call(Put({chunk: memoryview(blob) for chunk, blob in blobs.items()}), upload)
        except RoamfsError as error:
            if error.errno != errno.EIO:
                raise
            return False
        upload.progress(sum(where.length - len(chunks.PLAIN) for where in staged.values()))
        return True

    def _groups(self, wanted: list[bytes], upload: Upload) -> Iterator[list[bytes]]:
        staged = self._staging.locate(wanted)
        size_bytes = 0
        pacer = self._link.pacer
        group: list[bytes] = []
        for chunk in wanted:
            group.append(chunk)
            size_bytes += staged[chunk].length if chunk in staged else limits.CHUNK_BYTES
            most_bytes = max(pacer.rate_bytes_per_s * _PUT_S, pacer.window_bytes)
            if (
                size_bytes >= (_SMALL_FILES_PUT_BYTES if upload.of_small_files else min(most_bytes, _PUT_BYTES))
                or len(group) == _PUT_CHUNKS
            ):
                yield group
                group = []
                size_bytes = 0
        if group:
            yield group

    async def _load(self, wanted: list[bytes], *, in_slices: bool = False) -> dict[bytes, Buffer]:
        """What is damaged here is left out. The server then keeps the version that it has."""
        found: dict[bytes, Buffer] = {}
        if in_slices:
            # A thread that takes many small steps fights the loop for the interpreter, and slows both.
            for start in range(0, len(wanted), _SLICE_CHUNKS):
                located = self._staging.locate(wanted[start : start + _SLICE_CHUNKS])
                found |= chunks.sound(await self._staging.packs.fetch(located))
                await asyncio.sleep(0)
        if len(found) < len(wanted):
            found |= await self._disk.run(self._staging.read, [chunk for chunk in wanted if chunk not in found])
        if len(found) < len(wanted):
            found |= await self._reader.read_local([chunk for chunk in wanted if chunk not in found], strictly=True)
        return found


def chunks_of(records: Iterable[Record]) -> list[bytes]:
    return _named_in(extent for record in records if isinstance(record, Store) for extent in record.content)


def _children_of(pages: dict[bytes, Buffer]) -> list[bytes]:
    return _named_in(child for page, data in pages.items() for child in manifest.read_page(page, data))


def _named_in(extents: Iterable[Extent]) -> list[bytes]:
    return list(dict.fromkeys(extent.chunk for extent in extents if extent.chunk))


def _plain(found: dict[bytes, Buffer]) -> dict[bytes, memoryview]:
    """Small files compress better together, with the message."""
    return {chunk: memoryview(chunks.PLAIN + data) for chunk, data in found.items()}


def _compress_all(found: dict[bytes, Buffer]) -> dict[bytes, memoryview]:
    return {chunk: memoryview(chunks.compress(data)) for chunk, data in found.items()}
