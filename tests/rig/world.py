"""The simulated world, with short ways of saying what tests often say."""

import random
import stat

from roamfs.actors.client import ROOT, Options
from roamfs.actors.server.backup.backup import Backup
from roamfs.actors.server.backup.progress import ProgressListener
from roamfs.actors.server.backup.recovery import Recovery
from roamfs.actors.server.placement.commands import Survey
from roamfs.experiments import world
from roamfs.experiments.disks import SimulatedDisk
from roamfs.experiments.links import Link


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


class _Sizes(ProgressListener):
    def __init__(self):
        self.copied_bytes = {}

    def backed_up(self, name, size_bytes, copied):
        self.copied_bytes[name] = size_bytes


class World:
    def __init__(self, root):
        self.root = root
        self.rng = random.Random(0)
        self.server = world.new_server(root, self.rng)
        self.laptops = []
        self.expect_clean = True
        self.network = self.server.link.network
        self.clock = self.server.clock

    async def laptop(self, name, *, options=None, invite=None, is_new=True, **shape):
        laptop = Laptop(self.root / name, Link(self.network, **shape), self.rng)
        laptop.world = self
        laptop.options = Options(name=name, **options or {})
        await laptop.start((invite or self.server.invite()) if is_new else None)
        self.laptops.append(laptop)
        return laptop

    async def back_up(self, disk=None, *, is_fresh=True):
        """Into `backup` under the root. Returns how much of the volume main was copied.

        Unless `is_fresh`, the shards are not asked how their volumes are, and so notice no new damage first.
        """
        overview = await self.server.ask(Survey(is_fresh=is_fresh))
        sizes = _Sizes()
        job = Backup(self.server.folder, self.root / "backup", Link(self.network), disk or SimulatedDisk(), sizes)
        with job.claimed():
            result = await job.run(overview)
        for error in result.failed.values():
            raise error
        self.copied = result.copied["main"]
        return sizes.copied_bytes["main"]

    async def recover(self):
        with Recovery.open(self.root / "backup", self.server.folder, self.server.env, ProgressListener()) as recovery:
            recovery.expect_possible(["main"])
            await recovery.replace_volume(self.server, "main")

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
