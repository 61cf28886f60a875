import asyncio
import errno
import os
import shutil
import stat

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.scenes import Desk
from roamfs.actors.client import ROOT, maintenance
from roamfs.actors.client.pins.fetcher import PinFetcher
from roamfs.actors.client.writeback.disk_budget import DiskBudget

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def two_laptops(world, **options):
    ann, bob = await world.laptop("ann"), await world.laptop("bob", options=options)
    await Desk(ann, "").run("mkdir d; mkdir d/e; write d/e/f; write loose 1")
    await ann.write_file("d/big", noise(MIB))
    await world.settle()
    return ann, bob


async def offline(laptop, *paths):
    """What can be read after a power loss with no server."""
    laptop.link.cut()
    await laptop.crash(power_loss=True)
    await laptop.start()
    found = []
    for path in paths:
        try:
            found.append(await laptop.read_file(path))
        except OSError as error:
            found.append(errno.errorcode[error.errno])
    laptop.link.mend()
    await laptop.sync(60)
    return found


async def test_a_pin_covers_what_a_folder_holds_now_and_later_wherever_it_moves(world):
    async with world:
        ann, bob = await two_laptops(world)
        assert (await bob.pin("d", wait=True)).complete
        await asyncio.sleep(3)
        assert await offline(bob, "d/big", "d/e/f", "loose") == [noise(MIB), b"ann", "EHOSTUNREACH"]
        await Desk(ann, "").run("save d/e/f 2; mkdir d/n; write d/n/g 3; mv loose d/in; mkdir far; mv d far/z")
        await asyncio.sleep(5)
        assert await offline(bob, "far/z/e/f", "far/z/n/g", "far/z/in") == [b"2", b"3", b"1"]
        assert [(pin.path, pin.files, pin.complete) for pin in bob.pins()] == [(b"far/z", 4, True)]


@pytest.mark.parametrize("change", ["save loose 2", "vim loose 2", "emacs loose 2", "rm loose; write loose 2"])
async def test_a_pinned_file_stays_pinned_through_a_save(world, change):
    async with world:
        ann, bob = await two_laptops(world)
        await bob.pin("loose", wait=True)
        await Desk(ann, "").run(change)
        await world.settle()
        assert await offline(bob, "loose") == [b"2"]


async def test_pinned_data_and_names_outlast_any_pressure_on_the_cache(world, monkeypatch):
    monkeypatch.setattr(maintenance, "_LEAST_NAMES_BYTES", 0)
    async with world:
        ann, bob = await two_laptops(world, cache_bytes=2 * MIB)
        await bob.pin("d", wait=True)
        await bob.write_file("d/own", noise(300 * KIB, 9))
        crowd = await ann.mkdir(b"crowd")
        for number in range(20):
            await ann.tree.make(crowd, b"%d" % number, 0o100644)
            await ann.tree.set_xattr((await ann.tree.lookup(crowd, b"%d" % number)).node, b"user.x", bytes(60 * KIB))
        await ann.write_file("huge", noise(6 * MIB, 1))
        await world.settle()
        await bob.read_file("huge")
        await bob.tree.list(crowd)
        for _ in range(2):
            await bob.sync()
        assert bob.status().cache_bytes <= 2 * MIB
        found = await offline(bob, "d/big", "d/own", "huge", "crowd/0")
        assert found == [noise(MIB), noise(300 * KIB, 9), "EHOSTUNREACH", "EHOSTUNREACH"]


async def test_what_cannot_fit_is_refused_and_what_outgrows_the_room_is_reported(world):
    async with world:
        ann, bob = await two_laptops(world, cache_bytes=MIB)
        with pytest.raises(OSError, match=r"needs 1.0 MiB, and there is room to pin 921.6 KiB more.*--cache-size"):
            await bob.pin("d")
        assert bob.pins() == []
        await bob.pin("d/e", wait=True)
        await Desk(ann, "").run("mv d/big d/e/big; write d/e/small")
        await world.settle()
        assert "no longer fits" in bob.status().problem
        assert await offline(bob, "d/e/small", "d/e/big") == [b"ann", "EHOSTUNREACH"]
        await Desk(ann, "").rm("d/e/big")
        await world.settle()
        assert bob.status().problem is None


async def test_old_versions_of_a_pinned_file_do_not_pile_up(world):
    async with world:
        ann, bob = await two_laptops(world, cache_bytes=3 * MIB)
        await bob.pin("d", wait=True)
        for number in range(1, 6):
            await ann.write_file("d/big", noise(MIB, number))
            await world.settle()
        assert bob.status().cache_bytes <= 3 * MIB
        assert await offline(bob, "d/big") == [noise(MIB, 5)]


@pytest.mark.parametrize("damage", ["deleted", "overwritten"])
async def test_damaged_pinned_data_is_fetched_again(world, damage):
    async with world:
        _, bob = await two_laptops(world)
        await bob.pin("d", wait=True)
        await bob.stop()
        if damage == "deleted":
            shutil.rmtree(bob.folder / "cache")
        for pack in bob.folder.glob("cache/pinned/*.pack"):
            pack.write_bytes(bytes(pack.stat().st_size))
        await bob.start()
        assert damage == "deleted" or await bob.read_file("d/big") == noise(MIB)
        await bob.sync()
        shutil.rmtree(bob.folder / "cache" / "chunks")
        assert await offline(bob, "d/big") == [noise(MIB)]


async def test_a_pin_made_without_the_server_is_fetched_when_it_is_back(world):
    async with world:
        _, bob = await two_laptops(world)
        bob.link.cut()
        with fails_with(errno.EHOSTUNREACH):
            await bob.pin("d", wait=True)
        bob.link.mend()
        await asyncio.sleep(30)
        assert await offline(bob, "d/e/f") == [b"ann"]


