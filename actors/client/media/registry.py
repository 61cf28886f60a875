"""A laptop's extra devices. One that goes missing stays on the list, and is attached again when it is back."""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NoReturn

from roamfs.actors.client.connection.server_device import Reach, call
from roamfs.actors.client.devices.io_threads import TIMEOUT_S, WRITE_TIMEOUT_S, run_on
from roamfs.actors.client.devices.write_queue import WritePool
from roamfs.actors.client.media.attachment import Attachment, MediaParts
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal, run_all
from roamfs.actors.wire.messages import Register
from roamfs.storage import limits
from roamfs.storage.devices.format import LABEL, Label, encode_label, volume_mark
from roamfs.storage.devices.medium import FOLDER_NAME, Medium
from roamfs.storage.devices.profiles import Profile
from roamfs.storage.errors import Damaged, Invalid, Refused, RoamfsError, describe
from roamfs.storage.ids import IdAllocator
from roamfs.storage.io import files
from roamfs.storage.logs import get_logger
from roamfs.storage.sizes import show_size
from roamfs.storage.tree.model import Cursor
from roamfs.storage.tree.shared_types import DeviceRecord

SMALLEST_BYTES = limits.MIB
_MOST_DEVICES = 8
_INDEXES_KEPT = 16
_LOOK_AGAIN_S = 10
_AT_START_S = 2
_AT_STOP_S = 10
log = get_logger()


