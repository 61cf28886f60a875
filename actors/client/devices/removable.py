"""An extra device, as an actor: packs on its medium, with their index on the laptop."""

import asyncio
import contextlib
import errno
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from roamfs.actors.client.devices.device_space import DeviceSpace
from roamfs.actors.client.devices.disk import Keep, Release
from roamfs.actors.client.devices.io_threads import TIMEOUT_S, IoThreads
from roamfs.actors.client.devices.messages import FindAbsent, ReadBlobs, SizesOf, WriteBlobs
from roamfs.actors.runtime.actor import Actor, Message
from roamfs.actors.runtime.environment import Environment
from roamfs.storage.content import chunks
from roamfs.storage.devices.format import (
    DATA,
    KEPT,
    LABEL,
    LONGEST_TABLE_BYTES,
    NAMES,
    PACK_CHUNKS,
    PACK_NAME,
    PAGES,
    DeviceCipher,
)
from roamfs.storage.devices.index import DeviceIndex, Where
from roamfs.storage.devices.pack_clock import footprint
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.io.disk import Buffer
from roamfs.storage.limits import KIB

_EVICT_FROM = 0.9
_EVICT_TO = 0.85
_TIME_DIGITS = 16  # of a pack's name, before its random part
_PACKS_AT_ONCE = 64
_MOST_MENDING = 4096
_SMALL_PACK_BYTES = 128 * KIB
_SMALL_PACKS = 4  # so many are joined, since each takes a cluster


@dataclass(slots=True)
class Wake(Message[None]):
    pass


@dataclass(slots=True)
class IsIntact(Message[bool]):
    """Whether every pack is still there. It also takes note of the free space."""


@dataclass(slots=True)
class Distrust(Message[None]):
    """These came back wrong."""

    chunks: Sequence[bytes]


