"""Locks across laptops, on simulated links under virtual time."""

import asyncio
import contextlib
import errno
import os

import pytest

from rig.data import MIB, fails_with, noise
from roamfs.actors.client.locks import leases
from roamfs.actors.client.locks.ranges import FileLock
from roamfs.actors.server.placement.commands import MoveVolume
from roamfs.actors.wire.messages import LOCK_LEASE_S

pytestmark = pytest.mark.looptime(noop_cycles=0)


class Program:
    """It keeps one file open, and locks it with `flock`."""

    def __init__(self, laptop, handle):
        self.locks = laptop.file_locks
        self.handle = handle
        self.wanted = FileLock(handle=handle, owner=id(self), is_exclusive=handle.is_writable, is_flock=True)

    @classmethod
    async def start(cls, laptop, path="count", flags=os.O_RDWR):
        return cls(laptop, await laptop.open(path, flags))

    async def lock(self):
        await self.locks.lock(self.wanted, waits=True)

    async def try_lock(self):
        await self.locks.lock(self.wanted, waits=False)

    async def unlock(self):
        await self.locks.unlock(self.wanted)

    async def read(self):
        return await self.handle.read(0, 100)

    async def count(self):
        await self.lock()
        await self.handle.write(0, b"%d" % (int(await self.read()) + 1))
        await self.unlock()


async def two_laptops(world, **shape):
    ann = await world.laptop("ann", round_trip_s=0.06, **shape)
    bob = await world.laptop("bob", round_trip_s=0.02)
    await ann.write_file("count", b"0")
    await world.settle()
    return ann, bob


async def two_programs(world):
    ann, bob = await two_laptops(world)
    return ann, bob, await Program.start(ann), await Program.start(bob)


@contextlib.contextmanager
def within(world, most_s):
    began_s = world.clock.monotonic()
    yield
    assert world.clock.monotonic() - began_s <= most_s


async def test_programs_that_keep_a_file_open_take_turns_and_each_sees_the_last_ones_work(world):
    async def count(laptop):
        program = await Program.start(laptop)
        for _ in range(10):
            await program.count()
            await asyncio.sleep(0.05)
        await program.handle.close()

    async with world:
        ann, bob = await two_laptops(world)
        await asyncio.gather(count(ann), count(bob), count(bob))
        await world.settle()
        assert await ann.contents() == {b"count": b"30"}


async def test_a_laptop_that_uses_a_file_alone_waits_only_for_its_first_lock(world):
    async with world:
        _, _, alone, _ = await two_programs(world)
        await alone.count()
        for _ in range(20):
            await asyncio.sleep(30)
            with within(world, 0):
                await alone.count()


async def test_readers_share_and_keep_a_writer_out(world):
    async with world:
        ann, bob = await two_laptops(world)
        readers = [await Program.start(laptop, flags=os.O_RDONLY) for laptop in (ann, bob)]
        for reader in readers:
            await reader.try_lock()
        writer = await Program.start(await world.laptop("cat"))
        for reader in readers:
            with fails_with(errno.EAGAIN):
                await writer.try_lock()
            await reader.unlock()
        await writer.try_lock()


async def test_a_holder_is_named_and_an_idle_lease_is_not(world):
    async with world:
        ann, bob, first, second = await two_programs(world)
        await first.lock()
        assert [(await laptop.path_status("count")).locked_by for laptop in (ann, bob)] == ["ann", "ann"]
        assert (await bob.file_locks.in_the_way(second.wanted)).is_exclusive
        await first.unlock()
        assert [(await laptop.path_status("count")).locked_by for laptop in (ann, bob)] == [None, None]
        assert await bob.file_locks.in_the_way(second.wanted) is None


async def test_a_wait_that_is_given_up_holds_nothing(world):
    async with world:
        _, _, first, second = await two_programs(world)
        await first.lock()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(second.lock(), 1)
        await first.unlock()
        await asyncio.sleep(1)
        await first.try_lock()