async def test_evict_frees_all_but_what_is_pinned_or_unsent_and_status_tells(world):
    async def state(path):
        found = await bob.path_status(path)
        return found.available_offline, found.on_server, found.pinned

    async with world:
        _, bob = await two_laptops(world)
        assert await state("d") == (False, True, False)
        await bob.pin("d", wait=True)
        assert await state("d/big") == (True, True, True)
        for refused in (bob.evict("d/big"), bob.unpin("d/big")):
            with pytest.raises(OSError, match="unpin"):
                await refused
        await bob.pin("d/e", wait=True)
        await bob.unpin("d")
        await bob.write_file("d/sent", noise(200 * KIB, 1))
        await bob.sync()
        assert (await bob.evict("d/sent")).freed_bytes >= 200 * KIB
        bob.link.cut()
        await bob.write_file("d/unsent", b"precious")
        assert [await state(path) for path in ("d/unsent", "d/sent")] == [(True, False, False), (False, True, False)]
        assert not (await bob.path_status("d")).on_server
        evicted = await bob.evict("d")
        assert (evicted.freed_bytes // MIB, evicted.files_kept) == (1, 2)
        assert [(await state(path))[0] for path in ("d/big", "d/sent", "d/e", "d/unsent")] == [False, False, True, True]
        assert await offline(bob, "d/unsent", "d/e/f", "d/big") == [b"precious", b"ann", "EHOSTUNREACH"]
        assert await bob.read_file("d/big") == noise(MIB)


async def test_a_folder_that_outlives_this_laptops_remove_is_fetched_whole(world):
    async with world:
        ann, bob = await two_laptops(world)
        await bob.pin("d", wait=True)
        bob.link.cut()
        bob.link.round_trip_s = 2
        await Desk(bob, "").rm("d/e")
        await Desk(ann, "").run("write d/e/new 2; mv d/e d/z")
        await ann.sync()
        bob.link.mend()
        await bob.sync(60)
        assert await offline(bob, "d/z/new") == [b"2"]


async def test_a_small_edit_of_a_pinned_file_that_fills_the_cache_fetches_little(world):
    async with world:
        ann, bob = await two_laptops(world, cache_bytes=9 * MIB)
        await ann.write_file("d/big", noise(8 * MIB))
        await world.settle()
        await bob.pin("d", wait=True)
        before_bytes = bob.link.carried_bytes[1]
        async with await ann.open("d/big", os.O_RDWR) as handle:
            await handle.write(4 * MIB, b"x")
        await world.settle()
        assert bob.pins()[0].complete
        assert bob.link.carried_bytes[1] - before_bytes < 100 * KIB


@pytest.mark.parametrize("pinned", ["d", "d/twin"])
async def test_a_pinned_folder_that_is_merged_into_another_stays_pinned(world, pinned):
    async with world:
        ann, bob = await two_laptops(world)
        await bob.pin("d", wait=True)
        bob.link.cut()
        await Desk(bob, "").run("mkdir d/twin; write d/twin/mine 1")
        if pinned != "d":
            await bob.pin(pinned)
            await bob.unpin("d")
        await Desk(ann, "").run("mkdir d/twin; write d/twin/early 2")
        await ann.sync(60)
        bob.link.mend()
        await world.settle()
        await asyncio.sleep(5)
        await Desk(ann, "").run("write d/twin/late 3")
        await world.settle()
        await asyncio.sleep(5)
        assert await offline(bob, "d/twin/mine", "d/twin/early", "d/twin/late") == [b"1", b"2", b"3"]


@pytest.mark.parametrize(
    ("pinned", "own_change", "move", "now_at", "content"),
    [
        ("d/e", "write d/e/mine", "mv d/e far/e", b"far/e", b"ann"),
        ("d/e", "write d/mine", "mv d far/d", b"far/d/e", b"ann"),
        ("d/e/f", "write d/e/f", "mv d/e/f far/f", b"far/f", b"bob"),
    ],
)
async def test_a_pin_follows_a_move_that_an_unsent_change_had_hidden(world, pinned, own_change, move, now_at, content):
    async with world:
        ann, bob = await two_laptops(world)
        await ann.tree.make(ROOT, b"far", stat.S_IFDIR | 0o755)
        await world.settle()
        await bob.pin(pinned, wait=True)
        bob.link.cut()
        await Desk(bob, "").run(own_change)
        await Desk(ann, "").run(move)
        await ann.sync(60)
        bob.link.round_trip_s = 2  # so that the pins are looked at before the change is confirmed
        bob.link.mend()
        await bob.sync(120)
        assert [pin.path for pin in bob.pins()] == [now_at]
        assert await offline(bob, now_at if pinned.endswith("f") else now_at + b"/f") == [content]


async def test_an_unpin_that_the_disk_cuts_short_is_finished_later_and_leaves_no_problem_behind(world, monkeypatch):
    async def failing(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    async with world:
        _, bob = await two_laptops(world)
        await bob.stat("d/e/f")
        bob.link.cut()
        await bob.pin("d/e/f")
        await asyncio.sleep(60)
        with monkeypatch.context() as patch:
            patch.setattr(PinFetcher, "release_all_but", failing)
            patch.setattr(DiskBudget, "pinned_bytes", 1)
            with fails_with(errno.EIO):
                await bob.unpin("d/e/f")
        bob.link.mend()
        await bob.sync(60)
        assert (bob.pins(), bob.status().pinned_bytes) == ([], 0)