class RemovableDevice(Actor):
    def __init__(
        self, io: IoThreads, cipher: DeviceCipher, index: DeviceIndex, device_space: DeviceSpace, env: Environment
    ) -> None:
        self._io = io
        self._medium = io.medium
        self._cipher = cipher
        self._index = index
        self._env = env
        self._device_space = device_space
        self._clock = device_space.clock
        self._changing = asyncio.Lock()
        self._keeping: dict[bytes, Buffer] = {}
        self._mending: set[bytes] = set()  # keys that were pinned, and damaged
        self._last_number = 0  # the highest that a pack's name starts with

    async def start(self) -> None:
        """Only packs that this laptop has not seen before are opened."""
        io = self._io
        index = self._index
        clock = self._clock
        known = index.packs()
        files = await self._files(known)
        for name in sorted(files):
            if match := PACK_NAME.fullmatch(name):
                clock.add(match[1], match[2], files[name])
            elif name.endswith(".new"):
                with contextlib.suppress(OSError):
                    await io.write(functools.partial(self._medium.remove, name))
        self._device_space.names_bytes = footprint(files.get(NAMES, 0))
        self._device_space.note_free(await io.read(self._medium.free_bytes))
        self._last_number = int(max([*known, *clock.kinds], default="0")[:_TIME_DIGITS], 16)
        indexed = {pack for pack in known if pack in clock.kinds and self._is_whole(pack, files)}
        await self._env.disk.run(index.remove, sorted(known - indexed))
        new = [pack for pack in clock.kinds if pack not in indexed]
        for start in range(0, len(new), _PACKS_AT_ONCE):
            found = {pack: await io.read(functools.partial(self._table, pack)) for pack in new[start:][:_PACKS_AT_ONCE]}
            await self._env.disk.run(index.add, found)

    def receive(self, message: Message[Any]) -> object:
        match message:
            case SizesOf(wanted):
                return {chunk: where.length for chunk, where in self._locate(wanted).items()}
            case FindAbsent(wanted, is_for_pins):
                located = self._locate(wanted, self._clock.kept if is_for_pins else None)
                return [chunk for chunk in wanted if chunk not in located]
            case ReadBlobs():
                return self._read(message)
            case WriteBlobs(blobs):
                return self._write(blobs)
            case Keep(blobs):
                return self._keep(blobs)
            case Release(wanted):
                return self._release(wanted)
            case Distrust(wanted):
                return self._distrust(wanted)
            case Wake():
                return self._wake()
            case IsIntact():
                return self._is_intact()
        return super().receive(message)

    async def _files(self, expected: Set[str]) -> dict[str, int]:
        """With their sizes. A pack that the listing leaves out is looked for by name before it counts as gone."""

        def look_for(packs: Sequence[str]) -> dict[str, int]:
            sizes = {name: self._medium.size_of(name) for pack in packs for name in _files_for(pack)}
            return {name: size_bytes for name, size_bytes in sizes.items() if size_bytes is not None}

        files = await self._io.read(self._medium.listing)
        unlisted = sorted(pack for pack in expected if files.keys().isdisjoint(_files_for(pack)))
        for start in range(0, len(unlisted), _PACKS_AT_ONCE):
            files |= await self._io.read(functools.partial(look_for, unlisted[start : start + _PACKS_AT_ONCE]))
        return files

    def _is_whole(self, pack: str, files: Mapping[str, int]) -> bool:
        return files.get(self._clock.file_of(pack), -1) >= self._index.end_of(pack)

    async def _is_intact(self) -> bool:
        async with self._changing:
            files = await self._files(self._clock.kinds.keys())
            self._device_space.note_free(await self._io.read(self._medium.free_bytes))
            return all(self._is_whole(pack, files) for pack in self._clock.kinds)

    def _table(self, pack: str) -> dict[bytes, tuple[int, int]]:
        """A pack that makes no sense holds nothing."""
        name = self._clock.file_of(pack)
        try:
            contents = self._cipher.contents(self._medium.read(name, [(0, LONGEST_TABLE_BYTES)])[0])
        except (Damaged, FileNotFoundError):
            return {}
        end = max(map(sum, contents.values()), default=1)
        return contents if self._medium.read(name, [(end - 1, 1)])[0] else {}

    def _locate(self, wanted: Sequence[bytes], among: Set[str] | None = None) -> dict[bytes, Where]:
        keys = {self._cipher.key_of(chunk): chunk for chunk in wanted}
        located = self._index.locate(keys, self._clock.kinds if among is None else among)
        return {keys[key]: where for key, where in located.items()}

    async def _read(self, message: ReadBlobs) -> dict[bytes, Buffer]:
        chunk_of = {self._cipher.key_of(chunk): chunk for chunk in message.chunks}
        located = self._index.locate(chunk_of, self._clock.kinds)
        if not located:
            return {}
        files = {where.pack: self._clock.file_of(where.pack) for where in located.values()}
        for pack in files:
            self._clock.use(pack)
        io = self._io
        size_bytes = sum(where.length for where in located.values())
        try:
            found = await io.read(functools.partial(self._load, located, files), message.stall_s or TIMEOUT_S)
        except FileNotFoundError:
            if files.keys() <= self._clock.kinds.keys():
                raise
            return await self._read(message)  # its pack has just been joined to others
        io.cost_model.note_read(size_bytes, io.took_s, is_following=message.is_following, was_asleep=io.was_asleep)
        return {chunk_of[key]: blob for key, blob in found.items()}

    def _load(self, located: Mapping[bytes, Where], files: Mapping[str, str]) -> dict[bytes, bytes]:
        """By key. What cannot be deciphered is left out."""
        by_pack = defaultdict[str, list[bytes]](list)
        found = dict[bytes, bytes]()
        for key, where in located.items():
            by_pack[where.pack].append(key)
        for pack, keys in by_pack.items():
            for key, stored in zip(keys, self._medium.read(files[pack], [located[k][1:] for k in keys]), strict=True):
                with contextlib.suppress(Damaged):
                    found[key] = self._cipher.blob(key, stored)
        return found

    async def _write(self, blobs: Mapping[bytes, Buffer]) -> None:
        async with self._changing:
            held = self._locate(list(blobs))
            by_kind = defaultdict[str, dict[bytes, Buffer]](dict)
            for chunk in (chunk for chunk in blobs if chunk not in held):
                key = self._cipher.key_of(chunk)
                kind = PAGES if chunks.level_of(chunk) else DATA
                by_kind[KEPT if key in self._mending else kind][key] = blobs[chunk]
                self._mending.discard(key)
            try:
                for kind, of_kind in by_kind.items():
                    await self._store(kind, of_kind)
            except OSError as error:
                self._io.dropped_write = error
                raise

    async def _keep(self, blobs: Mapping[bytes, Buffer]) -> None:
        """Those that wait together share a pack."""
        own = {self._cipher.key_of(chunk): blob for chunk, blob in blobs.items()}
        self._keeping |= own
        async with self._changing:
            waiting = self._keeping | own
            self._keeping = {}
            held = self._index.locate(waiting, self._clock.kept)
            if new := {key: blob for key, blob in waiting.items() if key not in held}:
                await self._store(KEPT, new)
                await self._join_small_packs()

    async def _join_small_packs(self) -> None:
        small = self._clock.kept_up_to(min(self._device_space.pack_bytes // 2, _SMALL_PACK_BYTES))
        keys = {pack: its for pack in small if len(its := self._index.keys_in(pack)) < PACK_CHUNKS // 2}
        files = {pack: self._clock.file_of(pack) for pack in list(keys)[:_SMALL_PACKS]}
        if len(files) == _SMALL_PACKS:
            located = self._index.locate((key for pack in files for key in keys[pack]), files)
            with contextlib.suppress(OSError):  # then they stay as they are
                await self._repack(located, files)
                await self._delete(files)

    async def _release(self, wanted: Set[bytes]) -> None:
        live = set(map(self._cipher.key_of, wanted))
        clock = self._clock
        for pack in sorted(clock.kept):
            async with self._changing:
                keys = self._index.keys_in(pack)
                if pack not in clock.kept or (keys and live.issuperset(keys)):
                    continue
                name = clock.file_of(pack)
                located = self._index.locate(filter(live.__contains__, keys), [pack])
                if located:
                    await self._repack(located, {pack: name})
                await self._io.write(functools.partial(self._medium.rename, name, f"{pack}.{DATA}"))
                clock.let_go(pack)

    async def _repack(self, located: Mapping[bytes, Where], files: Mapping[str, str]) -> None:
        await self._store(KEPT, await self._io.read(functools.partial(self._load, located, files)))

    async def _distrust(self, wanted: Sequence[bytes]) -> None:
        async with self._changing:
            damaged = {self._cipher.key_of(chunk): where for chunk, where in self._locate(wanted).items()}
            if len(self._mending) < _MOST_MENDING:
                self._mending.update(key for key, where in damaged.items() if where.pack in self._clock.kept)
            await self._env.disk.run(self._index.forget, damaged)

    async def _wake(self) -> None:
        with contextlib.suppress(OSError):
            await self._io.read(functools.partial(self._medium.touch, LABEL))

    async def _store(self, kind: str, blobs: Mapping[bytes, Buffer]) -> None:
        def write() -> tuple[bytes, int]:
            data = self._cipher.pack(part)
            self._medium.write(f"{pack}.{kind}", data, is_new=True)
            return data[:LONGEST_TABLE_BYTES], len(data)

        env = self._env
        device_space = self._device_space
        for part in _in_packs(blobs, device_space.pack_bytes):
            device_space.note_free(await self._io.write(self._medium.free_bytes))
            needed_bytes = footprint(sum(map(len, part.values())) + 64 * len(part))
            if device_space.used_bytes + needed_bytes > _EVICT_FROM * device_space.limit_bytes:
                most_bytes = int(_EVICT_TO * device_space.limit_bytes) - needed_bytes - device_space.names_bytes
                await self._delete(self._clock.victims(most_bytes))
            device_space.is_full = device_space.used_bytes + needed_bytes > device_space.limit_bytes
            if device_space.is_full:
                raise RoamfsError(f"the device is full; {device_space.advice()}", errno.ENOSPC)
            pack = self._next_pack()
            start, size_bytes = await self._io.write(write)
            await env.disk.run(self._index.add, {pack: self._cipher.contents(start)})
            self._clock.add(pack, kind, size_bytes)

    def _next_pack(self) -> str:
        """After all others, even if this laptop's clock is behind: a read takes the latest copy of a chunk."""
        self._last_number = min(max(self._env.clock.now_ns(), self._last_number + 1), 16**_TIME_DIGITS - 1)
        return f"{self._last_number:0{_TIME_DIGITS}x}{self._env.rng.getrandbits(32):08x}"

    async def _delete(self, packs: Iterable[str]) -> None:
        gone = []
        for pack in packs:
            name = self._clock.file_of(pack)
            self._clock.remove(pack)
            gone.append(pack)
            await self._io.write(functools.partial(self._medium.remove, name))
        await self._env.disk.run(self._index.remove, gone)


def _files_for(pack: str) -> list[str]:
    return [f"{pack}.{kind}" for kind in (KEPT, PAGES, DATA)]


def _in_packs(blobs: Mapping[bytes, Buffer], most_bytes: int) -> Iterator[dict[bytes, Buffer]]:
    part = dict[bytes, Buffer]()
    size_bytes = 0
    for key, blob in blobs.items():
        part[key] = blob
        size_bytes = size_bytes + len(blob)
        if size_bytes >= most_bytes or len(part) == PACK_CHUNKS:
            yield part
            part = {}
            size_bytes = 0
    if part:
        yield part