async def test_the_next_holder_sees_other_files_of_the_last_and_does_not_wait_for_its_upload(world):
    async with world:
        ann, bob = await two_laptops(world, rate_bytes_per_s=MIB // 4)
        first, second = await Program.start(ann), await Program.start(bob)
        await ann.write_file("video", noise(4 * MIB))
        await first.lock()
        await ann.write_file("result", b"done")
        await first.unlock()
        with within(world, 1):
            await second.lock()
        ann.link.cut()
        assert await bob.read_file("result") == b"done"


async def test_the_two_kinds_of_lock_exclude_each_other_across_laptops(world):
    async with world:
        _, bob, first, second = await two_programs(world)
        await first.lock()
        await first.handle.write(0, b"1")
        with fails_with(errno.ETIMEDOUT):
            async with bob.lock("count", 1):
                pass
        await first.unlock()
        async with bob.lock("", 1):
            assert await bob.read_file("count") == b"1"
            with fails_with(errno.EAGAIN):
                await first.try_lock()
            await second.count()
        await first.lock()
        assert await first.read() == b"2"


@pytest.mark.parametrize("upset", ["link", "restart", "power loss", "move"])
async def test_a_lock_outlasts_a_short_upset(world, upset):
    world.server.shards = 2
    async with world:
        ann, _, first, second = await two_programs(world)
        await first.lock()
        waiting = asyncio.create_task(second.count())
        for number in range(1, 4):
            await first.handle.write(0, b"%d" % number)
            await first.handle.fsync()
            if upset == "link":
                ann.link.cut()
                ann.link.reset()
                await asyncio.sleep(5)
                ann.link.mend()
            elif upset == "move":
                await world.server.ask(MoveVolume("main", number % 2))
            else:
                waiting.cancel()  # with no server, it would be granted
                await world.server.crash(power_loss=upset == "power loss")
                await world.server.start()
                waiting = asyncio.create_task(second.count())
            await asyncio.sleep(2 * LOCK_LEASE_S)
            assert not waiting.done()
        await first.unlock()
        await waiting
        await world.settle()
        assert await ann.contents() == {b"count": b"4"}


@pytest.mark.parametrize("returns", ["while the next holder works", "afterwards"])
async def test_a_vanished_holder_keeps_nobody_waiting_and_cannot_overwrite_the_next(world, returns):
    async with world:
        ann, bob, first, second = await two_programs(world)
        await first.lock()
        ann.link.cut()
        await first.handle.write(0, b"late")
        await first.unlock()
        with within(world, 4), fails_with(errno.EAGAIN):
            await second.try_lock()
        with within(world, LOCK_LEASE_S + 1):
            await second.lock()
        if returns == "while the next holder works":
            ann.link.mend()
            await ann.sync(60)
        assert await second.read() == b"0"
        await second.handle.write(0, b"next")
        await second.unlock()
        await bob.sync()
        ann.link.mend()
        await world.settle()
        (conflict,) = ann.conflicts()
        assert await ann.contents() == {b"count": b"next", conflict.copy: b"late"}


async def test_with_no_server_a_lock_is_granted_and_both_results_are_kept(world):
    async with world:
        ann, bob, first, second = await two_programs(world)
        await world.server.stop()
        with within(world, 5):
            await first.lock()
            await second.lock()
        with fails_with(errno.EAGAIN):
            await (await Program.start(ann)).try_lock()
        for program, text in ((first, b"ann"), (second, b"bob")):
            await program.handle.write(0, text)
            await program.unlock()
        await world.server.start()
        await world.settle()
        assert sorted((await bob.contents()).values()) == [b"ann", b"bob"]


async def test_a_mount_that_stops_gives_its_leases_back(world):
    async with world:
        ann, _, first, second = await two_programs(world)
        await first.count()
        await first.handle.close()
        await ann.sync()
        await ann.stop()
        with within(world, 0.1):
            await second.try_lock()


async def test_idle_leases_are_bounded_and_one_in_use_is_kept(world, monkeypatch):
    monkeypatch.setattr(leases, "_MOST_IDLE", 8)
    async with world:
        ann, _, first, second = await two_programs(world)
        await first.lock()
        nodes = []
        for number in range(30):
            await ann.write_file(f"f{number}", b"0")
            program = await Program.start(ann, f"f{number}")
            await program.count()
            await program.handle.close()
            await ann.sync()
            nodes.append(program.handle.file.node.id)
        assert sum(map(ann.file_locks.is_known, nodes)) <= 8
        with fails_with(errno.EAGAIN):
            await second.try_lock()
