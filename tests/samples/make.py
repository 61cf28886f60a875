"""Stores a sample of each format, as this version writes it: `python tests/samples/make.py NAME`.

Run it when a format changes. Never replace a sample that a release has made. The keys in one protect nothing else.
"""

import asyncio
import os
import stat
import sys
import tarfile
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from rig.sticks import Stick
from rig.world import World
from roamfs.actors.client import ROOT
from roamfs.experiments.virtual_time import VirtualLoop

FOLDERS = "server", "ann", "plain", "encrypted"


async def share(world, ann, bob):
    docs = await ann.mkdir(b"docs")
    for name in ("docs/notes", "docs/plan", "docs/old name", "deleted", "doomed", b"caf\xe9\n"):
        await ann.write_file(name, b"first " * 100)
    async with await ann.tree.create(docs, b"paged") as paged:
        for number in range(20):
            await paged.write(number << 14, b"piece %02d" % number)
    await ann.tree.make(ROOT, b"symlink", stat.S_IFLNK | 0o777, target=b"docs/notes")
    await ann.tree.link(notes := (await ann.stat("docs/notes")).node, ROOT, b"hard link")
    await ann.add_to_group("reading", "docs/plan")
    await world.settle()
    await ann.write_file("docs/notes", b"second")
    await ann.tree.set_xattr(notes, b"user.colour", b"blue")
    await ann.tree.set_attributes(notes, mode=0o600, mtime_ns=10**18)
    await ann.tree.remove(ROOT, b"deleted")
    await world.settle()
    await bob.read_file("docs/plan")
    bob.link.cut()
    await ann.write_file("docs/plan", b"ann's")
    await bob.write_file("docs/plan", b"bob's")
    await ann.sync()
    bob.link.mend()
    await world.settle()


async def leave_unsent(ann):
    docs = (await ann.stat("docs")).node
    ann.link.cut()
    await ann.write_file("in flight", b"frozen in a batch")
    await asyncio.sleep(60)
    await ann.mkdir(b"new")
    await ann.write_file("new/draft", b"only here")
    await ann.tree.rename((docs, b"old name"), (docs, b"new name"))
    await ann.tree.remove(ROOT, b"doomed")
    await ann.tree.set_xattr(docs, b"user.unsent", b"yes")
    async with await ann.open("docs/paged", os.O_WRONLY) as paged:
        await paged.write(5 << 14, b"patched!")
    still_open = await ann.tree.create(ROOT, b"still open")
    await still_open.write(0, b"closed once")
    await still_open.flush()
    await ann.crash()


async def make(root):
    async with World(root) as world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await share(world, ann, bob)
        await ann.pin("docs", wait=True)
        for name in ("plain", "encrypted"):
            stick = await Stick(world, name).add(ann, "docs", encrypt=name == "encrypted")
            await ann.devices.detach(stick.path)
        await ann.sync()
        await leave_unsent(ann)


def anonymous(member):
    member.mtime, member.uid, member.gid, member.uname, member.gname = 0, 0, 0, "", ""
    return None if member.name.endswith("-lock") else member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(make(Path(root)))
        with tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.xz"), "x:xz") as sample:
            for folder in FOLDERS:
                sample.add(Path(root, folder), folder, filter=anonymous)
