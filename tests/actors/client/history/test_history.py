"""Earlier versions, deleted things, and what collecting them may and may not take."""

import asyncio
import errno
import os

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.scenes import Desk
from roamfs.actors.client import ROOT
from roamfs.actors.server.placement.commands import Collect
from roamfs.storage.maintenance.gc import DAY_NS

RETENTION_NS = 30 * DAY_NS
pytestmark = pytest.mark.looptime(noop_cycles=0)


async def collect(world, retention_ns=0):
    return (await world.server.ask(Collect(retention_ns)))["main"]


async def step_by_step(desk, script):
    for command in script.split(";"):
        await desk.run(command)
        await desk.laptop.sync()


def stored_bytes(world):
    return sum(pack.stat().st_size for pack in world.server.folder.rglob("*.pack"))


async def test_history_follows_a_name_through_every_kind_of_save(world):
    async with world:
        ann, bob = Desk(await world.laptop("ann"), ""), Desk(await world.laptop("bob"), "")
        await step_by_step(ann, "write f 1; write f 22; save f 333; vim f 4444")
        await world.settle()
        await bob.run("word f 55555")
        listed = [(v.version, v.size, v.state, v.laptop) for v in await bob.laptop.history("f")]
        assert listed == [*((n, n, "overwritten", "ann") for n in (1, 2, 3, 4)), (5, 5, "current", "bob")]
        for version, text in ((None, "4444"), (2, "22"), (5, "55555")):
            await bob.laptop.restore("f", version)
            await world.settle()
            assert await ann.contents() == {"f": f"={text}"}
        await ann.laptop.restore("f", 1, to="old/first")
        assert await ann.laptop.read_file("old/first") == b"1"
        for arguments, code in ((("f", 99), errno.EINVAL), (("f", 1, "old"), errno.EEXIST), (("no",), errno.ENOENT)):
            with fails_with(code):
                await ann.laptop.restore(*arguments)


async def test_history_names_who_deleted_or_moved_a_colleagues_file(world):
    async with world:
        ann, bob = Desk(await world.laptop("ann"), ""), Desk(await world.laptop("bob"), "")
        await step_by_step(ann, "mkdir d; write d/f 1; write d/f 22; write d/g")
        await world.settle()
        await bob.run("rm d/f; mv d/g d/h")
        listed = [(v.path, v.state, v.laptop) for path in ("d/f", "d/g", "d") for v in await bob.laptop.history(path)]
        assert listed[:3] == [(b"d/f", "overwritten", "ann"), (b"d/f", "deleted", "bob"), (b"d/g", "moved", "bob")]
        assert listed[-1] == (b"d/f", "deleted", "bob")


async def test_restoring_keeps_an_unsent_version_in_history_and_sends_no_data(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=100 * KIB)
        await ann.write_file("f", noise(MIB, 1))
        await ann.sync()
        await ann.write_file("f", noise(MIB, 2))
        await ann.restore("f", 1)
        await ann.sync()
        assert len(await ann.history("f")) == 3
        assert await ann.read_file("f") == noise(MIB, 1)
        assert ann.link.carried_bytes[0] < 2.5 * MIB


async def test_a_deleted_folder_comes_back_as_it_was_when_it_went(world):
    async with world:
        ann = Desk(await world.laptop("ann"), "")
        await step_by_step(ann, "mkdir d; mkdir d/e; mkdir d/empty; write d/e/f; write d/long-gone; rm d/long-gone")
        await asyncio.sleep(3600)
        await step_by_step(ann, "write d/g 1; vim d/g 2; symlink d/l g; ln d/g d/h; chmod d/e/f 700")
        await ann.laptop.tree.set_xattr(await ann.node("d/g"), b"user.x", b"y")
        await ann.laptop.sync()
        before, mtime_ns = await ann.contents(), (await ann.laptop.stat("d/g")).mtime_ns
        await ann.rm("d")
        deleted = [version.path for version in await ann.laptop.history("d") if version.state == "deleted"]
        assert deleted == [b"d", b"d/e", b"d/empty", b"d/g", b"d/h", b"d/l", b"d/long-gone"]
        assert await ann.laptop.restore("d/e/f") == 1
        assert await ann.contents() == {"d/": "", "d/e/": "", "d/e/f": "=ann,700"}
        await ann.laptop.restore("d")
        assert await ann.contents() == before
        assert (await ann.laptop.stat("d/g")).mtime_ns == mtime_ns
        assert await ann.laptop.tree.xattrs(await ann.node("d/g")) == {b"user.x": b"y"}
        await step_by_step(ann, "; rm d")
        await ann.laptop.restore("d")
        assert await ann.contents() == before


