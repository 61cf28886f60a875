"""Devices over real folders that take the time their profile says, and can be pulled out, hang or fill up."""

import asyncio
import errno
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.actors.runtime.power_supply import PowerSupply, Supply
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.devices.medium import Medium
from roamfs.storage.devices.profiles import Profile
from roamfs.storage.io.disk import Result


class FixedSupply(PowerSupply):
    def __init__(self) -> None:
        self.supply = Supply()

    def now(self) -> Supply:
        return self.supply

    def is_suspended(self, block_device: str) -> bool | None:
        return None


@dataclass
class Hardware:
    """Any field may be changed while it is in use."""

    profile: Profile
    capacity_bytes: int = 1 << 30
    is_read_only: bool = False
    pull_after: int | None = None  # so many more steps, the last of them torn
    is_hung: bool = False
    read_bytes: int = 0
    power: CostModel = field(init=False)  # the truth, which a laptop can only model
    unhung: Signal = field(default_factory=Signal)

    def __post_init__(self) -> None:
        self.power = CostModel(self.profile, lambda: asyncio.get_running_loop().time())


class Socketed(Protocol):
    plugged: dict[Path, Hardware]
    is_dead: bool


class SimulatedMedium(Medium):
    def __init__(self, machine: Socketed, path: Path) -> None:
        super().__init__(path)
        self._machine = machine
        self._moved_bytes = 0
        self._running = {False: 0, True: 0}
        self._arm = asyncio.Lock()

    def is_working(self, *, writes: bool) -> bool:
        hardware = self._machine.plugged.get(self.path)
        return bool(self._running[writes] or (hardware and hardware.is_hung))

    async def run(self, work: Callable[[], Result], *, writes: bool) -> Result:
        hardware = self._machine.plugged.get(self.path)
        if hardware is None:
            return work()
        self._running[writes] += 1
        try:
            await hardware.unhung.until(lambda: not hardware.is_hung)
            async with self._arm:
                wake_s = hardware.profile.wake_s * hardware.power.is_asleep
                self._moved_bytes = 0
                result = work()
                if self._moved_bytes:
                    with hardware.power.busy(writes=writes):
                        profile = hardware.profile
                        await asyncio.sleep(wake_s + profile.first_read_s + self._moved_bytes / profile.bytes_per_s)
                return result
        finally:
            self._running[writes] -= 1

    def create(self) -> None:
        self._step(writes=True)
        super().create()

    def listing(self) -> dict[str, int]:
        self._step()
        return super().listing()

    def size_of(self, name: str) -> int | None:
        self._step()
        return super().size_of(name)

    def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        hardware = self._step()
        found = super().read(name, ranges)
        if name != "label":  # which the kernel would have cached
            self._moved_bytes += sum(map(len, found))
            hardware.read_bytes += sum(map(len, found))
        return found

    def write(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        hardware = self._step(writes=True)
        if len(data) > self.free_bytes():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        is_torn = hardware.pull_after == 0
        with (self.folder / name).open("xb" if is_new else "wb") as file:
            file.write(data[: len(data) // 2] if is_torn else data)
        self._moved_bytes += len(data)
        if is_torn:
            self._step()

    def rename(self, name: str, new_name: str) -> None:
        self._step(writes=True)
        super().rename(name, new_name)

    def remove(self, name: str) -> None:
        self._step(writes=True)
        super().remove(name)

    def sync(self) -> None:
        self._step(writes=True)

    def free_bytes(self) -> int:
        used_bytes = sum(path.stat().st_size for path in self.folder.glob("*"))
        return max(self._plugged().capacity_bytes - used_bytes, 0)

    def touch(self, name: str) -> None:
        self._step()
        self._moved_bytes += 1

    def _plugged(self) -> Hardware:
        if self._machine.is_dead or self.path not in self._machine.plugged:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        return self._machine.plugged[self.path]

    def _step(self, *, writes: bool = False) -> Hardware:
        hardware = self._plugged()
        if hardware.pull_after is not None:
            if not hardware.pull_after:
                hardware.pull_after = None
                del self._machine.plugged[self.path]
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            hardware.pull_after -= 1
        if writes and hardware.is_read_only:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return hardware
