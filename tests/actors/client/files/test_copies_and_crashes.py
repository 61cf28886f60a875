"""Copies by manifest, and unnamed files, across crashes."""

import asyncio
import errno

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def copy(laptop, source_name, name):
    async with await laptop.open(source_name) as source, await laptop.tree.create(ROOT, name) as handle:
        await handle.copy_from(source, 0, 0, 1 << 40)


async def test_a_copy_keeps_the_unsent_data_of_a_source_that_is_removed(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=10 * KIB, options={"cache_bytes": MIB})
        await ann.write_file("source", data := noise(3 * MIB))
        await copy(ann, "source", b"copy")
        await ann.tree.remove(ROOT, b"source")
        await asyncio.sleep(10)
        await ann.crash(power_loss=True)
        ann.link.rate_bytes_per_s = 100 * MIB
        await ann.start()
        await ann.sync()
        assert await (await world.laptop("bob")).contents() == {b"copy": data}


async def test_offline_a_copy_does_not_rely_on_what_the_server_holds(world):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("source", b"data")
        await ann.stop()
        ann.link.cut()
        await ann.start()
        with fails_with(errno.EOPNOTSUPP):
            await copy(ann, "source", b"copy")


@pytest.mark.parametrize("is_linked", [True, False])
async def test_after_a_crash_an_unnamed_file_is_there_whole_or_not_at_all(world, is_linked):
    async with world:
        ann = await world.laptop("ann")
        handle = await ann.tree.create_unnamed(ROOT)
        await handle.write(0, data := noise(MIB))
        await handle.fsync()
        if is_linked:
            await ann.tree.link(handle.attributes().node, ROOT, b"f")
            await ann.fsync()
        await ann.crash(power_loss=True)
        await ann.start()
        await ann.sync()
        assert await (await world.laptop("bob")).contents() == ({b"f": data} if is_linked else {})
