"""Backups: consistent, incremental, and never worse than the one before."""

import asyncio
import contextlib
import errno

import pytest

from rig.data import KIB, MIB, fails_with, flip, noise
from roamfs.actors.server.placement.commands import Collect
from roamfs.actors.server.shard.fsck_process import check
from roamfs.experiments.disks import SimulatedDisk

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def saved(laptop, name, data):
    await laptop.write_file(name, data)
    await laptop.sync()


def packs(folder):
    return {path.name: path.stat().st_size for path in folder.glob("packs/*")}


async def test_only_what_is_new_is_copied_and_what_was_collected_goes(world):
    async with world:
        ann, kept = await world.laptop("ann"), world.root / "backup/volumes/main"
        await saved(ann, "big", noise(8 * MIB))
        assert await world.back_up() > 8 * MIB
        assert await world.back_up() == 0
        await saved(ann, "small", noise(100 * KIB, 1))
        assert 100 * KIB < await world.back_up() < 640 * KIB
        await saved(ann, "big", b"")
        await world.server.ask(Collect(0))
        await world.back_up()
        assert packs(kept) == packs(world.server.folder / "volumes/main")
        assert check(kept).problems == []


async def test_a_backup_beside_writes_and_collections_is_one_instant(world):
    async def write():
        for number in range(40):
            await saved(ann, f"f{number % 3}", noise(200 * KIB, number))
            await world.server.ask(Collect(0))

    async with world:
        ann, world.server.disk.latency_s, made = await world.laptop("ann"), 0.01, 0
        writing = asyncio.create_task(write())
        while not writing.done():
            with contextlib.suppress(OSError):  # while a collection runs
                await world.back_up()
                made += 1
                assert check(world.root / "backup/volumes/main").problems == []
            await asyncio.sleep(0.05)
        await writing
        assert made > 3


async def test_a_backup_that_fails_at_any_step_leaves_the_last_one_whole(world):
    async with world:
        ann, kept = await world.laptop("ann"), world.root / "backup/volumes/main"
        await saved(ann, "f", noise(300 * KIB))
        await world.back_up()
        await saved(ann, "f", noise(300 * KIB, 1))
        await world.server.ask(Collect(0))
        await saved(ann, "g", b"g")
        for steps in range(1, 100):
            disk = SimulatedDisk()
            disk.fails = lambda _: len(disk.steps) == steps  # noqa: B023 - used at once
            with contextlib.suppress(OSError):
                await world.back_up(disk=disk)
                break
            assert check(kept).problems == []
        assert steps > 5
        assert (check(kept).nodes, check(kept).problems) == (3, [])


@pytest.mark.parametrize("damage", ["deleted", "cut short", "changed"])
async def test_a_pack_that_the_server_has_lost_stays_in_the_backup(world, logged, damage):
    logged.allow("stored data is damaged")
    world.expect_clean = damage != "deleted"
    async with world:
        await saved(ann := await world.laptop("ann"), "f", noise(300 * KIB))
        await ann.evict("f")
        await world.back_up()
        (pack,) = world.server.packs()
        if damage == "changed":
            flip(pack, 100 * KIB)
            await saved(ann, "g", b"so that the pack grows")
        else:
            pack.unlink() if damage == "deleted" else pack.write_bytes(pack.read_bytes()[:100])
        await world.back_up(is_fresh=False)
        assert check(world.root / "backup/volumes/main").problems == []


async def test_a_damaged_chunk_that_was_copied_to_another_pack_is_not_taken_over_the_good_one(world, logged):
    logged.allow("stored data is damaged")
    async with world:
        ann = await world.laptop("ann")
        await saved(ann, "f", noise(300 * KIB))
        await saved(ann, "gone", noise(300 * KIB, 1))
        await world.back_up()
        await saved(ann, "gone", b"")
        await world.server.ask(Collect(0))
        await ann.stop()
        (pack,) = world.server.packs()
        flip(pack, 100 * KIB)
        await world.back_up()
        assert check(world.root / "backup/volumes/main").problems == []
        assert (len(world.copied.kept), world.copied.sent_back) == (1, 1)


async def test_a_whole_backup_is_kept_when_the_next_is_incomplete(world, logged):
    logged.allow("stored data is damaged")
    world.expect_clean = False
    async with world:
        await saved(ann := await world.laptop("ann"), "f", noise(300 * KIB))
        await world.back_up()
        await saved(ann, "f", noise(300 * KIB, 1))
        await ann.stop()
        await world.server.ask(Collect(0))
        flip(world.server.packs()[-1], 100 * KIB)
        for _ in range(2):
            await world.back_up()
        (earlier,) = (world.root / "backup/volumes").glob("main.replaced-*")
        assert (check(earlier).nodes, check(earlier).problems) == (2, [])


async def test_every_backup_says_that_it_is_incomplete_until_the_damage_is_mended(world, logged):
    logged.allow("stored data is damaged")
    async with world:
        ann = await world.laptop("ann")
        await saved(ann, "f", noise(300 * KIB))
        await ann.evict("f")
        flip(world.server.packs()[0], 100 * KIB)
        for _ in range(2):
            await world.back_up()
            assert len(world.copied.lacking) == 1
        await saved(ann, "again", noise(300 * KIB))
        await world.back_up()
        assert world.copied.damaged_at_source == []
        assert check(world.root / "backup/volumes/main").problems == []


async def test_a_damaged_pack_that_came_in_a_try_that_was_cut_short_is_still_verified(world, logged):
    logged.allow("stored data is damaged")
    world.expect_clean = False
    async with world:
        await saved(ann := await world.laptop("ann"), "f", noise(300 * KIB))
        await ann.stop()
        flip(world.server.packs()[0], 100 * KIB)
        disk = SimulatedDisk()
        disk.fails = lambda _: disk.steps.count("open copy") == 2
        with fails_with(errno.EIO):
            await world.back_up(disk=disk)
        assert packs(world.root / "backup/volumes/main")
        await world.back_up()
        assert len(world.copied.lacking) == 1


async def test_a_listing_that_fails_or_misses_packs_never_shrinks_the_backup(world):
    async with world:
        await saved(await world.laptop("ann"), "f", noise(300 * KIB))
        await world.back_up()
        world.server.disk.read_fails = "list packs".__eq__
        with fails_with(errno.EIO):
            await world.back_up()
        world.server.disk.read_fails = lambda _: False
        world.server.disk.hides = lambda _: True
        await world.back_up()
        assert check(world.root / "backup/volumes/main").problems == []


async def test_a_pack_number_that_is_used_again_is_not_taken_for_the_old_one(world, logged):
    async with world:
        await world.back_up()
        (world.root / "backup").rename(world.root / "empty")
        for content in (noise(1000, 1), noise(1000, 2)):
            laptop = await world.laptop(f"l{content[0]}")
            await saved(laptop, "f", content)
            await laptop.stop()
            await world.back_up()
            assert check(world.root / "backup/volumes/main").problems == []
            (world.root / "backup").rename(world.root / "full")
            (world.root / "empty").rename(world.root / "backup")
            await world.recover()
            (world.root / "backup").rename(world.root / "empty")
            (world.root / "full").rename(world.root / "backup")


async def test_a_full_backup_disk_is_an_error_and_harms_no_laptop(world):
    async with world:
        ann, disk = await world.laptop("ann"), SimulatedDisk()
        await saved(ann, "f", noise(MIB))
        disk.capacity = world.root / "backup", KIB
        with fails_with(errno.ENOSPC):
            await world.back_up(disk=disk)
        await saved(ann, "g", b"g")
