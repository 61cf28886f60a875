"""A server and laptops in this process, on simulated links and disks."""

import contextlib
import random
import shutil
import stat

from roamfs.actors.client import ROOT, Client, Options
from roamfs.actors.runtime.environment import Environment, LoopClock
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.server.identity import make_invite
from roamfs.actors.server.shard import start_shard
from roamfs.actors.wire.address import Address
from roamfs.experiments.disks import SimulatedDisk
from roamfs.experiments.links import Link, Network
from roamfs.storage import fsck
from roamfs.storage.data_folder import DataFolder
from roamfs.storage.disk import Disk
from roamfs.storage.volume import Volume

ADDRESS = Address("server", 7700)


class Machine:
    def __init__(self, world, name, **shape):
        self.world, self.name, self.folder = world, name, world.root / name
        self.link, self.disk = Link(world.network, **shape), SimulatedDisk()

    @property
    def env(self):
        return Environment(self.world.clock, self.disk, random.Random(self.world.chance.random()))

    async def crash(self, *, power_loss=False):
        """Keep the folder as it is at this instant, whatever stopping then does to it."""
        kept = self.folder.with_suffix(".crashed")
        shutil.copytree(self.folder, kept, ignore=shutil.ignore_patterns("*-lock"))
        if power_loss:
            self.disk.after_power_loss(self.folder, kept)
        self.link.reset()
        was_cut = self.link.is_cut
        self.link.cut()
        await self.stop()
        shutil.rmtree(self.folder)
        kept.rename(self.folder)
        self.disk = SimulatedDisk()
        if not was_cut:
            self.link.mend()


class Server(Machine):
    shard = None

    async def start(self):
        self.shard = await start_shard(LocalHost(), self.folder, ADDRESS, self.link, self.env)

    async def stop(self):
        if self.shard:
            await self.shard.stop()
        self.shard = None

    async def crash(self, *, power_loss=False):
        for laptop in self.world.laptops:
            laptop.link.reset()
        await super().crash(power_loss=power_loss)

    def invite(self, **kind):
        return make_invite(DataFolder(self.folder), "main", env=self.env, **kind).line()

    def records(self):
        """What the log holds. The server must be stopped."""
        with self._volume() as volume, volume.reading() as tables:
            return [entry.record for _, entry, _ in tables.log_after(1)]

    def problems(self):
        with self._volume() as volume:
            return fsck.check(volume).problems

    def _volume(self):
        return contextlib.closing(Volume(Disk(), self.folder / "volumes" / "main", readonly=True))


class Laptop(Machine):
    client = running = None
    options = Options()

    def __getattr__(self, name):
        return getattr(self.client, name)

    async def start(self, invite=None):
        running = contextlib.AsyncExitStack()
        starting = Client.start(self.folder, invite, self.options, transport=self.link, env=self.env)
        self.client, self.running = await running.enter_async_context(starting), running

    async def stop(self):
        if self.running:
            await self.running.aclose()
        self.running = None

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
        self.root, self.network, self.chance = root, Network(), random.Random(0)
        self.clock = LoopClock(1_800_000_000 * 10**9)
        self.server, self.laptops, self.expect_clean = Server(self, "server"), [], True

    async def laptop(self, name, *, options=None, invite=None, **shape):
        laptop = Laptop(self, name, **shape)
        laptop.options = Options(name=name, **options or {})
        await laptop.start(invite or self.server.invite())
        self.laptops.append(laptop)
        return laptop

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
