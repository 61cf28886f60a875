"""Simulated devices, and the hands that move them."""

from roamfs.experiments.media import Hardware
from roamfs.storage.devices.profiles import load_profile


class Stick:
    def __init__(self, world, name="stick", profile="flash"):
        self.path, self.profile, self.holder = world.root / name, profile, None
        self.hardware = Hardware(load_profile(profile))
        self.path.mkdir()

    def plug(self, laptop):
        self.pull()
        self.holder, laptop.plugged[self.path] = laptop, self.hardware

    def pull(self):
        if self.holder:
            self.holder.plugged.pop(self.path, None)

    async def add(self, laptop, *pins, **how):
        self.plug(laptop)
        await laptop.devices.add(self.path, profile=self.profile, **how)
        for path in pins:
            await laptop.pin(path, device=self.path, wait=True)
        return self

    async def attach(self, laptop):
        self.plug(laptop)
        await laptop.devices.attach(self.path)

    async def carry_to(self, laptop):
        await self.holder.devices.detach(self.path)
        await self.attach(laptop)

    def stats(self):
        return next(one for one in self.holder.devices.list() if one.name == str(self.path))

    def files(self, pattern="*"):
        return sorted(self.path.glob(f"roamfs-device/{pattern}"))
