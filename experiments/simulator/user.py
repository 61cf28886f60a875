"""Someone at a laptop, doing what people and their programs do, to a few names that everybody uses."""

import asyncio
import errno
import os
import random
import stat
from collections.abc import Awaitable, Callable

from roamfs.actors.client import ROOT, Client, Handle
from roamfs.experiments.simulator.jobs import Jobs, LaptopJobs, is_of_jobs
from roamfs.experiments.simulator.oracle import Oracle, Violation
from roamfs.experiments.simulator.witness import Witness
from roamfs.experiments.world import Laptop
from roamfs.storage.tree import groups
from roamfs.storage.tree.model import Place

_FILE_NAMES = (b"a", b"b", b"c.txt")
_DIRECTORY_NAMES = (b"d", b"e")
_MOST_HELD = 2
_EXPECTED = "ENOENT EEXIST EISDIR ENOTDIR ENOTEMPTY EINVAL EPERM ESTALE EBUSY EHOSTUNREACH ETIMEDOUT"
Action = Callable[[], Awaitable[object]]


class User:
    def __init__(self, laptop: Laptop, oracle: Oracle, jobs: Jobs, rng: random.Random) -> None:
        self.laptop = laptop
        self.jobs = LaptopJobs(jobs, laptop, rng)
        self._oracle = oracle
        self._rng = rng
        self.witness = Witness(laptop, oracle, rng)
        self._held: list[Handle] = []
        usual: dict[Action, int] = {
            self.write: 8,
            self.patch: 4,
            self.save_by_rename: 4,
            self.save_with_backup: 3,
            self.read: 4,
            self.rename: 5,
            self.exchange: 1,
            self.link: 2,
            self.remove: 4,
            self.remove_tree: 2,
            self.mkdir: 4,
            self.symlink: 1,
            self.set_attributes: 2,
            self.hold: 2,
            self.write_held: 4,
            self.walk: 3,
            self.sync: 1,
            self.resolve: 2,
            self.restore: 1,
            self.pin: 1,
            self.evict: 1,
        }
        # Each user has habits, so that rare pairs of operations meet in some runs.
        self._weights = {action: weight * rng.choice([0, 1, 1, 3]) for action, weight in usual.items()}
        self._weights[self.write] += 1
        self._weights |= {
            self.jobs.locker.lock: jobs.lock_weight,
            self.jobs.locker.unlock: jobs.lock_weight // 3,
            self.jobs.logger.log: jobs.log_weight,
            self.jobs.watch: jobs.log_weight,
        }

    @property
    def _client(self) -> Client:
        return self.laptop.client

    async def act(self, action: Action | None = None) -> str:
        action = action or self._rng.choices(list(self._weights), list(self._weights.values()))[0]
        try:
            return f"{action.__name__} {await action()}"
        except OSError as error:
            name = errno.errorcode[error.errno or errno.EIO]
            may_give_eio = self._oracle.may_have_holes or self._oracle.may_fail
            if name in _EXPECTED.split() or self.laptop.is_dead or (name == "EIO" and may_give_eio):
                return f"{action.__name__} {name}"
            raise Violation(f"{action.__name__} on {self.laptop.name} failed with {name}: {error}") from error

    def note_death(self, *, power_loss: bool) -> None:
        self._held = []
        self.jobs.note_death(power_loss=power_loss)
        if power_loss:
            self.witness.note_power_loss()

    async def close_all(self) -> None:
        await self.jobs.close()
        while self._held:
            await self._held.pop().close()

    # Content.

    async def write(self) -> object:
        place = await self._place()
        return place, await self.witness.write_whole(place)

    async def patch(self) -> object:
        place = await self._place()
        async with await self._client.tree.open((await self.witness.look(place)).node, os.O_RDWR) as handle:
            return place, await self.witness.patch(handle)

    async def hold(self) -> object:
        place = await self._place()
        found = await self._client.tree.lookup(*place)
        tree = self._client.tree
        self._held.append(await (tree.open(found.node, os.O_RDWR) if found else tree.create(*place)))
        if len(self._held) > _MOST_HELD:
            await self._held.pop(0).close()
        return place

    async def write_held(self) -> object:
        if not self._held:
            return None
        handle = self._rng.choice(self._held)
        size = await self.witness.patch(handle)
        if self._rng.random() < 0.4 and handle in self._held:  # a crash meanwhile has emptied the list
            self._held.remove(handle)
            await handle.close()
        return handle.attributes().node, size

    async def save_by_rename(self) -> object:
        place = await self._place()
        temporary = place[0], self._rng.choice([b"tmp", b"tmp-" + self.laptop.name.encode()])
        size = await self.witness.write_whole(temporary)
        await self._pause()
        return size, await self.witness.rename(temporary, place)

    async def save_with_backup(self) -> object:
        place = await self._place()
        backup = place[0], self._rng.choice([place[1] + b"~", b"aside"])
        await self.witness.rename(place, backup)
        await self._pause()
        size = await self.witness.write_whole(place)
        await self._pause()
        return place, size, backup[1], self._rng.random() < 0.8 and await self.witness.remove(backup)

    async def read(self) -> object:
        place = await self._place()
        return place, await self.witness.read(await self.witness.look(place))

    async def walk(self) -> object:
        directories = [ROOT]
        for directory in directories:
            for name in await self._names(directory):
                found = await self._client.tree.lookup(directory, name)
                if found and found.is_dir and found.node not in directories:
                    directories.append(found.node)
                elif found and found.is_file and found.size:
                    await self.witness.read(found)
        return len(directories)

    # Names.

    async def mkdir(self) -> object:
        place = await self._place(_DIRECTORY_NAMES)
        return place, (await self._client.tree.make(*place, stat.S_IFDIR | 0o755)).node

    async def symlink(self) -> object:
        return (await self._client.tree.make(*await self._place(), stat.S_IFLNK | 0o777, target=b"a")).node

    async def rename(self) -> object:
        names = self._rng.choice([_FILE_NAMES, _FILE_NAMES, _DIRECTORY_NAMES])
        return await self.witness.rename(await self._place(names), await self._place(names))

    async def exchange(self) -> object:
        places = await self._place(), await self._place()
        await self._client.tree.exchange(*places)
        return places

    async def link(self) -> object:
        source = await self._place()
        target = await self._place()
        await self._client.tree.link((await self.witness.look(source)).node, *target)
        return source, target

    async def remove(self) -> object:
        return await self.witness.remove(await self._place())

    async def remove_tree(self, place: Place | None = None) -> object:
        place = place or await self._place(_DIRECTORY_NAMES)
        found = await self.witness.look(place)
        if found.is_dir:
            for name in await self._client.tree.list(found.node):
                await self.remove_tree((found.node, name))
        return await self.witness.remove(place)

    async def set_attributes(self) -> object:
        node = (await self.witness.look(await self._place())).node
        if self._rng.random() < 0.5:
            await self._client.tree.set_attributes(node, mode=0o700 | self._rng.randrange(0o100))
        else:
            name = self._rng.choice([b"user.x", groups.ATTRIBUTE])
            await self._client.tree.set_xattr(node, name, b"g %d" % self._rng.randrange(1000))
        return node

    # The commands.

    async def sync(self) -> object:
        await self.witness.sync(holds_files=bool(self._held))
        return None

    async def resolve(self) -> object:
        conflicts = [conflict for conflict in self._client.conflicts() if not is_of_jobs(conflict.path)]
        if not conflicts:
            return None
        conflict = self._rng.choice(conflicts)
        keeps_late = self._rng.random() < 0.5
        if not conflict.copy or not conflict.conflict_row.wanted or self._rng.random() < 0.2:
            await self._client.resolve(conflict.copy or conflict.path, "both")
            return conflict.path
        await self._client.tree.lookup(*conflict.conflict_row.wanted)
        await self._client.tree.lookup(*conflict.conflict_row.place)
        loser = await self._client.tree.lookup(
            *(conflict.conflict_row.wanted if keeps_late else conflict.conflict_row.place)
        )
        if [other for other in self._client.conflicts() if other.copy == conflict.copy] == [conflict]:
            with self.witness.losing(loser, None):
                await self._client.resolve(
                    conflict.copy, "mine" if keeps_late == self._client.is_mine(conflict) else "theirs"
                )
        return conflict.copy, keeps_late

    async def restore(self) -> object:
        return await self._client.restore(self._path(), to=b"restored-" + self._rng.choice(_FILE_NAMES))

    async def pin(self) -> object:
        pins = self._client.pins()
        if pins and self._rng.random() < 0.3:
            await self._client.unpin(self._rng.choice(pins).path)
            return None
        return (await self._client.pin(self._rng.choice([b"", *_DIRECTORY_NAMES, self._path()]))).path

    async def evict(self) -> object:
        return (await self._client.evict(self._rng.choice([b"", self._path()]))).files_kept

    # The parts that those are made of.

    def _path(self) -> bytes:
        names = (*_FILE_NAMES, *_DIRECTORY_NAMES)
        return self._rng.choice([b"", b"", b"d/", b"e/"]) + self._rng.choice(names)

    async def _names(self, directory: int) -> list[bytes]:
        return [name for name in await self._client.tree.list(directory) if not is_of_jobs(name)]

    async def _pause(self) -> None:
        await asyncio.sleep(self._rng.choice([1e-6, 1e-6, 0.03, 0.5]))

    async def _place(self, names: tuple[bytes, ...] = _FILE_NAMES) -> Place:
        """Now and then a name of the other kind, or whatever is there, conflict copies included."""
        tree = self._client.tree
        directory = ROOT
        dice = self._rng.random()
        while self._rng.random() < 0.5:
            found = await tree.lookup(directory, self._rng.choice(_DIRECTORY_NAMES))
            directory = found.node if found and found.is_dir else directory
        if dice < 0.2:
            names = tuple(await self._names(directory)) or names
        return directory, self._rng.choice((*_FILE_NAMES, *_DIRECTORY_NAMES) if dice > 0.93 else names)
