"""A laptop that has held a whole version of a file can read that one, or a later one, offline."""

import asyncio
import errno
import os

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.scenes import Desk
from roamfs.storage.tree.model import size_of

pytestmark = pytest.mark.looptime(noop_cycles=0)
SAVES = ["write f theirs", "save f theirs", "vim f theirs", "emacs f theirs", "word f theirs", "rm f; write f theirs"]


async def two_laptops(world, data=b"mine", **options):
    """Bob has written `f`."""
    ann, bob = await world.laptop("ann"), await world.laptop("bob", options=options)
    await bob.write_file("f", data)
    await world.settle()
    return ann, bob


async def leave(laptop):
    laptop.link.cut()
    await asyncio.sleep(30)


async def come_back(world, laptop):
    laptop.link.mend()
    await laptop.sync(60)
    await world.settle()


@pytest.mark.parametrize("change", SAVES)
async def test_my_version_is_there_if_the_link_goes_before_theirs_is_fetched(world, change):
    async with world:
        ann, bob = await two_laptops(world)
        for command in change.split(";"):
            await Desk(ann, "").run(command)
            await world.settle()
        bob.link.cut()
        assert await bob.read_file("f") == b"mine"
        await bob.crash()
        await bob.start()
        assert ((await bob.stat("f")).size, await bob.read_file("f")) == (4, b"mine")
        assert (await bob.path_status("f")).available_offline
        await come_back(world, bob)
        assert (await bob.read_file("f"), bob.conflicts()) == (b"theirs", [])


@pytest.mark.parametrize("theirs", SAVES[:3])
@pytest.mark.parametrize("mine", ["write f edit", "save f edit", "vim f edit", "rm f"])
async def test_a_change_to_a_kept_version_never_costs_the_newer_one(world, theirs, mine):
    async with world:
        ann, bob = await two_laptops(world)
        await Desk(ann, "").run(theirs)
        await world.settle()
        await leave(bob)
        await Desk(bob, "").run(mine)
        await come_back(world, bob)
        found = await bob.contents()
        assert found == await ann.contents()
        assert found.pop(b"f") == b"theirs"
        assert list(found.values()) == [b"edit"] * (mine != "rm f")
        assert [conflict.path for conflict in bob.conflicts()] == [b"f"]
        bases = [conflict.conflict_row.base for conflict in bob.conflicts() if conflict.copy]
        assert [size_of(base) for base in bases] == [len(b"mine")] * (mine != "rm f")  # so that they can be merged


@pytest.mark.parametrize("size_bytes", [300 * KIB, 2 * MIB])
async def test_the_first_read_after_a_silent_loss_works_though_only_the_end_is_missing(world, size_bytes):
    async with world:
        ann, bob = await two_laptops(world, noise(size_bytes))
        async with await ann.open("f", os.O_WRONLY | os.O_APPEND) as handle:
            await handle.append(b"a line")
        await world.settle()
        bob.link.cut()
        assert await bob.read_file("f") == noise(size_bytes)


async def test_the_last_whole_version_of_a_big_file_outlasts_versions_that_were_only_peeked_at(world):
    async with world:
        ann, bob = await two_laptops(world, noise(2 * MIB), metered=True)
        for number in range(1, 7):
            await ann.write_file("f", noise(2 * MIB, number))
            await world.settle()
            async with await bob.open("f") as handle:
                await handle.read(0, 2 * MIB if number == 2 else KIB)
            await asyncio.sleep(6)
        await leave(bob)
        assert await bob.read_file("f") == noise(2 * MIB, 2)


@pytest.mark.parametrize("stays_open", [False, True])
async def test_a_log_can_be_read_as_far_as_it_was_fetched(world, stays_open):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob", options={"metered": True})
        await ann.write_file("job.log", b"one\n")
        await world.settle()
        reader = await bob.open("job.log")
        assert await reader.read(0, 100) == b"one\n"
        if not stays_open:
            await reader.close()
        async with await ann.open("job.log", os.O_WRONLY | os.O_APPEND) as writer:
            for _ in range(8):
                await writer.append(noise(KIB))
                await asyncio.sleep(6)
            await leave(bob)
            assert await bob.read_file("job.log") == b"one\n"
            await come_back(world, bob)
            assert await bob.read_file("job.log") == b"one\n" + 8 * noise(KIB)
        await reader.close()


