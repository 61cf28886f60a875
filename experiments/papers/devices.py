"""Simulated devices that already hold some of a stage's files, as BlueFS's experiments need."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from roamfs.experiments import world
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.media import Hardware
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.limits import MIB

_FLUSH_BYTES = 8 * MIB


@dataclass(frozen=True)
class Device:
    folder: Path
    hardware: Hardware

    @classmethod
    async def holding(
        cls,
        stage: Stage,
        folder: Path,
        profile: str,
        paths: Sequence[bytes],
        max_delay_s: float = 30,
        size_bytes: int | None = None,
    ) -> "Device":
        device = cls(folder, Hardware(load_profile(profile), capacity_bytes=1 << 32))
        folder.mkdir()
        async with stage.laptop("copier", settings={"prefetch": False}) as laptop:
            laptop.plugged[folder] = device.hardware
            await laptop.client.devices.add(folder, size_bytes=size_bytes, profile=profile, max_delay_s=max_delay_s)
            queued_bytes = 0
            for path in paths:
                queued_bytes += len(await laptop.client.read_file(path))
                if queued_bytes > _FLUSH_BYTES:  # a read does not wait for a full queue
                    queued_bytes = 0
                    await laptop.client.devices.flush()
            await laptop.client.devices.detach(folder)
        return device

    async def plug_into(self, laptop: world.Laptop) -> None:
        laptop.plugged[self.folder] = self.hardware
        await laptop.client.devices.attach(self.folder)