async def test_a_version_is_kept_for_thirty_days_after_it_was_replaced(world):
    async with world:
        ann = await world.laptop("ann")
        for name in ("f", "gone", "kept"):
            await ann.write_file(name, noise(MIB, name))
        await ann.sync()
        world.server.clock.skip(100 * DAY_NS)
        await ann.write_file("f", b"new")
        await ann.tree.remove(ROOT, b"gone")
        await ann.sync()
        world.server.clock.skip(29 * DAY_NS)
        assert (await collect(world, RETENTION_NS)).freed_bytes == 0
        assert [len(await ann.history(name)) for name in ("f", "gone")] == [2, 1]
        world.server.clock.skip(2 * DAY_NS)
        collected = await collect(world, RETENTION_NS)
        assert (collected.versions, collected.freed_bytes // MIB, stored_bytes(world) // MIB) == (2, 2, 1)
        assert len(await ann.history("f")) == 1
        with fails_with(errno.ENOENT):
            await ann.restore("gone")
        assert await (await world.laptop("new")).contents() == {b"f": b"new", b"kept": noise(MIB, "kept")}
    assert len(world.server.records()) == 1


async def test_collecting_over_and_over_does_not_stop_or_harm_an_upload(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB)
        world.server.disk.latency_s = 0.01
        await ann.write_file("f", noise(3 * MIB))
        for _ in range(6):
            await collect(world)
            await asyncio.sleep(0.7)
        await ann.sync(600)
        assert await (await world.laptop("new")).contents() == {b"f": noise(3 * MIB)}
        assert ann.conflicts() == []


@pytest.mark.parametrize("step", ["write pack", "sync pack", "remove pack"])
async def test_a_collection_that_fails_halfway_loses_nothing_and_the_next_finishes(world, step):
    async with world:
        ann = await world.laptop("ann")
        for name, seed in (("f", 1), ("g", 2), ("f", 3)):
            await ann.write_file(name, noise(MIB, seed))
            await ann.sync()
        world.server.disk.fails = step.__eq__
        assert "error" in await collect(world)
        await world.server.crash(power_loss=True)
        await world.server.start()
        await collect(world)
        assert stored_bytes(world) // MIB == 2
        assert await (await world.laptop("new")).contents() == {b"f": noise(MIB, 3), b"g": noise(MIB, 2)}


async def test_a_laptop_that_returns_after_a_collection_loses_nothing_that_it_holds(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        first, late = Desk(ann, ""), Desk(bob, "")
        await first.run("mkdir d; mkdir d/e; mkdir same; write same/f; write changed; write removed")
        for name in ("d/e/patched", "moved", "unread"):
            await ann.write_file(name, noise(MIB, name))
        await world.settle()
        for name in ("d/e/patched", "moved", "same/f", "changed"):
            await bob.read_file(name)
        await bob.stop()
        bob.link.cut()
        await bob.start()
        for name in ("d/e/patched", "unread"):
            async with await bob.open(name, os.O_WRONLY) as handle:
                await handle.write(MIB, b"more")
        await late.run("mv moved safe; mkdir new; write new/f")
        await step_by_step(first, "rm d; rm moved; write unread; write changed 2; rm removed; write added")
        world.server.clock.skip(40 * DAY_NS)
        await collect(world, RETENTION_NS)
        assert stored_bytes(world) < KIB
        bob.link.mend()
        await bob.sync(60)
        await world.settle()
        kinds = {conflict.path: (conflict.kind, conflict.copy) for conflict in bob.conflicts()}
        assert [kind for kind, _ in kinds.values()] == ["remove", "remove", "incomplete"]
        held = {b"d/e/patched": noise(MIB, "d/e/patched") + b"more", b"safe": noise(MIB, "moved")}
        held |= {b"same/f": b"ann", b"new/f": b"bob"}
        rest = {b"unread": b"ann", kinds[b"unread"][1]: bytes(MIB) + b"more", b"changed": b"2", b"added": b"ann"}
        bob.link.cut()
        assert {name: await bob.read_file(name) for name in held} == held
        bob.link.mend()
        await bob.sync(60)
        assert (
            await ann.contents() == await bob.contents() == held | rest | dict.fromkeys([b"d", b"d/e", b"same", b"new"])
        )
        assert bob.status().problem is None


async def test_each_later_save_over_a_collected_base_goes_to_the_same_copy(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.write_file("f", noise(100 * KIB))
        await world.settle()
        async with await bob.open("f", os.O_WRONLY) as handle:
            await ann.write_file("f", b"ann")
            await ann.sync()
            await bob.evict("")
            world.server.clock.skip(40 * DAY_NS)
            await collect(world, RETENTION_NS)
            for at in (0, 1):
                await handle.write(100 * KIB + at, b"x")
                await handle.fsync()
                await bob.sync(60)
        (conflict,) = bob.conflicts()
        assert (await ann.read_file(conflict.copy)).endswith(b"\0xx")


async def test_after_a_collection_only_the_parts_of_a_directory_that_changed_are_listed_again(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        for number in range(3000):
            await ann.tree.make(ROOT, b"%04d" % number, 0o100644)
        await world.settle()
        await bob.tree.list(ROOT)
        await bob.stop()
        listing_bytes = bob.link.carried_bytes[1]
        await step_by_step(Desk(ann, ""), "rm 2990; write 2991; write z")
        await collect(world)
        await bob.start()
        await bob.sync()
        assert await bob.tree.list(ROOT) == await ann.tree.list(ROOT)
        assert (await bob.stat("2991")).size == 3
        assert bob.link.carried_bytes[1] - listing_bytes < listing_bytes / 3


@pytest.mark.parametrize("deletion", ["rm d/f-v1; rm d", "mkdir trash; mv d trash/d; rm trash"])
async def test_a_folder_comes_back_with_a_file_that_was_renamed_aside_and_from_the_trash(world, deletion):
    async with world:
        ann = Desk(await world.laptop("ann"), "")
        await step_by_step(ann, "mkdir d; write d/f 1; mv d/f d/f-v1; write d/f 2")
        await ann.laptop.tree.set_attributes(await ann.node("d/f"), mtime_ns=7)
        await step_by_step(ann, f"; {deletion}")
        await ann.laptop.restore("d")
        assert await ann.contents() == {"d/": "", "d/f": "=2", "d/f-v1": "=1"}
        assert (await ann.laptop.stat("d/f")).mtime_ns == 7
