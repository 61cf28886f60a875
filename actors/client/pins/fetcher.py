"""Gets files' chunks into the pinned store, from wherever they are, and lets go of those that are no longer pinned."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Protocol

from roamfs.actors.client.devices.disk import Keep, Release
from roamfs.actors.client.devices.messages import FindAbsent, ReadBlobs
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.tree.model import Manifest

_CHUNKS_EACH = 16
_GROUPS_AT_ONCE = 4
_ASKED_AT_ONCE = 2048


class PinSpace(Protocol):
    """The space of the device that pins are on."""

    @property
    def pinned_bytes(self) -> int: ...

    def for_pins_bytes(self) -> int: ...

    def advice(self) -> str: ...


class PinFetcher:
    def __init__(
        self,
        store: ActorRef,
        reader: ChunkReader,
        server: ActorRef,
        disk: Disk,
        cache: ActorRef,
        *,
        make_room: Callable[[int], Awaitable[None]] | None = None,
        on_kept: Callable[[], None] = lambda: None,
    ) -> None:
        """What is no longer pinned goes to `cache`."""
        self.problem: OSError | None = None  # why the last `keep` left something out
        self._on_kept = on_kept
        self._store = store
        self._reader = reader
        self._server = server
        self._make_room = make_room  # None for a device that evicts as it writes
        self._disk = disk
        self._cache = cache

    async def keep(self, files: Mapping[int, Manifest]) -> list[int]:
        """Those that are now whole. Without the server, what is on this laptop is still moved to safety."""
        self.problem = None
        wanted = {node: [extent.chunk for extent in content if extent.chunk] for node, content in files.items()}
        broken: set[int] = set()
        while wanted:
            lacking = await self._bring(list(dict.fromkeys(chunk for ids in wanted.values() for chunk in ids)))
            broken.update(node for node, ids in wanted.items() if not lacking.isdisjoint(ids))
            below = {node: await self._reader.children_of(ids) for node, ids in wanted.items()}
            broken.update(node for node, (_, is_all) in below.items() if not is_all)
            wanted = {node: ids for node, (ids, _) in below.items() if ids}
        return [node for node in files if node not in broken]

    async def release_all_but(self, contents: Sequence[Manifest], *, even_if_unsure: bool) -> bool:
        """Whether it did. Manifest pages come first: only they can tell which chunks a new version still needs."""
        live = set[bytes]()
        self.problem = None
        level = [extent.chunk for content in contents for extent in content if extent.chunk]
        is_sure = True
        while level:
            live.update(level)
            with contextlib.suppress(OSError):  # no room, which this is about to make
                await self._bring([chunk for chunk in dict.fromkeys(level) if chunks.level_of(chunk)])
            level, has_pages = await self._reader.children_of(level)
            is_sure &= has_pages
        if is_sure or even_if_unsure:
            await self._store.ask(Release(live, self._cache), Priority.STORE_DATA)
        return is_sure or even_if_unsure

    async def _bring(self, wanted: list[bytes]) -> set[bytes]:
        """Those that could not be had."""

        async def bring(group: list[bytes]) -> None:
            blobs = await self._load(group)
            lacking.update(chunk for chunk in group if chunk not in blobs)
            if blobs:
                if self._make_room:
                    await self._make_room(sum(map(len, blobs.values())))
                await self._store.ask(Keep(blobs), Priority.STORE_DATA)
                self._on_kept()

        lacking: set[bytes] = set()
        for start in range(0, len(wanted), _ASKED_AT_ONCE):
            asked = FindAbsent(wanted[start : start + _ASKED_AT_ONCE], is_for_pins=True)
            absent = await self._store.ask(asked, Priority.STORE_DATA)
            groups = [absent[at : at + _CHUNKS_EACH] for at in range(0, len(absent), _CHUNKS_EACH)]
            await map_bounded(bring, groups, _GROUPS_AT_ONCE)
        return lacking

    async def _load(self, group: list[bytes]) -> dict[bytes, Buffer]:
        local = await self._reader.read_local(group)
        blobs: dict[bytes, Buffer] = {}
        if local:
            blobs |= await self._disk.run(lambda: {chunk: chunks.compress(data) for chunk, data in local.items()})
        rest = [chunk for chunk in group if chunk not in local]
        if rest and (self.problem is None or isinstance(self.problem, Damaged)):
            try:
                blobs |= await self._fetch(rest, is_doubted=False)
                if wrong := [chunk for chunk in rest if chunk not in blobs]:
                    blobs |= await self._fetch(wrong, is_doubted=True)
            except OSError as error:
                self.problem = error
                return blobs
            if len(blobs) < len(group):
                self.problem = Damaged(
                    "part of a pinned file is missing or damaged on the server; run `roamfs fsck` there"
                )
        return blobs

    async def _fetch(self, wanted: list[bytes], *, is_doubted: bool) -> dict[bytes, Buffer]:
        """The sound blobs."""
        request = ReadBlobs(wanted, Urgency(Priority.PREFETCH), is_doubted=is_doubted)
        fetched = await self._server.ask(request, Priority.PREFETCH)
        return {chunk: fetched[chunk] for chunk in await self._disk.run(chunks.sound, fetched) if chunk in wanted}
