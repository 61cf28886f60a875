"""What colleagues see of a git directory while a laptop's changes are on their way."""

import asyncio
import errno

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.git_steps import GitDesk

pytestmark = pytest.mark.looptime(noop_cycles=0)
BIG = noise(MIB // 2).hex()


async def colleagues(world):
    ann = GitDesk(await world.laptop("ann", rate_bytes_per_s=100 * KIB), "r.git")
    bob = GitDesk(await world.laptop("bob"), "r.git")
    await ann.init()
    await world.settle()
    for desk in (ann, bob):
        assert await desk.branches() == {"main": "0"}
    return ann, bob


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_ref_waits_for_its_objects_and_other_files_do_not(world, restarts):
    async with world:
        ann, bob = await colleagues(world)
        await ann.add("big", BIG)
        await ann.set("main", "1")
        await ann.laptop.write_file("note", b"new")
        if restarts:
            await ann.laptop.stop()
            await ann.laptop.start()
        await asyncio.sleep(3)
        ann.laptop.link.cut()
        assert await bob.branches() == {"main": "0"}
        assert await bob.laptop.read_file("note") == b"new"
        ann.laptop.link.mend()
        await world.settle()
        assert (await bob.branches(), await bob.read("objects/big")) == ({"main": "1"}, BIG)


async def test_an_object_that_gc_removes_is_still_sent_before_the_ref_that_needs_it(world):
    async with world:
        ann, bob = await colleagues(world)
        await ann.run("add loose; set main 1")
        await ann.add("pack", BIG)
        await ann.rm("objects/loose")
        await asyncio.sleep(3)
        ann.laptop.link.cut()
        assert (await bob.branches(), await bob.read("objects/loose")) == ({"main": "1"}, "ann")
        ann.laptop.link.mend()
        await world.settle()
        assert await bob.names("objects") == ["pack"]


@pytest.mark.parametrize(
    "script",
    [
        "write objects/tmp_pack BIG; rm objects/tmp_pack",
        "replace index BIG; replace index small",
        "add pack BIG; set main 1; rm HEAD; rm objects; rm refs",
    ],
)
async def test_what_nothing_relies_on_is_not_sent(world, script):
    async with world:
        ann, _ = await colleagues(world)
        await ann.laptop.stop()
        ann.laptop.link.cut()
        await ann.laptop.start()
        await ann.run(script.replace("BIG", BIG))
        ann.laptop.link.mend()
        await world.settle()
        assert ann.laptop.link.carried_bytes[0] < 200 * KIB


async def test_a_lock_excludes_while_it_is_open_and_not_once_it_is_left_behind(world):
    async with world:
        ann, bob = await colleagues(world)
        async with await ann.laptop.tree.create(*await ann.place("index.lock")) as lock:
            await lock.write(0, b"ann")
            await asyncio.sleep(2)
            with fails_with(errno.EEXIST):
                await bob.laptop.tree.create(*await bob.place("index.lock"))
        await ann.write("Cargo.lock")
        await world.settle()
        assert "index.lock" in await ann.names("")
        ann.laptop.link.cut()
        assert [name for name in await bob.names("") if name.endswith(".lock")] == ["Cargo.lock"]
        await (await bob.laptop.tree.create(*await bob.place("index.lock"))).close()
        await bob.run("write index.lock; mv index.lock index")
        await bob.laptop.sync(60)
        await ann.mv("index.lock", "index")
        ann.laptop.link.mend()
        await world.settle()
        assert {text for path, text in (await bob.contents()).items() if "index" in path} == {"=ann", "=bob"}


async def test_a_ref_that_changes_under_its_lock_is_not_overwritten(world):
    async with world:
        ann, bob = await colleagues(world)
        await bob.write("refs/heads/main.lock", "2" * 40 + "\n")
        await ann.set("main", "1")
        await world.settle()
        with fails_with(errno.EBUSY):
            await bob.mv("refs/heads/main.lock", "refs/heads/main")
        assert await bob.branches() == {"main": "1"}


async def test_packing_an_unsent_ref_does_not_overwrite_a_colleagues_packed_one(world):
    async with world:
        ann, bob = await colleagues(world)
        await ann.add("big", BIG)
        await ann.set("main", "1")
        await bob.run("set main 2; pack")
        await bob.laptop.sync(60)
        await asyncio.sleep(1)
        await ann.pack()
        await world.settle()
        assert await bob.shown() == "main=2 main@ann=1 | refs/heads/main"


async def test_an_object_whose_last_close_comes_late_is_published_before_its_name(world):
    async with world:
        ann, bob = await colleagues(world)
        async with await ann.laptop.tree.create(*await ann.place("objects/tmp_obj")) as handle:
            await handle.write(0, b"object")
            await handle.flush()
            await ann.run("ln objects/tmp_obj objects/x; rm objects/tmp_obj; set main 1")
            await asyncio.sleep(1)
            ann.laptop.link.cut()
            assert (await bob.branches(), await bob.read("objects/x")) == ({"main": "1"}, "object")
            ann.laptop.link.mend()


async def test_a_pinned_reader_that_loses_its_link_has_no_ref_without_its_objects(world):
    async with world:
        ann, bob = await colleagues(world)
        await ann.laptop.pin("r.git")
        await bob.add("big", BIG)
        await bob.set("main", "1")
        await asyncio.sleep(3)
        ann.laptop.link.cut()
        await asyncio.sleep(60)
        assert await ann.branches() == {"main": "0"}
        ann.laptop.link.mend()
