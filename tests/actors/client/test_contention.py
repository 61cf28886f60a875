"""Laptops that work on the same few names, over slow links that fail, all end with the same tree."""

import asyncio
import errno
import os
import random
import stat

import pytest

from rig.data import KIB, noise
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)
EXPECTED = "ENOENT EEXIST EISDIR ENOTDIR ENOTEMPTY EINVAL EPERM ESTALE EBUSY EHOSTUNREACH"


async def change(laptop, chance):
    async def place():
        directory = await tree.lookup(ROOT, b"d") if chance.random() < 0.3 else None
        inside = directory and stat.S_ISDIR(directory.mode)
        return directory.node if inside else ROOT, chance.choice([b"a", b"b", b"c", b"d"])

    tree, data = laptop.tree, noise(chance.choice([10, 20 * KIB, 300 * KIB]), chance.random())
    here, there = await place(), await place()
    found = await tree.lookup(*here)
    kind = chance.choice(["write", "write", "patch", "read", "rename", "rename", "remove", "link", "swap", "chmod"])
    if found is None and chance.random() < 0.1:
        await laptop.mkdir(here[1], here[0])
    elif found is None or kind in ("write", "patch", "read"):
        flags = os.O_RDWR | (os.O_TRUNC if kind == "write" else 0)
        async with await (tree.open(found.node, flags) if found else tree.create(*here)) as handle:
            await (handle.read(0, 1 << 20) if kind == "read" else handle.write(chance.randrange(100), data))
            if chance.random() < 0.1:
                await tree.rename(here, there)
    elif kind == "remove":
        await tree.remove(*here, is_directory=stat.S_ISDIR(found.mode))
    elif kind == "link":
        await tree.link(found.node, *there)
    elif kind == "chmod":
        await tree.set_attributes(found.node, mode=chance.randrange(0o1000))
    else:
        await (tree.rename if kind == "rename" else tree.exchange)(here, there)


async def work(laptop, chance):
    for _ in range(120):
        await asyncio.sleep(chance.choice([0, 0, 0.01, 0.1, 1]))
        if (dice := chance.random()) < 0.03:
            await laptop.crash()
            await laptop.start()
        elif dice < 0.1:
            chance.choice([laptop.link.cut, laptop.link.mend, laptop.link.mend, laptop.link.reset])()
        try:
            await change(laptop, chance)
        except OSError as error:
            assert errno.errorcode[error.errno] in EXPECTED.split()
    laptop.link.mend()


@pytest.mark.parametrize("count", [1, 3])
async def test_all_agree_and_one_laptop_alone_never_conflicts(world, logged, seed, count):
    logged.allow(*["conflict"] * (count > 1))
    async with world:
        laptops = [await world.laptop(f"l{n}", rate_bytes_per_s=300 * KIB, round_trip_s=0.05) for n in range(count)]
        await asyncio.gather(*(work(laptop, random.Random(f"{seed}/{laptop.name}")) for laptop in laptops))
        await world.settle()
        expected = await (await world.laptop("new")).contents()
        for laptop in laptops:
            assert await laptop.contents() == expected
            assert laptop.status().pending_ops == 0
