"""Packs that are missing or rotten: the server never overwrites what it cannot see, nor vouches for what is bad."""

import asyncio
import errno
import shutil

import pytest

from rig.data import KIB, MIB, fails_with, flip, noise
from roamfs.actors.server.placement.commands import Collect, GiveUpPacks, MoveVolume, Recheck, Survey
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io.database import Database, scan
from roamfs.storage.maintenance import upgrade
from roamfs.storage.volume.tables import TABLES

pytestmark = pytest.mark.looptime(noop_cycles=0)


@pytest.fixture(autouse=True)
def expect_the_news(logged):
    logged.allow("stored data is damaged", "a shard is not serving")


async def stored(world, **files):
    """By a laptop that then holds nothing of them."""
    ann = await world.laptop("ann")
    for name, data in files.items():
        await ann.write_file(name, data)
        await ann.sync()
    await ann.evict("")
    return ann


async def main_volume(world):
    return (await world.server.ask(Survey())).volumes[0]


async def damage(world):
    figures = (await main_volume(world)).stats
    return figures.damaged_chunks, figures.damaged_paths


async def fresh_read(world, name):
    return await (await world.laptop(f"new{len(world.laptops)}")).read_file(name)


def as_an_earlier_release_left_it(folder):
    def strip(txn):
        facts = database.tables["facts"]
        for key, _ in list(scan(txn, facts, b"")):
            if key not in (b"used", b"epoch", b"ended"):
                txn.delete(key, db=facts)

    database = Database(folder / "tree.lmdb", TABLES)
    database.write(strip)
    database.close()


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("state", ["empty", "absent"])
async def test_a_volume_is_not_served_until_its_packs_are_back(world, state, is_released):
    async with world:
        ann = await stored(world, big=noise(3 * MIB))
        await world.server.stop()
        folder = world.server.folder / "volumes/main"
        if is_released:
            as_an_earlier_release_left_it(folder)
        (folder / "packs").rename(world.root / "unmounted")
        if state == "empty":
            (folder / "packs").mkdir()
        with pytest.raises(RoamfsError, match=r"lacks 000000000001\.pack"):
            await world.server.start()
        shutil.rmtree(folder / "packs", ignore_errors=True)
        (world.root / "unmounted").rename(folder / "packs")
        await world.server.start()
        await ann.write_file("small", b"small")
        await ann.sync(60)
        assert await fresh_read(world, "big") == noise(3 * MIB)


async def test_a_volume_whose_packs_go_while_it_is_served_stops_and_comes_back_by_itself(world):
    async with world:
        ann = await stored(world, big=noise(MIB))
        (pack,) = world.server.packs()
        pack.rename(world.root / "away")
        with fails_with(errno.EIO):
            await ann.read_file("big")
        assert "lacks" in (await main_volume(world)).problem
        (world.root / "away").rename(pack)
        assert await damage(world) == (0, [])
        await ann.sync(60)
        assert await ann.read_file("big") == noise(MIB)


@pytest.mark.parametrize("fault", ["fails", "misses them"])
async def test_a_bad_listing_of_the_packs_truncates_nothing(world, fault):
    async with world:
        ann = await stored(world, big=noise(MIB))
        await world.server.stop()
        if fault == "fails":
            world.server.disk.read_fails = "list packs".__eq__
            with pytest.raises(RoamfsError, match="Input/output error"):
                await world.server.start()
            world.server.disk.read_fails = lambda _: False
        world.server.disk.hides = lambda name: name.endswith(".pack")
        await world.server.start()
        await ann.write_file("small", b"small")
        await ann.sync(60)
        assert await fresh_read(world, "big") == noise(MIB)


async def test_packs_that_are_given_up_are_mended_by_laptops_or_by_their_return(world):
    async with world:
        ann = await stored(world, held=noise(MIB), unheld=noise(MIB, 1))
        await ann.read_file("held")
        (pack,) = world.server.packs()
        pack.rename(world.root / "away")
        await world.server.ask(GiveUpPacks("main"))
        await asyncio.sleep(20)
        assert (await damage(world))[1] == [b"unheld"]
        assert pack not in world.server.packs()  # its number is not used again
        (world.root / "away").rename(pack)
        await world.server.stop()
        await world.server.start()
        await asyncio.sleep(1)
        assert await damage(world) == (0, [])


