import asyncio
import errno

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.reading import far_laptop, is_here, read, received_bytes, round_trips, served
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)


def folder(name, files, size_bytes):
    return {f"{name}/{number:03}": size_bytes for number in range(files)}


async def test_membership_follows_renames_removes_and_both_kinds_of_save_and_can_be_changed_offline(world):
    async with world:
        ann, bob = await served(world, dict.fromkeys(["a", "b", "c", "d/x", "d/y", "e"], 10)), await far_laptop(world)
        assert await ann.add_to_group("g", "c", "d", "a", "b") == 5
        await ann.write_file("tmp", b"saved")
        await ann.tree.rename((ROOT, b"tmp"), (ROOT, b"c"))
        await ann.tree.rename((ROOT, b"a"), (ROOT, b"a~"))
        await ann.write_file("a", b"saved too")
        await ann.tree.remove(ROOT, b"a~")
        await ann.tree.rename((ROOT, b"d"), (ROOT, b"moved"))
        await ann.tree.remove(ROOT, b"b")
        await world.settle()
        assert await bob.group_members("g") == [b"c", b"moved/x", b"moved/y", b"a"]
        ann.link.cut()
        await ann.add_to_group("h", "e", "c")
        assert await bob.remove_from_group("g", "moved") == 2
        ann.link.mend()
        await world.settle()
        assert await bob.groups() == {"g": 1, "h": 2}
        with fails_with(errno.ENOENT):
            await bob.remove_from_group("g", "e")
        with pytest.raises(OSError, match="cannot name a group"):
            await bob.add_to_group("no spaces", "e")


async def test_the_group_touched_last_goes_first_and_then_the_one_before(world):
    async with world:
        ann = await served(world, folder("one", 40, 64 * KIB) | folder("two", 40, 64 * KIB))
        for name in ("one", "two"):
            await ann.add_to_group(name, name)
        await ann.sync()
        bob = await far_laptop(world)
        await round_trips(bob, ["one/000", "two/000"])
        while not await is_here(bob, "two"):
            await asyncio.sleep(0.05)
        assert (await bob.path_status("one")).files_offline < 10
        await asyncio.sleep(5)
        assert await is_here(bob, "one")
        assert received_bytes(bob) < 1.1 * 80 * 64 * KIB


async def test_a_group_or_a_hint_too_big_for_the_cache_evicts_neither_the_working_set_nor_its_own_start(world):
    async with world:
        ann = await served(world, folder("work", 20, 128 * KIB) | folder("huge", 100, 128 * KIB))
        await ann.add_to_group("huge", "huge")
        await ann.sync()
        bob = await far_laptop(world, cache_bytes=6 * MIB)
        await round_trips(bob, [*folder("work", 20, 0), "huge/000"])
        await asyncio.sleep(60)
        assert MIB < bob.status().prefetch.waiting_bytes < 3.5 * MIB
        with fails_with(errno.ENOSPC):
            await bob.prefetch("huge", wait=True)
        await asyncio.sleep(3600)
        assert [await is_here(bob, path) for path in ("work", "huge/001", "huge/099")] == [True, True, False]
        assert received_bytes(bob) < 7 * MIB
        assert bob.status().prefetch.wasted_bytes > MIB


async def test_a_hint_fetches_a_tree_even_with_prefetching_off_and_says_when_it_cannot(world):
    async with world:
        await served(world, folder("top/wide", 700, 10) | {"top/deep/er/big": 3 * MIB, "else": MIB})
        bob = await far_laptop(world, prefetch=False)
        await bob.prefetch("top", wait=True)
        assert (await is_here(bob, "top"), await is_here(bob, "else")) == (True, False)
        await world.server.stop()
        await asyncio.sleep(10)
        assert await read(bob, "top/deep/er/big") == noise(3 * MIB, "top/deep/er/big")
        with fails_with(errno.EHOSTUNREACH):
            await bob.prefetch("else")
