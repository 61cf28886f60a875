"""The simulated world, with short ways of saying what tests often say."""

import random
import stat

from roamfs.actors.client import ROOT, Options
from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.placement.commands import AdoptVolume
from roamfs.actors.server.shard import volume_transfer
from roamfs.experiments import world
from roamfs.experiments.disks import SimulatedDisk
from roamfs.experiments.links import Link
from roamfs.storage.maintenance.snapshot import restore
from roamfs.storage.volume.data_folder import DataFolder


class Laptop(world.Laptop):
    def __getattr__(self, name):
        return getattr(self.__dict__["client"], name)

    async def open(self, path, flags=0):
        return await self.tree.open((await self.stat(path)).node, flags)

    async def mkdir(self, name, parent=ROOT):
        return (await self.tree.make(parent, name, stat.S_IFDIR | 0o755)).node

    async def contents(self, directory=ROOT, prefix=b""):
        found = {}
        for name in await self.tree.list(directory):
            attributes = await self.tree.lookup(directory, name)
            if stat.S_ISDIR(attributes.mode):
                found |= {prefix + name: None} | await self.contents(attributes.node, prefix + name + b"/")
            else:
                found[prefix + name] = await self.read_file(prefix + name)
        return found


class World:
    def __init__(self, root):
        self.root, self.rng = root, random.Random(0)
        self.server, self.laptops, self.expect_clean = world.new_server(root, self.rng), [], True
        self.network, self.clock = self.server.link.network, self.server.clock

    async def laptop(self, name, *, options=None, invite=None, is_new=True, **shape):
        laptop = Laptop(self.root / name, Link(self.network, **shape), self.rng)
        laptop.world = self
        laptop.options = Options(name=name, **options or {})
        await laptop.start((invite or self.server.invite()) if is_new else None)
        self.laptops.append(laptop)
        return laptop

    async def back_up(self, name="main", disk=None):
        """Returns how much was copied."""
        identity, copied = read_identity(DataFolder(self.server.folder)), []
        folder = self.root / "backup" / name
        self.copied = await volume_transfer.pull(
            Link(self.network),
            world.ADDRESS,
            identity,
            name,
            folder,
            disk or SimulatedDisk(),
            copied.append,
            is_backup=True,
        )
        return sum(copied)

    async def recover(self, name="main"):
        data, disk, copy = DataFolder(self.server.folder), self.server.disk, self.rng.getrandbits(40)
        restore(disk, self.root / "backup" / name, data.incoming(name), copy, self.clock.now_ns(), lambda _: None)
        data.mark_complete(disk, name, copy)
        await self.server.ask(AdoptVolume(name, copy, None, frozenset()))

    async def settle(self):
        for laptop in (*self.laptops, *self.laptops):
            await laptop.sync(3600)

    async def __aenter__(self):
        await self.server.start()
        return self

    async def __aexit__(self, failure, *_):
        for machine in (*self.laptops, self.server):
            await machine.stop()
        if self.expect_clean and not failure:
            assert self.server.problems() == []