async def test_a_pack_that_is_cut_short_is_damage(world):
    async with world:
        ann = await stored(world, first=noise(100 * KIB), last=noise(100 * KIB, 1))
        await world.server.stop()
        (pack,) = world.server.packs()
        pack.write_bytes(pack.read_bytes()[:-1000])
        await world.server.start()
        assert await damage(world) == (1, [b"last"])
        await ann.write_file("last", noise(100 * KIB, 1))
        await ann.sync(60)
        assert await damage(world) == (0, [])


@pytest.mark.parametrize("size", [100, 300 * KIB, 3 * MIB])
@pytest.mark.parametrize("finder", ["nobody", "a read", "a pin", "fsck", "a backup", "gc"])
async def test_saving_the_same_content_mends_it_whoever_found_the_damage(world, logged, finder, size):
    async with world:
        ann = await stored(world, f=noise(size), junk=noise(MIB, 1))
        flip(world.server.packs()[0], 60 + size // 2)
        if finder == "a read":
            with fails_with(errno.EIO):
                await ann.read_file("f")
        elif finder == "a pin":
            with fails_with(errno.EIO):
                await ann.pin("f", wait=True)
            await ann.unpin("f")
        elif finder == "fsck":
            await world.server.stop()
            suspects = world.server.suspects()
            await world.server.start()
            await world.server.ask(Recheck("main", suspects))
        elif finder == "a backup":
            await world.back_up()
        elif finder == "gc":
            await ann.write_file("junk", b"")
            await ann.sync()
            await world.server.ask(Collect(0))
        if finder != "nobody":
            assert await damage(world) == (1, [b"f"])
            assert ["f"] in [event.get("paths") for event in logged.seen]
        await ann.write_file("another name", noise(size))
        await ann.sync(60)
        assert await damage(world) == (0, [])
        assert (await main_volume(world)).stats.damage_found == 1
        assert await fresh_read(world, "f") == noise(size)


@pytest.mark.parametrize("size", [600 * KIB, 9 * MIB])
async def test_a_save_that_is_nearly_the_same_is_not_confirmed_on_top_of_rot(world, size):
    async with world:
        ann = await stored(world, f=noise(size))
        await asyncio.sleep(1)
        flip(world.server.packs()[0], size // 3)
        await ann.write_file("g", noise(size) + b"one more line")
        await ann.sync(60)
        assert await fresh_read(world, "g") == noise(size) + b"one more line"


@pytest.mark.parametrize("swapped", ["packs/000000000001.pack", "tree.lmdb", "packs"])
async def test_no_save_is_confirmed_into_a_file_that_has_been_swapped(world, logged, swapped):
    logged.allow("cannot send changes")
    async with world:
        ann = await stored(world, f=noise(100 * KIB))
        path = world.server.folder / "volumes/main" / swapped
        path.rename(world.root / "away")
        if swapped == "packs":
            path.mkdir()
        else:
            shutil.copy(world.root / "away", path)
        await ann.write_file("g", noise(100 * KIB, 1))
        if swapped == "packs":
            assert not await ann.sent(20)
            path.rmdir()
            (world.root / "away").rename(path)
        await ann.sync(60)
        await world.server.stop()
        await world.server.start()
        assert await fresh_read(world, "g") == noise(100 * KIB, 1)


async def test_a_pack_that_is_copied_back_slowly_leaves_no_marks(world):
    async with world:
        await stored(world, f=noise(2 * MIB))
        (pack,) = world.server.packs()
        whole = pack.read_bytes()
        pack.unlink()
        await asyncio.sleep(10)
        pack.write_bytes(whole[:MIB])
        await asyncio.sleep(10)
        assert (await damage(world))[1] == [b"f"]
        pack.write_bytes(whole)
        assert await damage(world) == (0, [])


async def test_a_damaged_page_is_mended_and_nothing_under_it_is_collected_meanwhile(world):
    async with world:
        ann = await stored(world, f=noise(3 * MIB))
        (pack,) = world.server.packs()
        flip(pack, pack.stat().st_size - 20)
        assert "manifest is damaged" in (await world.server.ask(Collect(0)))["main"]
        assert await damage(world) == (1, [b"f"])
        sent_bytes = ann.status().sent_bytes
        await ann.write_file("g", noise(3 * MIB))
        await ann.sync()
        assert ann.status().sent_bytes - sent_bytes < 50 * KIB
        assert await fresh_read(world, "f") == noise(3 * MIB)


@pytest.mark.parametrize("read_only", [False, True])
async def test_a_read_succeeds_when_a_connected_laptop_holds_what_is_damaged(world, read_only):
    async with world:
        ann = await stored(world, f=noise(MIB))
        bob = await world.laptop("bob", invite=world.server.invite(read_only=read_only))
        await bob.read_file("f")
        flip(world.server.packs()[0], 500 * KIB)
        assert await ann.read_file("f") == noise(MIB)
        assert await damage(world) == (0, [])


async def test_the_marks_outlast_a_restart_and_a_laptop_that_comes_later_is_asked(world):
    async with world:
        ann = await stored(world, f=noise(MIB))
        bob = await world.laptop("bob")
        await bob.pin("f", wait=True)
        await bob.stop()
        flip(world.server.packs()[0], 500 * KIB)
        with fails_with(errno.EIO):
            await ann.read_file("f")
        await world.server.crash(power_loss=True)
        await world.server.start()
        assert await damage(world) == (1, [b"f"])
        await bob.start()
        await asyncio.sleep(5)
        assert await ann.read_file("f") == noise(MIB)


async def test_a_bad_block_that_becomes_readable_again_is_no_longer_damage(world):
    async with world:
        ann = await stored(world, f=noise(1000))
        world.server.disk.read_fails = lambda step: step.startswith("read") and step.endswith(".pack")
        with fails_with(errno.EIO):
            await ann.read_file("f")
        assert await damage(world) == (1, [b"f"])
        world.server.disk.read_fails = lambda _: False
        assert await ann.read_file("f") == noise(1000)
        assert await damage(world) == (0, [])


async def test_what_is_appended_to_a_damaged_file_is_kept_beside_it(world):
    async with world:
        ann = await stored(world, f=noise(100 * KIB))
        flip(world.server.packs()[0], 1000)
        with fails_with(errno.EIO):
            await ann.read_file("f")
        async with await ann.open("f", 1) as handle:
            await handle.write(100 * KIB, b"appended")
        await ann.sync()
        (conflict,) = ann.conflicts()
        assert conflict.kind == "incomplete"
        assert (await fresh_read(world, conflict.copy)).endswith(b"appended")
        await ann.write_file("g", noise(100 * KIB))
        await ann.sync()
        assert await fresh_read(world, "f") == noise(100 * KIB)


async def test_a_damaged_version_is_not_restored_and_its_mark_goes_with_it(world):
    async with world:
        ann = await stored(world, f=noise(1000))
        flip(world.server.packs()[0], 500)
        await ann.write_file("f", b"new")
        with fails_with(errno.EIO):
            await ann.restore("f")
        assert await damage(world) == (1, [])
        assert (await world.server.ask(Survey())).problems == []
        await world.server.ask(Collect(0))
        assert await damage(world) == (0, [])


@pytest.mark.parametrize("fault", ["rot", "a pack has gone", "a failed listing"])
async def test_a_move_that_would_arrive_incomplete_fails_and_keeps_its_source(world, fault):
    world.server.shards = 2
    async with world:
        ann = await stored(world, f=noise(MIB))
        (pack,) = world.server.packs()
        whole = pack.read_bytes()
        if fault == "rot":
            flip(pack, 500 * KIB)
        elif fault == "a pack has gone":
            pack.unlink()
        else:
            world.server.disk.read_fails = "list packs".__eq__
        for _ in range(2):
            with pytest.raises(RoamfsError, match="stays on shard 0"):
                await world.server.ask(MoveVolume("main", 1))
        assert (world.server.folder / "volumes/main/tree.lmdb").exists()
        pack.write_bytes(whole)
        world.server.disk.read_fails = lambda _: False
        await world.server.ask(MoveVolume("main", 1))
        await ann.sync(60)
        assert await ann.read_file("f") == noise(MIB)


async def test_an_upgrade_of_many_steps_finds_every_pack(world, monkeypatch):
    monkeypatch.setattr(upgrade, "_CHUNKS_A_STEP", 2)
    monkeypatch.setattr(upgrade, "_RECORDS_A_STEP", 2)
    async with world:
        ann = await world.laptop("ann")
        for number in range(6):
            await ann.write_file(f"f{number}", noise(100, number))
            await ann.sync(60)
            await world.server.stop()
            as_an_earlier_release_left_it(world.server.folder / "volumes/main")
            await world.server.start()
        await asyncio.sleep(1)
        for pack in world.server.packs():
            pack.rename(world.root / "away")
            assert pack.name in (await main_volume(world)).problem
            (world.root / "away").rename(pack)
            assert (await main_volume(world)).problem is None
