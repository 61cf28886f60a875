"""Who is told of conflicts, refused changes and lost files, in which words, and how often."""

import asyncio
import contextlib
import shutil

import pytest

from rig.data import MIB, noise
from rig.scenes import Desk, play
from roamfs.actors.server.placement.commands import Revoke, SetQuota

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def told(laptop):
    """All that it comes to tell."""
    notices = []
    with contextlib.suppress(TimeoutError):
        while True:
            notices += await asyncio.wait_for(laptop.notices(), 10)
    return notices


async def write_apart(world, ann, bob, *names):
    bob.link.cut()
    for name in names:
        await ann.write_file(name, b"ann\n2\n3\n")
        await bob.write_file(name, b"1\n2\nbob\n")
    await ann.sync()
    bob.link.mend()
    await world.settle()


async def test_both_laptops_are_told_of_every_kind_of_conflict_with_both_names(world):
    scenes = [
        ("write d/f", "write d/f"),
        ("vim d/f", "save d/f"),
        ("write d/f", "vim d/f"),
        ("write d/f", "word d/f"),
        ("write d/n", "write d/n"),
        ("write d/f", "rm d/f"),
        ("rm d/f", "write d/f"),
        ("rm d/f", "save d/f"),
        ("mv d/f d/a", "mv d/f d/b"),
        ("mv d/f d/a", "rm d/f"),
        ("write e/x/n", "rm e/x"),
        ("rm e/x", "write e/x/n"),
    ]
    async with world:
        await play(world, scenes)
        ann, bob = world.laptops
        notices = await told(bob)
        assert await told(ann) == notices
        assert sorted(int(notice.path.split(b"/")[0][1:]) for notice in notices) == list(range(len(scenes)))
        for notice in notices:
            assert (notice.first_laptop, notice.laptop) == ("ann", "bob"), notice
            assert "ann" in notice.message and "bob" in notice.message
        copy = notices[0].copy.decode()
        words = f"s0/d/f: bob and ann wrote it apart; it now holds ann's version; bob's is kept as {copy}"
        assert notices[0].message == words
        cat = await world.laptop("cat")
        assert (await told(cat), len(cat.conflicts())) == ([], len(scenes))


async def test_a_conflict_is_told_once_and_one_that_merges_by_itself_never(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob", options={"auto_merge": ("*.md",)})
        await ann.mkdir(b"d")
        for name in ("d/f", "auto.md"):
            await ann.write_file(name, b"1\n2\n3\n")
        await world.settle()
        await bob.contents()
        await write_apart(world, ann, bob, "d/f", "auto.md")
        assert [notice.path for notice in await told(bob)] == [b"d/f"]
        await Desk(ann, "").mv("d", "e")
        await bob.crash(power_loss=True)
        shutil.rmtree(bob.folder / "cache")
        bob.link.cut()
        await bob.start()
        assert await told(bob) == []
        bob.link.mend()
        await world.settle()
        assert await told(bob) == []
        await bob.resolve("e/f", "theirs")
        await world.settle()
        await bob.contents()
        await write_apart(world, ann, bob, "e/f")
        assert [notice.path for notice in await told(bob)] == [b"e/f"]


async def test_a_refusal_is_told_once_for_as_long_as_it_lasts(world):
    async with world:
        ann = await world.laptop("ann")
        for name in ("a", "b"):
            ann.link.cut()
            await ann.write_file(name, noise(MIB // 8, name))
            await world.server.ask(SetQuota("main", 1024))
            ann.link.mend()
            await asyncio.sleep(10)
            (notice,) = await told(ann)
            assert (notice.kind, notice.path) == ("refused", None)
            assert "quota is used up" in notice.message
            await ann.stop()
            await ann.start()
            assert await told(ann) == []
            await world.server.ask(SetQuota("main", None))
            await ann.sync(60)
            assert await told(ann) == []


async def test_a_laptop_that_is_shut_out_is_told_once_it_has_something_to_send(world, logged):
    logged.allow("not connected", "refused a connection")
    async with world:
        ann = await world.laptop("ann")
        await world.server.ask(Revoke("ann"))
        assert await told(ann) == []
        await ann.write_file("f", b"mine")
        assert [notice.kind for notice in await told(ann)] == ["refused"]
        await asyncio.sleep(120)
        assert await told(ann) == []


async def test_lost_versions_and_work_that_was_set_aside_are_told(world, logged):
    logged.allow("the server has gone back", "some files had newer versions")
    async with world:
        ann = await world.laptop("ann")
        await world.back_up()
        await ann.write_file("f", noise(MIB))
        await ann.sync()
        await ann.evict("")
        await ann.stop()
        await ann.start()
        await world.recover()
        await ann.sync(60)
        assert [(notice.kind, notice.path) for notice in await told(ann)] == [("lost", b"f")]
        for times in (1, 0):
            await ann.stop()
            (ann.folder / "salvage/journal-1").mkdir(parents=True, exist_ok=True)
            await ann.start()
            assert ["roamfs salvage" in notice.message for notice in await told(ann)] == times * [True]
