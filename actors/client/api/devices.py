"""`client.devices`: what a user can do with extra devices."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct

from roamfs.actors.client.api.path_status import PathInspector
from roamfs.actors.client.api.sync import Synchroniser
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.io_threads import TIMEOUT_S
from roamfs.actors.client.files.paths import PathLike
from roamfs.actors.client.media.attachment import Attachment
from roamfs.actors.client.media.registry import DeviceRegistry
from roamfs.actors.client.media.status import DeviceStatus, device_stats
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.pins.pins import PinStatus
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.devices.format import PINS
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.errors import Invalid, RoamfsError, Unreachable, describe

_NO_ANSWER = "the server did not answer"


class Detached(Struct, frozen=True, kw_only=True):
    pins_complete: bool  # as far as the server could say
    unsent_ops: int  # changes of this laptop that it does not carry
    problem: str | None = None  # why the pins are not complete


class Devices:
    def __init__(
        self,
        devices: DeviceRegistry,
        link: LinkState,
        feed: ChangeFeed,
        reader: ChunkReader,
        change_log: ChangeLog,
        synchroniser: Synchroniser,
        inspector: PathInspector,
    ) -> None:
        self._devices = devices
        self._link = link
        self._feed = feed
        self._reader = reader
        self._change_log = change_log
        self._synchroniser = synchroniser
        self._inspector = inspector

    def list(self) -> list[DeviceStatus]:
        return device_stats(self._reader, self._link, self._devices)[2:]

    async def add(
        self,
        folder: PathLike,
        *,
        size_bytes: int | None = None,
        profile: str = "flash",
        max_delay_s: float = 30,
        encrypt: bool = False,
    ) -> None:
        """Make a folder a device of this volume, and attach it. It takes half the free space unless told."""
        if not (math.isfinite(max_delay_s) and 0 <= max_delay_s <= 86_400):
            raise Invalid("the delay is out of range; give 0 to 86400 seconds")
        await self._devices.add(_path(folder), size_bytes, load_profile(profile), float(max_delay_s), encrypt)

    async def attach(self, folder: PathLike) -> None:
        await self._devices.attach(_path(folder))

    async def detach(self, folder: PathLike, *, quick: bool = False) -> Detached:
        """First, unless `quick`, sync and bring what is pinned to it up to date."""
        if not quick:
            await self._devices.refresh(_path(folder))
        attachment = self._devices.attached.get(_path(folder))
        is_complete = False
        problem = None
        if attachment and not attachment.io.loss:
            problem = _NO_ANSWER if quick else await self._update_pins(attachment)
            pins = attachment.pins.listing()
            if not all(pin.complete for pin in pins):
                problem = attachment.problem or str(attachment.pins.problem or problem or _NO_ANSWER)
            elif not pins:
                problem = attachment.damage.get(PINS)
            is_complete = problem is None
        await self._devices.detach(_path(folder))
        if is_complete and attachment and attachment.names_problem:  # the names are written last
            is_complete = False
            problem = attachment.names_problem
        return Detached(
            pins_complete=is_complete, unsent_ops=len(self._change_log.backlog), problem=None if quick else problem
        )

    async def flush(self, folder: PathLike | None = None) -> None:
        """Write out what is queued, for one device or all."""
        for path in list(self._devices.attached) if folder is None else [_path(folder)]:
            await self._devices.refresh(path)
            attachment = self._devices.get(path)
            attachment.io.dropped_write = None
            try:
                await attachment.flush()
                if attachment.io.dropped_write:
                    raise attachment.io.dropped_write
            except OSError as error:
                raise RoamfsError(f"{path}: {describe(error)}", error.errno) from None
            if problem := attachment.problem:
                raise RoamfsError(f"{path}: {problem}")

    async def pin(self, folder: PathLike, names: Sequence[bytes], *, wait: bool) -> PinStatus:
        attachment = await self._for_pins(folder)
        status = await attachment.pins.add(names, wait=False)
        await attachment.save_pins()
        if not wait:
            return status
        # A device carries only the server's names, so no other laptop could find what is unsent.
        if self._change_log.backlog and not (await self._inspector.status(names)).on_server:
            try:
                await self._synchroniser.sync()
            except OSError as error:
                message = f"it is pinned, but unsent changes do not travel on a device, and {describe(error)}"
                raise RoamfsError(message, error.errno) from None
        status = await attachment.pins.add(names, wait=True)
        await attachment.flush()
        if attachment.names_problem:
            raise RoamfsError(f"{_path(folder)}: {attachment.names_problem}")
        return status

    async def unpin(self, folder: PathLike, names: Sequence[bytes]) -> None:
        attachment = await self._for_pins(folder)
        await attachment.pins.remove(names)
        await attachment.save_pins()

    def pins(self, folder: PathLike) -> "Sequence[PinStatus]":
        return self._devices.get(_path(folder)).pins.listing()

    async def _update_pins(self, attachment: Attachment) -> str | None:
        """Why they may be behind the server's, if they may."""
        if not self._link.connected:
            return _NO_ANSWER
        try:
            await self._synchroniser.sync()
        except OSError:
            try:  # changes that cannot be sent are counted apart, and do not keep the pins from catching up
                await self._feed.catch_up()
            except OSError as error:
                return describe(error)
        await attachment.await_validation(TIMEOUT_S)
        if not attachment.is_validated:
            return _NO_ANSWER
        await attachment.pins.settled()
        return None

    async def _for_pins(self, folder: PathLike) -> Attachment:
        await self._devices.refresh(_path(folder))
        attachment = self._devices.get(_path(folder))
        if attachment.io.is_read_only:
            raise Invalid(f"{_path(folder)} is read-only; mount it for writing, and attach it again")
        await attachment.await_validation(TIMEOUT_S)
        if not attachment.is_validated:
            raise Unreachable("a device's pins can be changed once the server has seen it; connect, and try again")
        return attachment


def _path(folder: PathLike) -> Path:
    return Path(os.fsdecode(folder)).absolute()
