"""What travels between laptops, and what does not have to."""

import asyncio
import errno
import os
import random

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT
from roamfs.actors.server.placement.commands import Survey

pytestmark = pytest.mark.looptime(noop_cycles=0)
WEAK = {"rate_bytes_per_s": MIB, "round_trip_s": 0.06}


async def test_close_does_not_wait_for_the_network_and_a_callback_brings_the_change(world):
    async with world:
        ann, bob = await world.laptop("ann", **WEAK), await world.laptop("bob", **WEAK)
        for data in (b"first", b"second"):
            began_s = world.clock.monotonic()
            await ann.write_file("f", data)
            assert world.clock.monotonic() - began_s < (0.1 if data == b"first" else 0.001)
            await asyncio.sleep(0.2)
            assert await bob.read_file("f") == data


async def test_a_warm_open_sends_nothing_and_other_directories_cost_nothing(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.mkdir(b"private")
        await ann.mkdir(b"deep", (await ann.stat("private")).node)
        await ann.write_file("f", b"x")
        await world.settle()
        await bob.read_file("f")
        await asyncio.sleep(1)
        before = list(bob.link.carried_bytes)
        await ann.write_file("private/deep/g", b"y")
        await ann.sync()
        assert await bob.read_file("f") == b"x"
        assert bob.link.carried_bytes == before


async def test_an_idle_laptop_keeps_its_lease_and_a_silent_one_loses_it_and_catches_up(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.write_file("f", b"old")
        await world.settle()
        await bob.read_file("f")
        bob.link.cut()
        before_bytes = sum(ann.link.carried_bytes)
        await asyncio.sleep(120)
        assert sum(ann.link.carried_bytes) - before_bytes < 8 * KIB
        assert (await world.server.ask(Survey())).volumes[0].stats.connected == 1
        assert (ann.status().phase, bob.status().phase) == ("connected", "disconnected")
        await ann.write_file("f", b"new")
        bob.link.mend()
        await asyncio.sleep(6)
        assert await bob.read_file("f") == b"new"


async def test_reading_the_start_of_a_file_fetches_only_that(world):
    async with world:
        ann, data = await world.laptop("ann"), noise(20 * MIB)
        await ann.write_file("photo", data)
        await ann.sync()
        bob = await world.laptop("bob")
        async with await bob.open("photo") as handle:
            assert await handle.read(0, 16 * KIB) == data[: 16 * KIB]
            assert await handle.read(9 * MIB, 10) == data[9 * MIB : 9 * MIB + 10]
            await asyncio.sleep(5)
        assert bob.link.carried_bytes[1] < 300 * KIB


async def test_reading_in_order_runs_at_the_speed_of_the_link_and_stops_at_close(world):
    async with world:
        ann, data = await world.laptop("ann"), noise(30 * MIB)
        await ann.write_file("film", data)
        await ann.sync()
        bob = await world.laptop("bob", rate_bytes_per_s=4 * MIB, round_trip_s=0.1)
        began_s = world.clock.monotonic()
        async with await bob.open("film") as handle:
            for at in range(0, 16 * MIB, 128 * KIB):
                assert await handle.read(at, 128 * KIB) == data[at : at + 128 * KIB]
        assert world.clock.monotonic() - began_s < 6  # one round trip for each read would be 17
        await asyncio.sleep(10)
        assert bob.link.carried_bytes[1] < 19 * MIB


async def test_a_small_change_to_a_big_file_stages_and_sends_little(world):
    async with world:
        ann, bob, data = await world.laptop("ann"), await world.laptop("bob"), bytearray(noise(20 * MIB))
        await ann.write_file("db", bytes(data))
        await world.settle()
        async with await bob.open("db", os.O_RDWR) as handle:
            await handle.write(7 * MIB, b"changed")
            await handle.fsync()
        data[7 * MIB : 7 * MIB + 7] = b"changed"
        await world.settle()
        assert sum(bob.link.carried_bytes) < 100 * KIB
        assert bob.status().cache_bytes < 200 * KIB
        assert await ann.read_file("db") == data


async def test_a_big_directory_comes_in_pages_with_its_attributes(world):
    async with world:
        ann, names = await world.laptop("ann"), [b"%05d" % number for number in range(4500)]
        for name in names:
            await ann.tree.make(ROOT, name, 0o100644)
        await ann.sync()
        bob = await world.laptop("bob", round_trip_s=1)
        began_s = world.clock.monotonic()
        assert await bob.tree.list(ROOT) == names
        assert all([(await bob.tree.lookup(ROOT, name)).mode == 0o100644 for name in names])
        assert world.clock.monotonic() - began_s < 10


async def test_a_rename_in_mid_upload_over_an_empty_file_ends_with_the_full_content(world):
    async with world:
        ann, data = await world.laptop("ann", **WEAK), noise(4 * MIB)
        await ann.write_file("x.part", data)
        await asyncio.sleep(1)
        await ann.write_file("x.pdf", b"")
        await ann.tree.rename((ROOT, b"x.part"), (ROOT, b"x.pdf"))
        assert ann.status().pending_bytes == len(data)
        await ann.sync()
        assert await (await world.laptop("bob")).contents() == {b"x.pdf": data}


async def test_a_read_only_laptop_is_refused_here_and_by_the_server(world, logged):
    logged.allow("cannot send changes")
    async with world:
        guest = await world.laptop("guest", invite=world.server.invite(read_only=True))
        with fails_with(errno.EROFS):
            await guest.write_file("f", b"x")
        await guest.stop()
        membership = guest.folder / "membership.json"
        membership.write_text(membership.read_text().replace('"read_only":true', '"read_only":false'))
        await guest.start()
        await guest.write_file("f", b"x")
        with fails_with(errno.EROFS):
            await guest.sync()
        assert await (await world.laptop("ann")).contents() == {}


@pytest.mark.parametrize(("reading", "fetches_ahead"), [("in order", True), ("at random", False), ("starts", False)])
async def test_small_files_are_fetched_ahead_only_for_a_program_that_reads_them_whole_and_in_order(
    world, reading, fetches_ahead
):
    async with world:
        ann, names = await world.laptop("ann"), [f"{number:03}" for number in range(200)]
        for name in names:
            await ann.write_file(name, noise(10 * KIB, name))
        await ann.sync()
        bob = await world.laptop("bob", round_trip_s=0.1)
        await bob.tree.list(ROOT)
        began_s, before_bytes = world.clock.monotonic(), bob.link.carried_bytes[1]
        for name in random.Random(1).sample(names, 50) if reading == "at random" else names[:50]:
            async with await bob.open(name) as handle:
                size = KIB if reading == "starts" else 10 * KIB
                assert await handle.read(0, size) == noise(10 * KIB, name)[:size]
        assert (world.clock.monotonic() - began_s < 1.5) == fetches_ahead
        assert (bob.link.carried_bytes[1] - before_bytes > 600 * KIB) == fetches_ahead
