"""One device, from its attaching until it is detached or lost."""

import asyncio
import contextlib
import errno
import functools
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import NoReturn, TypeVar

from blake3 import blake3

from roamfs.actors.client.connection.enrolment import Dialler
from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.actors.client.devices.device_space import DeviceSpace
from roamfs.actors.client.devices.io_threads import TIMEOUT_S, IoThreads, read_label, run_on
from roamfs.actors.client.devices.removable import IsIntact, RemovableDevice
from roamfs.actors.client.devices.write_queue import CacheQueue, Flush, WritePool
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.media import name_snapshot
from roamfs.actors.client.media.copier import Copier
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import ViewEvents
from roamfs.actors.client.pins.fetcher import PinFetcher
from roamfs.actors.client.pins.pinned_tree import PinnedTree
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.router import Route, Router
from roamfs.actors.runtime.actor import ActorRef, SupervisedTask
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal, run_all
from roamfs.actors.wire.messages import Register
from roamfs.storage.cache.device_names import DeviceNames
from roamfs.storage.cache.state_folder import Pin, StateFolder
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.devices.format import (
    CLEAN,
    LONGEST_FILE_BYTES,
    NAMES,
    PINS,
    DeviceCipher,
    Label,
    NameSnapshot,
    decode_label,
)
from roamfs.storage.devices.index import DeviceIndex
from roamfs.storage.devices.medium import Medium
from roamfs.storage.devices.pack_clock import footprint
from roamfs.storage.errors import Damaged, Invalid, Refused, RoamfsError, TimedOut, describe
from roamfs.storage.limits import MIB
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.shared_types import DeviceRecord

Stored = TypeVar("Stored")
_BURST_BYTES = 8 * MIB
_RETRY_S = 5
_NAMES_EVERY_S = 300
_DAMAGE = {
    PINS: "its list of pins is damaged; pin to it again",
    NAMES: "its names are damaged; they are renewed once the server has seen it",
}
_NOT_A_FILE = errno.ELOOP, errno.EISDIR, errno.ESPIPE
log = get_logger()


@dataclass
class _PinFile:
    """Pins belong to the device, and travel with it."""

    held: list[Pin]
    wake: Callable[[], None]
    is_saved: bool = True
    owes_names: bool = False

    def pins(self) -> list[Pin]:
        return self.held

    def save_pins(self, pins: list[Pin]) -> None:
        self.held = pins
        self.is_saved = False
        self.owes_names = True
        self.wake()


@dataclass(frozen=True, kw_only=True, slots=True)
class MediaParts:
    """What an extra device uses of its laptop."""

    state: StateFolder
    env: Environment
    dialler: Dialler
    link: LinkState
    server: ActorRef
    feed: ChangeFeed
    view: View
    events: ViewEvents
    reader: ChunkReader
    router: Router
    namespace: Namespace
    copier: Copier


