"""Portable devices in a run: added, attached, pinned to, detached, pulled out and damaged, at random."""

import contextlib
import errno
import random
from pathlib import Path

from roamfs.experiments.media import Hardware
from roamfs.experiments.world import Laptop
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.limits import MIB


class Sticks:
    def __init__(self, root: Path, rng: random.Random) -> None:
        self.odds = rng.choice([0, 0.15, 0.4])
        self._rng = rng
        self._hardware = {root / f"stick{n}": Hardware(load_profile(p)) for n, p in enumerate(["flash", "disk"])}
        self._holders: dict[Path, Laptop] = {}

    async def handle(self, laptop: Laptop) -> str:
        rng = self._rng
        path = self._rng.choice(list(self._hardware))
        actions = ["pin", "pin", "detach", "detach", "flush", "pull", "damage"]
        action = rng.choice(actions) if path in laptop.plugged else "attach"
        try:
            await self._do(action, laptop, path)
        except OSError as error:  # what matters is what it does to everything else
            return f"device-{action} {errno.errorcode[error.errno or errno.EIO]}"
        return f"device-{action} {path.name}"

    async def put_away(self, laptop: Laptop) -> None:
        for device in laptop.client.devices.list():
            with contextlib.suppress(OSError):
                await laptop.client.devices.detach(device.name, quick=True)

    async def _do(self, action: str, laptop: Laptop, path: Path) -> None:
        rng = self._rng
        devices = laptop.client.devices
        hardware = self._hardware[path]
        if action == "attach":
            if holder := self._holders.get(path):
                holder.plugged.pop(path, None)
            self._holders[path] = laptop
            laptop.plugged[path] = hardware
            path.mkdir(exist_ok=True)
            if any(path.glob("*/label")):
                await devices.attach(path)
            else:
                size = rng.choice([1, 50]) * MIB
                delay_s = rng.choice([0, 1, 30])
                kind = hardware.profile.name
                await devices.add(path, size_bytes=size, profile=kind, max_delay_s=delay_s, encrypt=rng.random() < 0.3)
        elif action == "pin":
            await laptop.client.pin(rng.choice(["", "", "d"]), wait=rng.random() < 0.5, device=path)
        elif action == "detach":
            await devices.detach(path, quick=rng.random() < 0.3)
            laptop.plugged.pop(path, None)
        elif action == "flush":
            await devices.flush(path)
        elif action == "pull":
            hardware.pull_after = rng.choice([0, 1, 3, 8])
        elif files := sorted(file for file in path.glob("*/*") if file.name != "label" and file.stat().st_size):
            file = rng.choice(files)
            data = bytearray(file.read_bytes())
            data[rng.randrange(len(data))] ^= 0xFF
            file.write_bytes(data)
