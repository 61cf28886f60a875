"""A state folder that is put back from a copy, or used on a second machine."""

import asyncio
import errno
import stat

import pytest
from msgspec.structs import replace

from rig.data import MIB, fails_with, flip, noise
from rig.world import Laptop
from roamfs.actors.client import ROOT
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.server.placement.commands import Collect, Revoke, Survey
from roamfs.experiments.links import Link
from roamfs.experiments.world import copy_folder

pytestmark = pytest.mark.looptime(noop_cycles=0)


@pytest.fixture(autouse=True)
def expect_the_news(logged):
    logged.allow("this state folder is a copy")


async def chmod(laptop, name, mode):
    await laptop.tree.set_attributes((await laptop.stat(name)).node, mode=mode)


async def mode_of(laptop, name):
    return stat.S_IMODE((await laptop.stat(name)).mode)


async def with_three_unsent(world, *, frozen=False):
    ann = await world.laptop("ann")
    await ann.write_file("keys", b"secret")
    await ann.write_file("one", b"1")
    await ann.sync()
    ann.link.cut()
    if not frozen:
        ann.link.reset()
        await asyncio.sleep(1)
    await chmod(ann, "keys", 0o666)
    await ann.tree.rename((ROOT, b"one"), (ROOT, b"two"))
    await ann.write_file("scratch", b"\n")
    return ann


async def undo(ann):
    await chmod(ann, "keys", 0o600)
    await ann.tree.rename((ROOT, b"two"), (ROOT, b"one"))
    await ann.tree.remove(ROOT, b"scratch")


async def put_back(laptop, copy):
    await laptop.stop()
    laptop.replace_folder(copy)
    await laptop.start()


async def clone_of(world, original, name="clone"):
    clone = Laptop(world.root / name, Link(world.network), world.rng)
    copy_folder(original.folder, clone.folder)
    world.laptops.append(clone)
    await clone.start()
    return clone


async def laptops(world):
    return {view.name: view for view in (await world.server.ask(Survey(with_laptops=True))).laptops}


@pytest.mark.parametrize("variant", ["plain", "frozen", "remounted", "collected", "with no origins"])
async def test_nothing_is_applied_twice_and_new_work_is_kept(world, monkeypatch, variant):
    if variant == "with no origins":
        add = ChangeLog._add
        monkeypatch.setattr(ChangeLog, "_add", lambda self, entry: add(self, replace(entry, origin=(0, 0))))
    async with world:
        ann = await with_three_unsent(world, frozen=variant == "frozen")
        if variant == "frozen":
            await asyncio.sleep(1)
            assert ann.client._laptop.change_log.journal.batches
        copy_folder(ann.folder, world.root / "copy")
        if variant == "remounted":
            await ann.stop()
            await ann.start()
        ann.link.mend()
        await ann.sync(60)
        await undo(ann)
        await ann.sync()
        if variant == "collected":
            await world.server.ask(Collect(0))
        ann.link.cut()
        await put_back(ann, world.root / "copy")
        await ann.write_file("since", b"new")
        ann.link.mend()
        await ann.sync(60)
        for laptop in (ann, await world.laptop("new")):
            assert await laptop.contents() == {b"keys": b"secret", b"one": b"1", b"since": b"new"}
            assert await mode_of(laptop, "keys") == 0o600
            assert laptop.conflicts() == []


async def test_what_never_arrived_is_kept_but_not_a_mode_that_was_taken_back(world):
    async with world:
        ann = await with_three_unsent(world)
        await ann.stop()
        copy_folder(ann.folder, world.root / "copy")
        await ann.start()
        await chmod(ann, "keys", 0o640)
        await undo(ann)
        ann.link.mend()
        await ann.sync(60)
        await put_back(ann, world.root / "copy")
        await ann.sync(60)
        assert await ann.contents() == {b"keys": b"secret", b"one": b"1", b"scratch": b"\n"}
        assert await mode_of(ann, "keys") == 0o600


@pytest.mark.parametrize("change", ["remove", "rewrite", "rewrite twice", "save by rename"])
async def test_a_change_in_a_copy_goes_on_from_what_the_original_sent(world, change):
    async with world:
        ann = await with_three_unsent(world)
        copy_folder(ann.folder, world.root / "copy")
        ann.link.mend()
        await ann.sync(60)
        ann.link.cut()
        await put_back(ann, world.root / "copy")
        if change == "remove":
            await ann.tree.remove(ROOT, b"scratch")
        elif change == "save by rename":
            await ann.write_file("tmp", b"newer")
            await ann.tree.rename((ROOT, b"tmp"), (ROOT, b"scratch"))
        else:
            for data in (b"first", b"newer")[change == "rewrite" :]:
                await ann.write_file("scratch", data)
        ann.link.mend()
        await ann.sync(60)
        expected = {b"keys": b"secret", b"two": b"1"} | ({} if change == "remove" else {b"scratch": b"newer"})
        assert await (await world.laptop("new")).contents() == expected
        assert ann.conflicts() == []


