"""The calls that git makes in its directory, for the simulated world. A commit is one hex digit."""

import re

from rig.scenes import Desk


class GitDesk(Desk):
    async def init(self):
        await self.laptop.mkdir(self.top.encode())
        await self.run("mkdir objects; mkdir refs; mkdir refs/heads; attach main; set main 0")

    async def replace(self, path, text):
        await self.write(f"{path}.lock", text)
        await self.mv(f"{path}.lock", path)

    async def set(self, branch, commit):
        await self.replace(f"refs/heads/{branch}", f"{commit * 40}\n")

    async def attach(self, branch):
        await self.replace("HEAD", f"ref: refs/heads/{branch}\n")

    async def detach(self, commit):
        await self.replace("HEAD", f"{commit * 40}\n")

    async def add(self, name, text=None):
        await self.write("objects/tmp_obj", text)
        await self.run(f"ln objects/tmp_obj objects/{name}; rm objects/tmp_obj")

    async def pack(self):
        loose = await self._loose()
        await self.write("packed-refs.lock")
        await self._write_packed(await self.branches())
        await self.rm("packed-refs.lock")
        for branch in loose:
            await self.run(f"write refs/heads/{branch}.lock; rm refs/heads/{branch}; rm refs/heads/{branch}.lock")

    async def delete(self, branch):
        await self.run(f"write refs/heads/{branch}.lock; write packed-refs.lock")
        packed = await self._packed()
        if packed.pop(branch, None):
            await self._write_packed(packed)
        if branch in await self._loose():
            await self.rm(f"refs/heads/{branch}")
        await self.run(f"rm packed-refs.lock; rm refs/heads/{branch}.lock")

    async def branches(self):
        return await self._packed() | await self._loose()

    async def shown(self):
        """Such as `main=1 main@bob=2 | refs/heads/main`: the branches, then the conflicts."""
        words = [f"{branch}={commit}" for branch, commit in sorted((await self.branches()).items())]
        prefix = f"{self.top}/".encode()
        paths = [c.path.removeprefix(prefix).decode() for c in self.laptop.conflicts() if c.path.startswith(prefix)]
        return re.sub(r"\.conflict-(\w+)-\d{8}-\d{6}", r"@\1", " ".join([*words, *["|"] * bool(paths), *paths]))

    async def names(self, path):
        return [name.decode() for name in await self.laptop.tree.list(await self.node(path))]

    async def read(self, path):
        return (await self.laptop.read_file(f"{self.top}/{path}")).decode()

    async def _loose(self):
        names = [name for name in await self.names("refs/heads") if not name.endswith(".lock")]
        return {name: (await self.read(f"refs/heads/{name}"))[0] for name in names}

    async def _packed(self):
        lines = (await self.read("packed-refs")).splitlines() if "packed-refs" in await self.names("") else []
        return {line.split("refs/heads/")[1]: line[0] for line in lines[1:]}

    async def _write_packed(self, branches):
        lines = [f"{commit * 40} refs/heads/{branch}\n" for branch, commit in sorted(branches.items())]
        await self.write("packed-refs.new", "".join(["# pack-refs with: sorted\n", *lines]))
        await self.mv("packed-refs.new", "packed-refs")