class Attachment:
    """One extra device, from when it has been opened until it is closed."""

    def __init__(self, parts: MediaParts, medium: Medium, pool: WritePool, label: Label, io: IoThreads) -> None:
        self.label = label
        self.io = io
        self.device_space = DeviceSpace(label)
        self._cipher = DeviceCipher(parts.dialler.device_key, label, parts.env.rng)
        self.is_validated = False  # until then its names are only borrowed, and its pins are not kept up
        self._parts = parts
        self._medium = medium
        self._pool = pool
        self._closing = contextlib.AsyncExitStack()
        self._woken = Signal()
        self._saving = asyncio.Lock()
        self._carried: NameSnapshot | None = None
        self._borrowed: DeviceNames | None = None
        self._clean_digest: bytes | None = None
        self.damage: dict[str, str] = {}  # by file, until it is written again
        self.names_problem: str | None = None  # why the names last written do not reach all that is pinned

    @classmethod
    async def open(
        cls, parts: MediaParts, medium: Medium, pool: WritePool, attached_ids: Container[int]
    ) -> "Attachment":
        env = parts.env
        text = await run_on(medium, functools.partial(read_label, medium), TIMEOUT_S, writes=False)
        label = decode_label(text, parts.dialler.device_key)
        if label.id in attached_ids:
            raise Invalid("it is attached already under another path, or is a copy of one that is")
        block_device = await run_on(medium, medium.block_device, TIMEOUT_S, writes=False)
        reported_asleep = functools.partial(env.supply.is_suspended, block_device)
        io = IoThreads(medium, text, CostModel(label.profile, env.clock.monotonic, reported_asleep))
        attachment = cls(parts, medium, pool, label, io)
        try:
            await attachment._load()
            await attachment._start()
        except BaseException:
            await attachment.close()
            raise
        return attachment

    @property
    def problem(self) -> str | None:
        return self.io.loss or self.io.problem or ("it is full" if self.device_space.is_full else None)

    async def recheck(self) -> None:
        """It may have been away, or tampered with, while nothing was asked of it. Then it counts as lost."""
        try:
            await self.io.check()
            if not await self.route.device.ask(IsIntact(), Priority.STORE_ATTR):
                self.io.lose("some of its files have gone")
        except TimedOut:
            pass  # it may only be slow, and the write that follows has a longer timeout
        except OSError as error:
            self.io.lose(f"its files cannot be listed ({describe(error)})")

    async def await_validation(self, timeout_s: float) -> None:
        link = self._parts.link
        await self._woken.until(lambda: self.is_validated, timeout_s if link.connected else 0)

    async def flush(self) -> None:
        """All that is queued, with the pins and the names."""
        await self._parts.copier.catch_up()
        await self.route.queue.ask(Flush(), Priority.STORE_DATA)
        await self.save_pins()
        await self._save_names()

    async def finish(self) -> None:
        """Leaves the record by which the next laptop need only ask what has changed."""
        parts = self._parts
        parts.router.remove(self.route)
        if self.io.is_read_only:
            return
        await self.route.queue.ask(Flush(), Priority.STORE_DATA)
        await self.save_pins()
        if record := await self._save_names():
            self._clean_digest = None
            with contextlib.suppress(OSError):  # then the next laptop compares
                if parts.link.connected and not parts.dialler.member.read_only:
                    await call(parts.server, Register(record), Priority.STORE_ATTR, generation=None)
                    self._clean_digest = record.digest
        if self._clean_digest:
            await self._write(CLEAN, self._clean_digest)
        await self.io.write(self._medium.sync)

    async def close(self) -> None:
        await self._closing.aclose()

    async def _load(self) -> None:
        await self.io.claim(self._parts.env.rng)
        self._pin_file = _PinFile((await self._read(PINS, list[Pin]))[0] or [], self._woken.fire)
        self._carried, digest = await self._read(NAMES, NameSnapshot)
        self._clean_digest = digest if (await self._read(CLEAN, bytes))[0] == digest else None
        with contextlib.suppress(OSError):  # a read-only device is still good to read
            await self._write(CLEAN, b"")
        if self._carried:
            with contextlib.suppress(Refused):
                self._borrowed = DeviceNames(self._carried)

    async def _start(self) -> None:
        parts = self._parts
        closing = self._closing
        host = LocalHost()
        view = self._parts.view
        index = parts.state.open_cache(f"device-{self.label.id:016x}", DeviceIndex)
        closing.callback(index.close)
        device = await host.start(
            "device", lambda: RemovableDevice(self.io, self._cipher, index, self.device_space, parts.env)
        )
        closing.push_async_callback(device.stop)
        delay_s = self.label.max_delay_s
        queue = await host.start("device write queue", lambda: CacheQueue(device, self._pool, _BURST_BYTES, delay_s))
        closing.push_async_callback(queue.stop)
        self.route = Route(queue, device, self.io)
        parts.router.add(self.route)
        closing.callback(parts.router.remove, self.route)
        if self._borrowed:
            view.offline_snapshots.append(self._borrowed)
            view.offline_snapshots.sort(key=lambda snapshot: -snapshot.cursor.seq)
            closing.callback(self._give_back_names)
            if not parts.link.connected:
                parts.events.external.emit(Changed(everything=True))
        pin_fetcher = PinFetcher(
            device, parts.reader, parts.server, parts.env.disk, device, on_kept=parts.router.forget_misses
        )
        covered = PinnedTree(view, parts.feed)
        self.pins = Pins(self._pin_file, parts.namespace, view, covered, pin_fetcher, self.device_space, parts.link)
        closing.callback(self.pins.close)
        maintenance = await host.start("device upkeep", lambda: SupervisedTask(self._keep_up))
        closing.push_async_callback(maintenance.stop)

    def _give_back_names(self) -> None:
        view = self._parts.view
        borrowed = self._borrowed
        self._borrowed = None
        self._carried = None
        if borrowed:
            view.offline_snapshots.remove(borrowed)
            if view.has_borrowed:
                self._parts.events.external.emit(Changed(everything=True))

    async def _keep_up(self) -> None:
        await run_all(self._keep_pins(), self._keep_saving())

    async def _keep_pins(self) -> NoReturn:
        while not self.is_validated:
            await self._parts.feed.next_connection()
            try:
                if self._carried:
                    await name_snapshot.take_in(self._parts.feed, self.label.id, self._carried, self._clean_digest)
            except OSError:
                await asyncio.sleep(_RETRY_S)
            else:
                self.is_validated = True
        self._give_back_names()
        self._woken.fire()
        await self.pins.run()

    async def _keep_saving(self) -> NoReturn:
        """So that a device which is pulled out has most of what it should. Names wait for it to be awake anyway."""
        names = self._parts.view.base
        saved_at = None
        while True:
            await self._woken.until(lambda: self._pin_file.owes_names, _NAMES_EVERY_S)
            try:
                if self._pin_file.owes_names:
                    self._pin_file.owes_names = False
                    await self.save_pins()
                    await self.pins.settled()
                    await self._save_names()
                elif not self._pin_file.is_saved:
                    await self.save_pins()
                elif saved_at != (mark := (names.cursor, self.device_space.clock.size_bytes)) and self._is_in_use():
                    await self._save_names()
                    saved_at = mark
            except OSError:
                await asyncio.sleep(_NAMES_EVERY_S)

    def _is_in_use(self) -> bool:
        return bool(self._pin_file.held) or not self.io.cost_model.is_asleep

    async def save_pins(self) -> None:
        async with self._saving:
            pins = self._pin_file.held
            if not self._pin_file.is_saved:
                await self._write(PINS, pins)
                self._pin_file.is_saved = pins is self._pin_file.held

    async def _save_names(self) -> DeviceRecord | None:
        """Not before its own have been taken in, which this laptop may not know."""
        async with self._saving:
            if not self.is_validated or self.io.is_read_only:
                return None
            names = self._parts.view.base
            most_bytes = self.device_space.limit_bytes // 20
            has_pins = bool(self._pin_file.held)
            is_connected = self._parts.link.connected
            cause = "pin fewer files to it" if is_connected else "connect, and try again"
            try:
                if has_pins and is_connected:
                    await name_snapshot.list_pinned(self._parts.feed, names, self.pins)
            except OSError as error:
                cause = describe(error)
            carried = await name_snapshot.take_down(names, self.pins, most_bytes)
            if not carried:
                return None
            is_covered = not has_pins or name_snapshot.covers_pins(carried, names, self.pins)
            data = await self._write(NAMES, carried)
            self.names_problem = None if is_covered else f"it lacks the names of some of what is pinned; {cause}"
            self.device_space.names_bytes = footprint(len(data))
            directories = [directory.node.id for directory in carried.directories]
            return DeviceRecord(self.label.id, carried.cursor, blake3(data).digest(), directories)

    async def _read(self, name: str, kind: type[Stored]) -> tuple[Stored | None, bytes]:
        """With the digest of the file."""

        def read() -> tuple[Stored, bytes]:
            (data,) = self._medium.read(name, [(0, LONGEST_FILE_BYTES)])
            return self._cipher.decode(name, data, kind), blake3(data).digest()

        try:
            return await self.io.read(read)
        except FileNotFoundError:
            return None, b""
        except OSError as error:
            if self.io.is_stalled:
                raise
            if name == PINS and not (isinstance(error, Damaged) or error.errno in _NOT_A_FILE):
                # With no pins, what they kept would be let go, and the next pin would overwrite the list.
                advice = f"try again, or delete {self._medium.folder / PINS} to start a new one"
                raise RoamfsError(f"its list of pins cannot be read ({describe(error)}); {advice}") from None
            log.warning(
                "part of a device cannot be used", device=str(self._medium.path), file=name, cause=describe(error)
            )
            if name in _DAMAGE:
                self.damage[name] = _DAMAGE[name]
            return None, b""

    async def _write(self, name: str, value: object) -> bytes:
        def write() -> bytes:
            data = self._cipher.encode(name, value)
            self._medium.write(name, data)
            return data

        data = await self.io.write(write)
        self.damage.pop(name, None)
        return data
