"""Laptops without their server, and changes that come too late."""

import asyncio
import errno
import os
import stat

import pytest

from rig.data import MIB, fails_with, noise
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def two_laptops_with(world, files):
    ann, bob = await world.laptop("ann"), await world.laptop("bob")
    for name, data in files.items():
        await ann.write_file(name, data)
    await world.settle()
    assert await bob.contents() == files
    return ann, bob


@pytest.mark.parametrize("loss", ["silent", "stopped"])
async def test_a_miss_fails_within_five_seconds_and_then_at_once(world, loss):
    async with world:
        ann, bob = await two_laptops_with(world, {b"cached": b"1"})
        await ann.write_file("uncached", b"2")
        await ann.mkdir(b"unlisted")
        await world.settle()
        bob.link.cut() if loss == "silent" else await world.server.stop()
        for path, most_s in (("uncached", 5), ("uncached", 0.1), ("unlisted/x", 0.1)):
            began_s = world.clock.monotonic()
            with fails_with(errno.EHOSTUNREACH):
                await bob.read_file(path)
            assert world.clock.monotonic() - began_s < most_s
        await bob.write_file("new", await bob.read_file("cached"))
        with fails_with(errno.EHOSTUNREACH) as failure:
            await bob.sync()
        assert "2 changes are safe on this laptop" in str(failure.value)
        with fails_with(errno.ETIMEDOUT):
            await bob.sync(30)


async def test_a_read_rides_out_a_restart_of_the_server(world):
    async with world:
        ann, bob = await two_laptops_with(world, {})
        await ann.write_file("f", b"x")
        await world.settle()
        await world.server.crash()
        reading = asyncio.create_task(bob.read_file("f"))
        await asyncio.sleep(1.5)
        await world.server.start()
        assert await reading == b"x"


async def test_the_phases_of_a_reconnection(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB)
        await ann.contents()
        await world.server.stop()
        await ann.write_file("f", noise(8 * MIB))
        phases = []
        for second in range(20):
            await asyncio.sleep(1)
            phases.append(ann.status().phase)
            if not second:
                await world.server.start()
        assert list(dict.fromkeys(phases)) == ["disconnected", "reintegrating", "connected"]
        assert (ann.status().pending_ops, ann.status().pending_bytes) == (0, 0)


@pytest.mark.parametrize("first", ["write", "remove", "replace"])
@pytest.mark.parametrize("while_open", [False, True])
async def test_a_late_write_is_kept_and_reported_once(world, first, while_open):
    async with world:
        ann, bob = await two_laptops_with(world, {b"f": b"base"})
        handle = await bob.open("f", os.O_RDWR)
        if not while_open:
            bob.link.cut()
        if first == "remove":
            await ann.tree.remove(ROOT, b"f")
        else:
            await ann.write_file("f" if first == "write" else "g", b"ann's")
        if first == "replace":
            await ann.tree.rename((ROOT, b"g"), (ROOT, b"f"))
        await asyncio.sleep(1)
        for at, data in ((4, b" and"), (8, b" bob's")):
            await handle.write(at, data)
            await handle.fsync()
        await handle.close()
        bob.link.mend()
        await asyncio.sleep(1)
        await bob.crash()
        await bob.start()
        await world.settle()
        (conflict,) = bob.conflicts()
        expected = {b"f": b"ann's"} | {conflict.copy or b"f": b"base and bob's"}
        assert await ann.contents() == await bob.contents() == expected
        assert (conflict.path, conflict.kind) == (b"f", "remove" if first == "remove" else "write")
        assert (ann.conflicts(), ann.status().conflicts, bob.status().conflicts) == ([conflict], 1, 1)


