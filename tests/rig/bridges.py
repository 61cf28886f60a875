"""A bridge on a real folder, beside a simulated server and laptop, in real time."""

import contextlib
import os
import stat

from rig.world import World
from roamfs.storage.bridge.folder import OWN_PREFIX

SETTLE_S = 0.02


def tree_of(folder):
    """Contents by path: None for a directory, and text for a symlink's target."""
    found = {}
    for parent, directories, files in os.walk(os.fsencode(folder)):
        directories[:] = [name for name in directories if not name.startswith(OWN_PREFIX)]
        for name in (name for name in directories + files if not name.startswith(OWN_PREFIX)):
            path = folder / os.fsdecode(parent) / os.fsdecode(name)
            is_link = path.is_symlink()
            content = str(path.readlink()) if is_link else path.read_bytes() if path.is_file() else None
            found[str(path.relative_to(folder))] = content
    return found


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


class Bridged:
    """The bridge runs only while a test asks it to, so what happens between two passes happens apart."""

    def __init__(self, root):
        self.world, self.folder = World(root), root / "folder"
        self.folder.mkdir()

    async def __aenter__(self):
        await self.world.__aenter__()
        self.ann = await self.world.laptop("ann")
        self.host = await self.world.laptop("lab", options={"caches_data": False, "prefetch": False})
        return self

    async def __aexit__(self, *failure):
        await self.world.__aexit__(*failure)

    @contextlib.asynccontextmanager
    async def running(self, poll_s=3600, settle_s=SETTLE_S, afresh=False):
        async with self.host.bridge(self.folder, poll_s, settle_s, afresh=afresh) as bridge:
            yield bridge

    async def once(self, *, confirm=False, afresh=False):
        await self.ann.sync()
        async with self.running(afresh=afresh) as bridge:
            status = await bridge.settle(confirm=confirm)
        await self.ann.sync()
        return status

    async def equal(self, **how):
        """After a pass, with nothing left over. Returns the tree."""
        status = await self.once(**how)
        assert (status.problem, status.waiting, status.skipped) == (None, [], [])
        tree = tree_of(self.folder)
        assert tree == await self.volume()
        assert not list(self.folder.rglob(".roamfs-bridge-*.*"))
        return tree

    async def volume(self, path=""):
        found, node = {}, (await self.ann.stat(path)).node
        for name in await self.ann.tree.list(node):
            entry, inner = await self.ann.tree.lookup(node, name), f"{path}/{os.fsdecode(name)}".lstrip("/")
            if entry.is_dir:
                found |= {inner: None} | await self.volume(inner)
            elif stat.S_ISLNK(entry.mode):
                found[inner] = os.fsdecode(await self.ann.tree.readlink(entry.node))
            else:
                found[inner] = await self.ann.read_file(inner)
        return found

    async def place(self, path):
        parent, _, name = path.rpartition("/")
        return (await self.ann.stat(parent)).node, os.fsencode(name)

    async def rename(self, source, target):
        await self.ann.tree.rename(await self.place(source), await self.place(target))

    async def remove(self, path):
        if (found := await self.ann.stat(path)).is_dir:
            for name in await self.ann.tree.list(found.node):
                await self.remove(f"{path}/{os.fsdecode(name)}")
        await self.ann.tree.remove(*await self.place(path), is_directory=found.is_dir)

    async def make(self, path, mode=stat.S_IFDIR | 0o755, target=b""):
        await self.ann.tree.make(*await self.place(path), mode, target=target)