class DeviceRegistry:
    def __init__(self, parts: MediaParts, queue_memory_bytes: int) -> None:
        self.attached: dict[Path, Attachment] = {}
        self.missing: dict[Path, str] = dict.fromkeys(map(Path, parts.state.devices()), "it has not been found yet")
        self.copier = parts.copier
        self.pool = WritePool(queue_memory_bytes, queue_memory_bytes * 3 // 4)
        self._parts = parts
        self._changed = Signal()
        self._has_looked = not self.missing
        self._media: dict[Path, Medium] = {}
        self._busy: set[Path] = set()

    def pins(self) -> list[Pins]:
        return [attachment.pins for attachment in self.attached.values()]

    def get(self, path: Path) -> Attachment:
        if path in self.attached and not self.attached[path].io.loss:
            return self.attached[path]
        cause = self.attached[path].io.loss if path in self.attached else self.missing.get(path)
        advice = f"{cause}; put it back" if cause else "`roamfs device list` shows those that are"
        raise Refused(f"{path} is not attached; {advice}", errno.ENODEV)

    async def add(
        self, path: Path, size_bytes: int | None, profile: Profile, max_delay_s: float, encrypt: bool
    ) -> None:
        def look() -> int:
            if files.exists(medium.folder / LABEL):
                raise Invalid(
                    f"{path} is a device already; attach it, or delete its {FOLDER_NAME} folder to start again"
                )
            if files.exists(medium.folder) and not files.is_folder(medium.folder):
                raise Invalid(f"{medium.folder} is in the way; move it, or name another folder")
            if not files.is_folder(path):
                raise Invalid(f"{path} is not a folder; mount the device, and name a folder on it")
            return medium.free_bytes()

        def create() -> None:
            medium.create()
            medium.write(LABEL, encode_label(label, key), is_new=True)

        parts = self._parts
        key = self._parts.dialler.device_key
        async with self._turn_on(path) as medium:
            free_bytes = await run_on(medium, look, TIMEOUT_S, writes=False)
            size_bytes = free_bytes // 2 if size_bytes is None else size_bytes
            if not SMALLEST_BYTES <= size_bytes <= free_bytes:
                raise Invalid(f"{path} has {show_size(free_bytes)} free; give a --size from 1M up to that")
            label = Label(
                id=IdAllocator(parts.env.rng)(),
                volume=volume_mark(key),
                size_bytes=size_bytes,
                max_delay_s=max_delay_s,
                is_encrypted=encrypt,
                profile=profile,
            )
            await parts.server.ask(Reach())
            if not parts.dialler.member.read_only:
                record = DeviceRecord(label.id, Cursor(0, 0), b"", [])
                await call(parts.server, Register(record), Priority.STORE_ATTR, generation=None)
            await run_on(medium, create, WRITE_TIMEOUT_S, writes=True)
        await self.attach(path)

    async def refresh(self, path: Path) -> None:
        """Start again with one that is not as it was left, if it is there."""
        await self._recheck(path)
        await self._look_for(path)

    async def attach(self, path: Path) -> None:
        if path in self.attached and self.attached[path].io.is_read_only:  # it may be writable by now
            await self.detach(path)
        await self._recheck(path)
        if path not in self.attached:
            try:
                await self._open(path)
            except (FileNotFoundError, NotADirectoryError):
                raise Invalid(
                    f"{path} is not a roamfs device; mount it, or make it one with `roamfs device add`"
                ) from None
            except Damaged as error:
                raise Damaged(f"{path}: {error}; delete its {FOLDER_NAME} folder, and add it again") from None
            except OSError as error:
                raise RoamfsError(f"{path}: {describe(error)}", error.errno) from None
        self._save()  # even if it was attached, since an earlier try may have failed here
        await self.attached[path].await_validation(WRITE_TIMEOUT_S)

    async def detach(self, path: Path) -> None:
        """It is off the list even if it could not be finished."""
        if path not in self.attached and path not in self.missing:
            self.get(path)
        async with self._turn_on(path):
            attachment = self.attached.get(path)
            cause = self.missing.pop(path, None)
            try:
                if attachment:
                    await self.copier.catch_up()
                    await attachment.finish()
            except OSError as error:
                cause = describe(error)
            finally:
                self.attached.pop(path, None)
                if attachment:
                    await attachment.close()
                self._save()
        if cause:
            raise RoamfsError(f"{path} is detached, but not cleanly: {cause}; the next attach will check it")

    async def run(self) -> None:
        await run_all(self.copier.run(), self._watch())

    async def started(self) -> None:
        """So that a mount with no network can read from them at once."""
        await self._changed.until(lambda: self._has_looked, _AT_START_S)

    async def close(self) -> None:
        """They stay on the list for the next mount."""
        for attachment in list(self.attached.values()):
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_AT_STOP_S):
                    await attachment.finish()
        while self.attached:
            await self.attached.popitem()[1].close()
        for medium in self._media.values():
            medium.close()

    async def _recheck(self, path: Path) -> None:
        if attachment := self.attached.get(path):
            await attachment.recheck()
        await self._drop_lost()

    async def _open(self, path: Path) -> None:
        async with self._turn_on(path) as medium:
            if path in self.attached:
                return
            if len({*self.attached, *self.missing, path}) > _MOST_DEVICES:
                raise Invalid(f"a mount takes {_MOST_DEVICES} devices; detach one first")
            attached_ids = {other.label.id for other in self.attached.values()}
            attachment = await Attachment.open(self._parts, medium, self.pool, attached_ids)
            attachment.io.changed.listen(self._changed.fire)
            self.attached[path] = attachment
            self.missing.pop(path, None)
        self._forget_old_indexes()

    async def _watch(self) -> NoReturn:
        while True:
            await self._drop_lost()
            for path in list(self.missing):
                await self._look_for(path)
            self._has_looked = True
            count = len(self.missing)
            self._changed.fire()
            await self._changed.until(
                lambda: self._lost() or len(self.missing) > count,  # noqa: B023 - used at once
                _LOOK_AGAIN_S if count else None,
            )

    async def _look_for(self, path: Path) -> None:
        if path in self.missing and not (path in self._media and self._media[path].is_working(writes=False)):
            try:
                await self._open(path)
            except OSError as error:
                if path in self.missing:
                    self.missing[path] = "it is not there" if error.errno == errno.ENOENT else describe(error)

    def _lost(self) -> list[Path]:
        return [path for path, one in self.attached.items() if one.io.loss and path not in self._busy]

    async def _drop_lost(self) -> None:
        while lost := self._lost():
            async with self._turn_on(lost[0]):
                attachment = self.attached.pop(lost[0])
                self.missing[lost[0]] = attachment.io.loss or ""
                log.warning("a device has gone", device=str(lost[0]), cause=attachment.io.loss)
                await attachment.close()

    @contextlib.asynccontextmanager
    async def _turn_on(self, path: Path) -> AsyncIterator[Medium]:
        if not await self._changed.until(lambda: path not in self._busy, 2 * WRITE_TIMEOUT_S):
            raise Refused(f"{path} is being attached or detached; try again", errno.EBUSY)
        self._busy.add(path)
        if path not in self._media:
            self._media[path] = self._parts.env.medium_at(path)
        try:
            yield self._media[path]
        finally:
            self._busy.remove(path)
            if path not in self.attached and path not in self.missing:
                self._media.pop(path).close()
            self._changed.fire()

    def _save(self) -> None:
        self._parts.state.save_devices(sorted(map(str, {*self.attached, *self.missing})))

    def _forget_old_indexes(self) -> None:
        in_use = {f"device-{attachment.label.id:016x}" for attachment in self.attached.values()}
        cache = self._parts.state.path / "cache"
        with contextlib.suppress(OSError):  # they only take space, and the next attach tries again
            idle = [cache / name for name in files.names_in(cache) if name.startswith("device-") and name not in in_use]
            for path in sorted(idle, key=lambda path: -path.stat().st_mtime)[_INDEXES_KEPT:]:
                files.remove_tree(path)