async def test_an_outage_that_ends_in_a_moment_shows_no_old_version(world):
    async with world:
        ann, bob = await two_laptops(world, metered=True)
        await ann.write_file("f", b"theirs")
        await world.settle()
        await world.server.crash()
        reading = asyncio.create_task(bob.read_file("f"))
        await asyncio.sleep(1.5)
        await world.server.start()
        assert await reading == b"theirs"


async def test_no_version_is_shown_that_was_evicted_or_that_could_ruin_a_database(world):
    async with world:
        ann, bob = await two_laptops(world, metered=True)
        await bob.write_file("db-wal", b"old frames")
        await world.settle()
        await Desk(ann, "").run("write f theirs; write db-wal frames")
        await world.settle()
        await bob.evict("f")
        await leave(bob)
        for path in ("f", "db-wal"):
            with fails_with(errno.EHOSTUNREACH):
                await bob.read_file(path)


async def test_a_pinned_file_is_readable_while_its_successor_is_half_fetched(world):
    async with world:
        ann, bob = await two_laptops(world, noise(300 * KIB))
        await bob.pin("f", wait=True)
        bob.link.rate_bytes_per_s = 50 * KIB
        await ann.write_file("f", noise(MIB, 1))
        await asyncio.sleep(5)
        await leave(bob)
        await bob.crash(power_loss=True)
        await bob.start()
        assert await bob.read_file("f") == noise(300 * KIB)
        await asyncio.sleep(10)
        assert not bob.pins()[0].complete


@pytest.mark.parametrize(("options", "expected"), [({}, b"theirs"), ({"metered": True}, b"mine")])
async def test_files_in_use_are_refreshed_across_restarts_unless_metered(world, options, expected):
    async with world:
        ann, bob = await two_laptops(world, **options)
        await bob.stop()
        await Desk(ann, "").run("save f theirs; write never-read")
        await bob.start()
        await asyncio.sleep(15)
        await leave(bob)
        assert await bob.read_file("f") == expected
        with fails_with(errno.EHOSTUNREACH):
            await bob.read_file("never-read")


async def test_a_file_that_nobody_here_opens_is_refreshed_ever_less_often(world):
    async with world:
        ann, bob = await two_laptops(world)
        before_bytes = bob.link.carried_bytes[1]
        for number in range(30):
            await ann.write_file("f", noise(20 * KIB, number))
            await asyncio.sleep(6)
        assert 3 * 20 * KIB < bob.link.carried_bytes[1] - before_bytes < 8 * 20 * KIB
        await asyncio.sleep(300)
        await leave(bob)
        assert await bob.read_file("f") == noise(20 * KIB, 29)


async def test_a_repository_in_use_is_fetched_and_its_branches_never_pass_its_objects(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        desk = Desk(ann, "")
        await desk.run("mkdir r; mkdir r/.git; mkdir r/.git/objects; write r/.git/objects/a 1; write r/code")
        await desk.run("write r/.git/HEAD; write r/.git/index i; write r/.git/main a")
        await world.settle()
        await bob.read_file("r/.git/HEAD")
        await asyncio.sleep(15)
        assert (await bob.path_status("r")).available_offline
        assert await bob.read_file("r/.git/main") == b"a"
        await desk.run("write r/.git/objects/b 2; save r/.git/main b")
        await asyncio.sleep(15)
        assert (await bob.path_status("r")).available_offline
        bob.link.rate_bytes_per_s = 10 * KIB
        await ann.write_file("r/.git/objects/c", noise(MIB))
        await desk.run("save r/.git/main c")
        await asyncio.sleep(30)
        await leave(bob)
        assert await bob.read_file("r/.git/main") == b"b"
