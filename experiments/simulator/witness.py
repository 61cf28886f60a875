"""A user's calls that read, make or lose a version. Each tells the oracle what was seen, promised or given up."""

import contextlib
import errno
import os
import random
from collections.abc import Container, Iterator

from roamfs.actors.client import Attributes, Handle
from roamfs.experiments.simulator.oracle import COMMON_SIZES, Oracle, Version
from roamfs.experiments.world import Laptop
from roamfs.storage.tree.model import Place


class Witness:
    def __init__(self, laptop: Laptop, oracle: Oracle, rng: random.Random) -> None:
        self._laptop = laptop
        self._oracle = oracle
        self._rng = rng
        self._unsynced: list[Version] = []
        self.unconfirmed: list[Version] = []

    def note_rollback(self, in_the_copy: Container[Version]) -> None:
        for version in self.unconfirmed:
            version.is_promised &= version in in_the_copy
        self.unconfirmed = [version for version in self.unconfirmed if version in in_the_copy]

    def note_power_loss(self) -> None:
        for version in self._unsynced:
            version.is_promised = False
        self._unsynced = []

    async def sync(self, *, holds_files: bool) -> None:
        await self._laptop.client.sync(self._rng.choice([None, 5]))
        if not holds_files and not self._laptop.is_dead:
            for version in self.unconfirmed:
                version.is_confirmed |= version.is_promised
            self._unsynced = []
            self.unconfirmed = []

    async def look(self, place: Place) -> Attributes:
        found = await self._laptop.client.tree.lookup(*place)
        if found is None:
            raise OSError(errno.ENOENT, "no such name")
        return found

    async def read(self, found: Attributes) -> int:
        async with await self._laptop.client.tree.open(found.node) as handle:
            data = await handle.read(0, 1 << 30)
        self._oracle.check_read(data)
        return len(data)

    async def write_whole(self, place: Place) -> int:
        tree = self._laptop.client.tree
        oracle = self._oracle
        common = self._rng.random() < 0.1
        version = oracle.of_size(self._rng.choice(COMMON_SIZES)) if common else oracle.new_version(self._size())
        found = await tree.lookup(*place)
        with self.losing(found, version, whole_file=True):
            handle = await (tree.open(found.node, os.O_WRONLY | os.O_TRUNC) if found else tree.create(*place))
        async with handle:
            await handle.write(0, version.data)
            await self._finish(handle, version)
        return len(version.data)

    async def patch(self, handle: Handle) -> int:
        """Enough small patches fold the manifest into a page."""
        base = self._oracle.of_size(handle.attributes().size)
        count = min(self._rng.choice([0, 0, 1, 12]), len(base.data) // 4)
        patches = [(at, at + 1) for at in self._rng.sample(range(len(base.data)), count)]
        version = self._oracle.new_version(len(base.data) + self._size() // 4, base.data, patches)
        if patches:
            await handle.read(0, len(base.data))  # so that no write can fail halfway, for want of a page
        version.base = base
        base.heirs.append(version)
        for start, end in version.written:
            await handle.write(start, version.data[start:end])
        await self._finish(handle, version)
        return len(version.data)

    async def rename(self, source: Place, target: Place) -> object:
        tree = self._laptop.client.tree
        await self._await_own_knowledge(source)
        await self._await_own_knowledge(target)
        await tree.lookup(*source)  # after these, looking takes no time, so nothing can change unseen
        await tree.lookup(*target)
        moved = await self.look(source)
        displaced = await tree.lookup(*target)
        is_same = displaced and displaced.node == moved.node
        heir = self._oracle.of_size(tree.arrived_size(moved)) if moved.is_file else None
        while heir and heir.base and not heir.is_promised:  # a patch that was never saved may leave the file as it was
            heir = heir.base
        with self.losing(None if is_same else displaced, heir):
            await tree.rename(source, target)
        return source, target, moved.size, displaced and displaced.size

    async def remove(self, place: Place) -> object:
        await self._await_own_knowledge(place)
        found = await self.look(place)
        with self.losing(found, None):
            await self._laptop.client.tree.remove(*place, is_directory=found.is_dir)
        return place, found.size

    @contextlib.contextmanager
    def losing(self, found: Attributes | None, heir: Version | None, *, whole_file: bool = False) -> Iterator[None]:
        """Counts before the call, since a crash may come in the middle of it, and not at all if it is refused."""
        is_lost = found and found.is_file and (whole_file or found.nlink == 1)
        heirs = self._oracle.of_size(self._laptop.client.tree.arrived_size(found)).heirs if found and is_lost else []
        heirs.append(heir)
        try:
            yield
        except OSError:
            heirs.remove(heir)
            raise

    async def _await_own_knowledge(self, place: Place) -> None:
        """Offline, a device may answer a look, while a change waits for the server and meets what is there by then.

        This rename waits in the same way, and is then refused.
        """
        client = self._laptop.client
        if client.status().phase == "disconnected":
            try:
                await client.tree.rename(place, place, replace=False)
            except OSError as error:
                if error.errno not in (errno.EEXIST, errno.ENOENT):
                    raise

    def _size(self) -> int:
        return self._rng.randrange(3, self._rng.choice([*8 * [300], *3 * [6000], 150_000]))

    async def _finish(self, handle: Handle, version: Version) -> None:
        """`flush` is what `close` comes to in a mount, before the kernel lets go of the file."""
        with_fsync = self._rng.random() < 0.25
        await (handle.fsync() if with_fsync else handle.flush())
        if handle.file.unlinked:
            version.heirs.append(None)  # the user removed the file, and went on writing
        if not self._laptop.is_dead:
            self._unsynced = [] if with_fsync else [*self._unsynced, *[version] * (not version.is_promised)]
            self.unconfirmed.append(version)
            version.is_promised = True