@pytest.mark.parametrize(("round_trip_s", "least_s", "most_s"), [(0.01, 3, 3.6), (0.6, 3.5, 4.9), (3, 12, 13)])
async def test_how_long_a_silence_may_last_follows_the_round_trip(world, round_trip_s, least_s, most_s):
    async with world:
        ann = await world.laptop("ann")
        ann.link.round_trip_s = round_trip_s / 2  # a handshake takes four of them
        ann.link.reset()
        await ann.sync(60)
        ann.link.round_trip_s = round_trip_s
        for number in range(60):
            await ann.write_file("f", b"%d" % number)
            await ann.sync()
        ann.link.cut()
        began_s = world.clock.monotonic()
        with fails_with(errno.EHOSTUNREACH):
            await ann.sync()
        assert least_s <= world.clock.monotonic() - began_s < most_s


async def test_a_wake_from_suspend_replaces_a_dead_connection_at_once(world):
    async with world:
        ann, bob = await two_laptops_with(world, {b"f": b"old"})
        bob.link.lose_connections()
        await ann.write_file("f", b"new")
        await asyncio.sleep(1)
        assert await bob.read_file("f") == b"old"
        bob.clock.wake()
        await asyncio.sleep(0.1)
        assert await bob.read_file("f") == b"new"


async def test_catching_up_costs_what_changed_and_not_what_is_cached(world):
    async with world:
        ann, bob = await two_laptops_with(world, {})
        costs = []
        for name, count in ((b"few", 10), (b"many", 2000)):
            directory = await ann.mkdir(name)
            for number in range(count):
                await ann.tree.make(directory, b"%d" % number, stat.S_IFREG | 0o644)
            await world.settle()
            assert len(await bob.tree.list(directory)) == count
            await bob.stop()
            for number in range(10):
                await ann.write_file(name + b"/%d" % number, b"new")
            await ann.sync()
            before_bytes = sum(bob.link.carried_bytes)
            await bob.start()
            await bob.sync()
            assert (await bob.stat(name + b"/9")).size == 3
            costs.append(sum(bob.link.carried_bytes) - before_bytes)
        assert costs[1] < costs[0] + 200 < 4000


@pytest.mark.parametrize("how", ["emptied", "temporary file renamed over it"])
async def test_a_crash_in_mid_save_leaves_the_old_content(world, how):
    async with world:
        ann, bob = await two_laptops_with(world, {b"doc": b"old", b"tmp": b""})
        handle = await ann.open("doc" if how == "emptied" else "tmp", os.O_WRONLY | os.O_TRUNC)
        await handle.flush()
        await handle.write(0, b"half")
        if how != "emptied":
            await ann.tree.rename((ROOT, b"tmp"), (ROOT, b"doc"))
        await world.settle()
        assert (await ann.read_file("doc"), await bob.read_file("doc")) == (b"half", b"old")
        await ann.crash()
        await ann.start()
        await world.settle()
        assert await ann.read_file("doc") == await bob.read_file("doc") == b"old"


async def test_an_orderly_stop_keeps_what_was_appended_to_an_open_file(world):
    async with world:
        ann, _ = await two_laptops_with(world, {b"log": b"one"})
        await (await ann.open("log", os.O_WRONLY)).write(3, b" two")
        await ann.stop()
        await ann.start()
        assert await ann.read_file("log") == b"one two"


async def test_emptying_an_empty_lock_file_leaves_other_laptops_handles_alone(world):
    async with world:
        ann, bob = await two_laptops_with(world, {b"lock": b""})
        async with await ann.open("lock") as held:
            await bob.write_file("lock", b"")
            await world.settle()
            assert not held.superseded


async def test_rotating_an_open_log_keeps_its_content_through_a_crash(world):
    async with world:
        ann, _ = await two_laptops_with(world, {b"log": b"precious", b"log.1": b"old"})
        await (await ann.open("log", os.O_WRONLY)).write(8, b" more")
        await ann.tree.rename((ROOT, b"log"), (ROOT, b"log.1"))
        await ann.crash()
        await ann.start()
        assert await ann.contents() == {b"log.1": b"precious"}
