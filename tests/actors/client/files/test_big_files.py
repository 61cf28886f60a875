"""Files that are staged, sent and read in long runs."""

import asyncio
import errno
import os
import random

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def append(handle, data, start=0):
    for at in range(0, len(data), MIB):
        await handle.write(start + at, data[at : at + MIB])


async def test_on_a_lan_a_file_is_sent_while_it_is_written_and_shown_only_when_closed(world):
    async with world:
        ann, bob, data = await world.laptop("ann"), await world.laptop("bob"), noise(24 * MIB)
        await ann.write_file("film", b"old")
        await world.settle()
        async with await ann.open("film", os.O_WRONLY | os.O_TRUNC) as handle:
            await append(handle, data)
            await asyncio.sleep(5)
            assert ann.link.carried_bytes[0] > 12 * MIB
            assert await bob.read_file("film") == b"old"
        await world.settle()
        assert ann.link.carried_bytes[0] < 1.1 * len(data)
        assert await bob.read_file("film") == data


@pytest.mark.parametrize(
    "how",
    [{"round_trip_s": 0.06}, {"options": {"metered": True}}, {"options": {"writeback": "logged"}}],
    ids=["far", "metered", "logged"],
)
async def test_where_bytes_count_nothing_is_sent_before_the_close(world, how):
    async with world:
        ann = await world.laptop("ann", **how)
        async with await ann.tree.create(ROOT, b"scratch") as handle:
            await append(handle, noise(14 * MIB))
            await asyncio.sleep(5)
            await ann.tree.remove(ROOT, b"scratch")
        await ann.sync()
        assert ann.link.carried_bytes[0] < 50 * KIB


async def test_changes_behind_and_beyond_what_is_being_staged_are_kept(world, seed):
    async with world:
        ann, rng, model = await world.laptop("ann"), random.Random(seed), bytearray()
        ann.disk.latency_s = 0.01
        async with await ann.tree.create(ROOT, b"archive") as handle:
            for step in range(12):
                await append(handle, more := noise(rng.randrange(MIB, 5 * MIB), step), len(model))
                model += more
                at = len(model) + rng.randrange(-MIB, 8 * KIB) if step % 2 else len(model) + step
                if rng.random() < 0.4:
                    await handle.truncate(at)
                    model = model[:at].ljust(at, b"\0")
                else:
                    await handle.write(at, b"patch")
                    model = model.ljust(at, b"\0")
                    model[at : at + 5] = b"patch"
            assert await handle.read(0, len(model) + 1) == model
        await ann.sync()
        assert await (await world.laptop("bob")).read_file("archive") == model


async def test_a_disk_error_while_staging_on_the_side_reaches_the_writer_and_loses_nothing(world):
    async with world:
        ann, data = await world.laptop("ann"), noise(12 * MIB)
        async with await ann.tree.create(ROOT, b"film") as handle:
            ann.disk.fails = lambda step: step == "write staging"
            with fails_with(errno.EIO):
                await append(handle, data)
            ann.disk.fails, taken = lambda step: False, handle.attributes().size
            await append(handle, data[taken:], taken)
        await ann.sync()
        assert await (await world.laptop("bob")).read_file("film") == data


async def test_a_long_read_sees_writes_made_meanwhile_and_goes_as_far_as_the_cache_offline(world):
    async def read(start, end):
        return b"".join([await reader.read(at, 128 * KIB) for at in range(start, end, 128 * KIB)])

    async with world:
        ann, data = await world.laptop("ann"), bytearray(noise(12 * MIB))
        await ann.write_file("film", bytes(data))
        async with await ann.open("film") as reader:
            assert await read(0, 7 * MIB) == data[: 7 * MIB]
            async with await ann.open("film", os.O_WRONLY) as writer:
                await writer.write(7 * MIB, b"patch")
                data[7 * MIB : 7 * MIB + 5] = b"patch"
                assert await reader.read(7 * MIB, 5) == b"patch"
            assert await read(7 * MIB, 13 * MIB) == data[7 * MIB :]
        await ann.sync()
        bob = await world.laptop("bob", options={"prefetch": False})
        async with await bob.open("film") as reader:
            await reader.read(0, 7 * MIB + 128 * KIB)
        bob.link.cut()
        async with await bob.open("film") as reader:
            assert await read(0, 7 * MIB + 128 * KIB) == data[: 7 * MIB + 128 * KIB]