async def test_a_file_that_was_open_in_the_copy_is_not_saved_again(world):
    async with world:
        ann = await world.laptop("ann")
        async with await ann.tree.create(ROOT, b"f") as handle:
            await handle.write(0, b"closed once")
            await handle.flush()
            copy_folder(ann.folder, world.root / "copy")
        await ann.sync()
        await ann.tree.remove(ROOT, b"f")
        await ann.sync()
        await put_back(ann, world.root / "copy")
        await ann.sync(60)
        assert await ann.contents() == {}


async def test_a_copy_can_send_a_save_that_was_damaged_in_the_original(world):
    async with world:
        ann = await with_three_unsent(world)
        await ann.write_file("thesis", noise(MIB))
        await ann.stop()
        copy_folder(ann.folder, world.root / "copy")
        flip(max((ann.folder / "journal").glob("*.pack"), key=lambda pack: pack.stat().st_size), MIB // 2)
        ann.link.mend()
        await ann.start()
        await ann.sync(60)
        assert [conflict.kind for conflict in ann.conflicts()] == ["damaged"]
        await put_back(ann, world.root / "copy")
        await ann.sync(60)
        assert await (await world.laptop("new")).read_file("thesis") == noise(MIB)


async def test_a_clone_becomes_its_own_laptop_once_and_both_keep_their_work(world, logged):
    async with world:
        ann = await with_three_unsent(world)
        await ann.stop()
        clone = await clone_of(world, ann)
        await ann.start()
        await ann.write_file("of ann", noise(MIB))
        await clone.write_file("of the clone", noise(MIB, 1))
        ann.link.mend()
        await world.settle()
        generations = [laptop.client._laptop.link.generation for laptop in (ann, clone)]
        await asyncio.sleep(60)
        assert [laptop.client._laptop.link.generation for laptop in (ann, clone)] == generations
        assert await ann.contents() == await clone.contents()
        assert sorted(await ann.contents()) == [b"keys", b"of ann", b"of the clone", b"scratch", b"two"]
        assert ann.conflicts() == []
        assert (ann.status().name, clone.status().name) == ("ann-2", "ann")
        assert "goes on as a new laptop" in ann.status().notices[0]

        for laptop in (ann, clone):
            await laptop.crash(power_loss=True)
            await laptop.start()
        seen = await laptops(world)
        assert {name: view.phase for name, view in seen.items()} == {"ann": "connected", "ann-2": "connected"}
        assert seen["ann-2"].copy_of == seen["ann"].id


async def test_a_clone_of_a_running_mount_ends_the_fight_at_once(world):
    async with world:
        ann = await world.laptop("ann")
        await clone_of(world, ann)
        await asyncio.sleep(20)
        assert [view.phase for view in (await laptops(world)).values()] == ["connected", "connected"]
        assert ann.client._laptop.link.generation == 1


async def test_a_clone_has_no_more_rights_than_its_original(world, logged):
    logged.allow("not connected", "refused a connection")
    async with world:
        reader = await world.laptop("reader", invite=world.server.invite(read_only=True))
        await reader.stop()
        await clone_of(world, reader)
        await reader.start()
        assert [view.read_only for view in (await laptops(world)).values()] == [True, True]

        ann = await world.laptop("ann")
        await ann.stop()
        await clone_of(world, ann, "second")
        await world.server.ask(Revoke("ann"))
        await ann.start()
        assert "revoked" in ann.status().problem
        assert "ann-2" not in await laptops(world)


async def test_no_crash_outage_or_recovery_makes_a_laptop_look_like_a_copy(world, logged):
    logged.allowed = ["the server has gone back"]
    async with world:
        ann = await world.laptop("ann")
        await world.back_up()
        for steps in range(1, 14):
            await ann.stop()
            ann.disk.steps.clear()
            ann.disk.fails = lambda _: len(ann.disk.steps) == steps and bool(ann.die(power_loss=True))  # noqa: B023
            await ann.start()
            ann.disk.fails = lambda _: False
            await (ann.bury() if ann.is_dead else ann.crash())
            await ann.start()
        ann.link.cut()
        for _ in range(40):
            await ann.stop()
            await ann.start()
        ann.link.mend()
        await world.recover()
        await ann.sync(60)
        assert list(await laptops(world)) == ["ann"]


@pytest.mark.parametrize("fault", ["fails", "misses them"])
async def test_a_bad_listing_of_the_journal_loses_nothing(world, fault):
    async with world:
        ann = await with_three_unsent(world)
        await ann.stop()
        if fault == "fails":
            ann.disk.read_fails = "list journal".__eq__
            with fails_with(errno.EIO):
                await ann.start()
            ann.disk.read_fails = lambda _: False
        ann.disk.hides = lambda name: name.endswith((".log", ".pack"))
        await ann.start()
        await ann.write_file("more", b"more")
        ann.link.mend()
        await ann.sync(60)
        assert sorted(await (await world.laptop("new")).contents()) == [b"keys", b"more", b"scratch", b"two"]


async def test_a_cache_that_cannot_be_read_just_now_is_not_thrown_away(world):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("f", noise(MIB))
        await ann.pin("", wait=True)
        await ann.sync()
        await ann.stop()
        ann.link.cut()
        ann.disk.read_fails = "list pinned".__eq__
        with fails_with(errno.EIO):
            await ann.start()
        ann.disk.read_fails = lambda _: False
        await ann.start()
        assert await ann.read_file("f") == noise(MIB)
