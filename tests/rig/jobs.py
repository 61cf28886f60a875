"""Programs that keep a file open on a simulated laptop, and what a colleague sees of it."""

import asyncio
import os

from roamfs.actors.client import ROOT

WEAK = {"rate_bytes_per_s": 10**6, "round_trip_s": 0.06}
REWRITE = os.O_WRONLY | os.O_TRUNC  # as `>` opens
APPEND = os.O_WRONLY | os.O_APPEND  # as `>>` opens


async def colleagues(world, *, old=None, ann=None, bob=None):
    """Two laptops on weak links, each with its options. Both have read the files in `old`."""
    writer = await world.laptop("ann", options=ann, **WEAK)
    reader = await world.laptop("bob", options=bob, **WEAK)
    for name, data in (old or {}).items():
        await writer.write_file(name, data)
    await world.settle()
    await reader.contents()
    return writer, reader


async def start_job(laptop, name, flags=REWRITE):
    """It makes the file if there is none."""
    if await laptop.tree.lookup(ROOT, name.encode()):
        return await laptop.open(name, flags)
    return await laptop.tree.create(ROOT, name.encode(), flags=flags)


async def log_lines(handle, count, word=b"line"):
    """One a second. Returns them."""
    lines = [b"%s %d\n" % (word, number) for number in range(count)]
    for line in lines:
        await handle.write(handle.attributes().size, line)
        await asyncio.sleep(1)
    return b"".join(lines)


async def all_of(handle):
    return await handle.read(0, handle.attributes().size)


async def listing(laptop):
    """The root's files and their content. Each must have the size that it was listed with."""
    sizes = {name: (await laptop.stat(name)).size for name in await laptop.tree.list(ROOT)}
    found = {name: await laptop.read_file(name) for name in sizes}
    assert {name: len(data) for name, data in found.items()} == sizes
    return found
