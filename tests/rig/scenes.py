"""Two laptops that each do one thing apart, to a directory that both know, and what comes of it."""

import re
import stat

from roamfs.actors.client.files.paths import find, names_of


class Desk:
    """A laptop, with paths that start in one directory. What it writes says who wrote it."""

    def __init__(self, laptop, top):
        self.laptop, self.top, self.me = laptop, top, laptop.name

    async def place(self, path):
        *parents, name = names_of(f"{self.top}/{path}")
        return (await find(self.laptop.tree, parents)).node, name

    async def node(self, path):
        return (await self.laptop.stat(f"{self.top}/{path}")).node

    async def write(self, path, text=None):
        await self.laptop.write_file(f"{self.top}/{path}", (text or self.me).encode())

    async def mkdir(self, path):
        await self.laptop.tree.make(*await self.place(path), stat.S_IFDIR | 0o755)

    async def symlink(self, path, target):
        await self.laptop.tree.make(*await self.place(path), stat.S_IFLNK | 0o777, target=target.encode())

    async def mv(self, source, target):
        await self.laptop.tree.rename(await self.place(source), await self.place(target))

    async def swap(self, one, other):
        await self.laptop.tree.exchange(await self.place(one), await self.place(other))

    async def ln(self, source, target):
        await self.laptop.tree.link(await self.node(source), *await self.place(target))

    async def chmod(self, path, mode):
        await self.laptop.tree.set_attributes(await self.node(path), mode=int(mode, 8))

    async def rm(self, path):
        found = await self.laptop.stat(f"{self.top}/{path}")
        for name in await self.laptop.tree.list(found.node) if found.is_dir else ():
            await self.rm(f"{path}/{name.decode()}")
        await self.laptop.tree.remove(*await self.place(path), is_directory=found.is_dir)

    async def save(self, path, text=None):
        await self.write(f"{path}.tmp", text)
        await self.mv(f"{path}.tmp", path)

    async def emacs(self, path, text=None):
        await self.mv(path, f"{path}~")
        await self.write(path, text)

    async def vim(self, path, text=None):
        await self.emacs(path, text)
        await self.rm(f"{path}~")

    async def word(self, path, text=None):
        await self.write("new.tmp", text)
        await self.mv(path, "old.tmp")
        await self.mv("new.tmp", path)
        await self.rm("old.tmp")

    async def run(self, script):
        """Such as `mkdir x; write x/f`. ME stands for the laptop's name."""
        for command in filter(str.strip, script.replace("ME", self.me).split(";")):
            verb, *words = command.split()
            await getattr(self, verb)(*words)

    async def seen(self, before):
        """What differs from `before`, then the conflicts. A copy shows as `f@bob`, and what has gone as `-f`."""
        now = await self.contents()
        changes = [f"-{path}" for path in before if path not in now]
        changes += [f"{path}{text}" for path, text in now.items() if before.get(path) != text]
        prefix = f"{self.top}/".lstrip("/").encode()
        listed = [c for c in self.laptop.conflicts() if c.path.startswith(prefix)]
        kinds = [f"{c.kind}:{_short(c.path.removeprefix(prefix).decode())}" for c in listed]
        return " ".join([*changes, *(["|"] if kinds else []), *kinds])

    async def contents(self, path=""):
        found, tree = {}, self.laptop.tree
        for name in await tree.list(await self.node(path)):
            child = f"{path}{name.decode()}"
            attributes = await self.laptop.stat(f"{self.top}/{child}")
            if attributes.is_dir:
                found |= {f"{_short(child)}/": ""} | await self.contents(f"{child}/")
            elif attributes.is_file:
                mode = "" if attributes.mode & 0o777 == 0o644 else f",{attributes.mode & 0o777:o}"
                found[_short(child)] = f"={(await self.laptop.read_file(f'{self.top}/{child}')).decode()}{mode}"
            else:
                found[_short(child)] = f"->{(await tree.readlink(attributes.node)).decode()}"
        return found


def _short(path):
    return re.sub(r"\.conflict-(\w+)-\d{8}-\d{6}", r"@\1", path)


async def play(world, scenes, setting="mkdir d; write d/f old; write d/g other; mkdir e; mkdir e/x; mkdir e/y"):
    """Each scene is what ann does, who reconnects first, and what bob does. Both must see the same."""
    ann, bob = await world.laptop("ann"), await world.laptop("bob")
    desks = [(Desk(ann, f"s{number}"), Desk(bob, f"s{number}")) for number in range(len(scenes))]
    for first, _ in desks:
        await ann.mkdir(first.top.encode())
        await first.run(setting)
    await world.settle()
    before = [await second.contents() for _, second in desks]
    for laptop in (ann, bob):
        await laptop.stop()
        laptop.link.cut()
        await laptop.start()
    for pair, scene in zip(desks, scenes, strict=True):
        for desk, script in zip(pair, scene, strict=True):
            await desk.run(script)
    for laptop in (ann, bob):
        laptop.link.mend()
        await laptop.sync(3600)
    await world.settle()
    results = [[await desk.seen(was) for desk in pair] for pair, was in zip(desks, before, strict=True)]
    assert [first for first, _ in results] == [second for _, second in results]
    return [first for first, _ in results]
