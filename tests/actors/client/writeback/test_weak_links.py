"""Lanes, cancellation, invalidation and pulls, on simulated links under virtual time."""

import asyncio
import errno
import itertools
import os
import random

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT
from roamfs.storage.tree.records import Store

pytestmark = pytest.mark.looptime(noop_cycles=0)
WEAK = {"rate_bytes_per_s": 256 * KIB, "round_trip_s": 0.06}


async def writer_and_reader(world, files, **options):
    ann, bob = await world.laptop("ann", options=options, **WEAK), await world.laptop("bob")
    for name, data in files.items():
        await ann.write_file(name, data)
    await world.settle()
    assert await bob.contents() == files
    await world.settle()
    return ann, bob


async def timed(world, work):
    began_s = world.clock.monotonic()
    return await work, world.clock.monotonic() - began_s


async def test_names_and_small_saves_overtake_an_upload_and_reads_stay_quick(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"note": b"old"})
        await bob.write_file("unread", b"x")
        await ann.write_file("video.part", noise(8 * MIB))
        await asyncio.sleep(2)
        await ann.tree.rename((ROOT, b"video.part"), (ROOT, b"video"))
        await ann.mkdir(b"d")
        await ann.write_file("note", b"new")
        await asyncio.sleep(0.3)
        assert await bob.tree.list(ROOT) == [b"d", b"note", b"unread", b"video"]
        assert await timed(world, bob.stat("video")) == (await bob.stat("video"), 0)
        assert await bob.read_file("note") == b"new"
        assert (await timed(world, ann.read_file("unread")))[1] < 0.12
        await asyncio.sleep(2)
        (transfer,) = ann.status().transfers
        assert (transfer.path, transfer.priority) == ("video", "STORE_DATA")
        assert 25 < transfer.left_s < 35
        assert ann.status().upload_bytes_per_s == pytest.approx(240 * KIB, rel=0.1)
        assert ann.status().round_trip_s == pytest.approx(0.06, rel=0.1)
        await ann.crash()
        await ann.start()
        assert (await ann.stat("video")).links == ((ROOT, b"video"),)
        assert (await ann.stat("video")).size == 8 * MIB


async def test_a_remove_ends_an_upload_and_an_open_handle_still_reads(world):
    async with world:
        ann, bob = await writer_and_reader(world, {}, cache_bytes=MIB)
        await ann.write_file("video", noise(8 * MIB))
        await asyncio.sleep(2)
        async with await ann.open("video") as handle:
            await ann.tree.remove(ROOT, b"video")
            await asyncio.sleep(60)
            assert await handle.read(0, 8 * MIB) == noise(8 * MIB)
        assert ann.link.carried_bytes[0] < MIB
        assert (ann.status().pending_ops, await bob.contents()) == (0, {})


async def test_moot_work_is_never_sent_even_after_a_crash(world):
    async with world:
        ann, bob = await writer_and_reader(world, {})
        await world.server.stop()
        before = len(world.server.records())
        for number in range(10):
            await ann.write_file("scratch", noise(MIB, -number))
            await ann.tree.remove(ROOT, b"scratch")
            await ann.write_file("doc", noise(100 * KIB, number))
        async with await ann.open("doc", os.O_WRONLY) as handle:
            await handle.write(0, b"x")
        await asyncio.sleep(10)
        await ann.crash()
        await ann.start()
        assert ann.status().pending_ops == 2
        await world.server.start()
        await world.settle()
        assert ann.link.carried_bytes[0] < 150 * KIB
        assert await bob.contents() == {b"doc": b"x" + noise(100 * KIB, 9)[1:]}
    assert len(world.server.records()) == before + 2


@pytest.mark.parametrize("save", ["in place", "by rename", "new"])
async def test_a_reader_pulls_a_file_past_the_writers_other_uploads(world, save):
    async with world:
        ann, bob = await writer_and_reader(world, {} if save == "new" else {b"doc": b"old"})
        await ann.tree.set_sharing((await ann.stat("doc")).node, False) if save != "new" else None
        for number in range(5):
            await ann.write_file(f"video{number}", noise(2 * MIB, number))
        await ann.write_file("tmp" if save == "by rename" else "doc", new := noise(512 * KIB, "doc"))
        if save == "by rename":
            await ann.tree.rename((ROOT, b"tmp"), (ROOT, b"doc"))
        await asyncio.sleep(0.5)
        data, waited_s = await timed(world, bob.read_file("doc"))
        assert data == new
        assert 2 < waited_s < 3


async def test_a_silent_writer_holds_a_reader_up_once_and_for_under_five_seconds(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"doc": b"old"})
        await ann.write_file("doc", noise(4 * MIB))
        await ann.write_file("new", noise(4 * MIB, 1))
        await asyncio.sleep(1)
        ann.link.cut()
        (first, first_s), (second, second_s) = [await timed(world, bob.read_file("doc")) for _ in range(2)]
        assert (first, second) == (b"old", b"old")
        assert second_s < 0.1 < first_s < 5
        with fails_with(errno.ENOENT):
            await bob.read_file("new")
        assert await bob.contents() == {b"doc": b"old"}
        await asyncio.sleep(60)
        assert await timed(world, bob.read_file("doc")) == (b"old", 0)


@pytest.mark.parametrize("invalidation", ["selective", "compulsory", "sync", "none"])
async def test_three_readers_of_a_writer_at_32_kb_a_second(world, invalidation):
    """A read is stale if it misses a version that was closed more than half a second before it began."""

    def content(name, version):
        return bytes([version]) + noise(40 * KIB, f"{name}/{version}")

    async def read(reader, rng):
        while writing:
            name, due_s = rng.choice(names), world.clock.monotonic() - 0.5
            owed = sum(closed_s <= due_s for closed_s in closed[name])
            data = await reader.read_file(name)
            assert data == content(name, data[0])
            results.append(data[0] < owed)
            await asyncio.sleep(rng.uniform(0.2, 2))

    async with world:
        names, results, writing, rng = [f"f{number}" for number in range(8)], [], True, random.Random(1)
        options, closed = {"invalidation": invalidation}, {name: [] for name in names}
        writer = await world.laptop("writer", options=options, rate_bytes_per_s=32 * KIB, round_trip_s=0.06)
        for name in names:
            await writer.write_file(name, content(name, 0))
        await writer.sync()
        readers = [await world.laptop(f"r{number}", rate_bytes_per_s=MIB, round_trip_s=0.02) for number in range(3)]
        reading = asyncio.gather(*(read(reader, random.Random(reader.name)) for reader in readers))
        for _ in range(12):
            for name in rng.sample(names, 4):
                await writer.write_file(name, content(name, len(closed[name]) + 1))
                closed[name].append(world.clock.monotonic())
            await asyncio.sleep(rng.uniform(2, 8))
        writing = False
        await reading
        assert len(results) > 30
        assert any(results) == (invalidation == "none")


async def test_a_first_access_to_a_private_file_asks_its_holder_even_with_no_invalidations(world):
    async with world:
        ann, bob = await writer_and_reader(world, {}, invalidation="none")
        await ann.write_file("doc", b"old")
        await ann.sync()
        await ann.write_file("doc", noise(512 * KIB))
        assert await bob.read_file("doc") == noise(512 * KIB)


async def test_a_file_is_shared_while_two_laptops_use_it_unless_told_otherwise(world):
    async def priority_of_a_save():
        await ann.write_file("doc", noise(100 * KIB, next(numbers)))
        (priority,) = ann.status().queue
        await ann.sync()
        return priority

    async with world:
        (ann, bob), numbers = await writer_and_reader(world, {}), itertools.count()
        await ann.write_file("doc", b"x")
        await ann.sync()
        seen = [await priority_of_a_save()]
        await bob.read_file("doc")
        await asyncio.sleep(20)
        seen.append(await priority_of_a_save())
        await asyncio.sleep(1300)
        seen.append(await priority_of_a_save())
        for shared in (True, False, None):
            await bob.tree.set_sharing((await bob.stat("doc")).node, shared)
            await bob.sync()
            await bob.read_file("doc")
            await world.settle()
            seen.append(await priority_of_a_save())
        assert seen == 3 * ["STORE_DATA", "STORE_FAST"]


async def test_an_update_that_can_start_at_once_carries_its_own_invalidation(world):
    async with world:
        spent = {}
        for invalidation in ("selective", "compulsory"):
            laptop = await world.laptop(invalidation, options={"invalidation": invalidation})
            await laptop.write_file(invalidation, b"x")
            await laptop.sync()
            before_bytes = laptop.link.carried_bytes[0]
            await laptop.write_file(invalidation, b"y")
            await asyncio.sleep(1)
            spent[invalidation] = laptop.link.carried_bytes[0] - before_bytes
        assert spent["selective"] + 40 < spent["compulsory"]


async def test_synchronous_writeback_is_strictly_close_to_open_and_still_works_offline(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"doc": b"old"}, writeback="sync")
        bob.link.round_trip_s = 0.5
        for name, data in (("doc", b"new"), ("other", noise(300 * KIB))):
            await ann.write_file(name, data)
            assert (ann.status().pending_ops, (await bob.stat(name)).size) == (0, len(data))
            assert await bob.read_file(name) == data
        ann.link.cut()
        assert (await timed(world, ann.write_file("doc", b"offline")))[1] < 5
        assert ann.status().pending_ops == 1


async def test_logged_writeback_holds_changes_back_for_later_ones_to_cancel(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"doc": b"0"}, writeback="logged", invalidation="none")
        for number in range(1, 9):
            await ann.write_file("doc", b"%d" % number)
            await asyncio.sleep(1)
        assert await bob.read_file("doc") == b"0"
        await asyncio.sleep(4)
        assert await bob.read_file("doc") == b"8"
    assert sum(isinstance(record, Store) for _, record in world.server.records()) == 2


@pytest.mark.parametrize(("priorities", "is_quick"), [("mfs", True), ("mafs", True), ("uniform", False)])
async def test_priorities_decide_whether_a_download_waits_for_an_upload_on_one_medium(world, priorities, is_quick):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("in", noise(2 * MIB))
        await ann.sync()
        bob = await world.laptop("bob", options={"priorities": priorities}, half_duplex=True, **WEAK)
        await bob.write_file("out", noise(8 * MIB, 1))
        await asyncio.sleep(3)
        assert ((await timed(world, bob.read_file("in")))[1] < 11.5) == is_quick


@pytest.mark.parametrize(("rate_kb", "round_trip_s"), [(1024, 0.001), (64, 0.001), (64, 0.06)])
async def test_a_download_gets_most_of_a_medium_that_is_short_or_slow(world, rate_kb, round_trip_s):
    async with world:
        ann, size_bytes = await world.laptop("ann"), min(8 * rate_kb * KIB, 2 * MIB)
        await ann.write_file("in", noise(size_bytes))
        await ann.sync()
        await ann.stop()
        bob = await world.laptop("bob", half_duplex=True, rate_bytes_per_s=rate_kb * KIB, round_trip_s=round_trip_s)
        await bob.write_file("out", noise(4 * size_bytes, 1))
        await asyncio.sleep(1)
        assert (await timed(world, bob.read_file("in")))[1] < 1.45 * size_bytes / (rate_kb * KIB)


@pytest.mark.parametrize("fault", ["link", "laptop", "server"])
async def test_an_upload_resumes_where_it_stopped(world, fault):
    async with world:
        ann, bob = await writer_and_reader(world, {})
        await ann.write_file("f", noise(6 * MIB))
        await asyncio.sleep(15)
        if fault == "link":
            ann.link.cut()
            await asyncio.sleep(100)
            ann.link.reset()
            ann.link.mend()
        else:
            machine = ann if fault == "laptop" else world.server
            await machine.crash()
            await machine.start()
        await asyncio.sleep(25)
        assert ann.status().pending_ops == 0
        assert ann.link.carried_bytes[0] < 7 * MIB  # 6.5 with headers alone
        assert await bob.read_file("f") == noise(6 * MIB)


async def test_a_cut_download_and_a_new_version_fetch_only_what_is_missing(world):
    async with world:
        ann, bob, data = await world.laptop("ann"), await world.laptop("bob", **WEAK), noise(4 * MIB)
        await ann.write_file("f", data)
        await world.settle()
        async with await bob.open("f") as handle:
            await handle.read(0, 2 * MIB)
        await bob.stop()
        await bob.start()
        assert await bob.read_file("f") == data
        await ann.write_file("f", data := b"inserted" + data)
        await world.settle()
        assert await bob.read_file("f") == data
        assert bob.link.carried_bytes[1] < 4.7 * MIB


async def test_endless_writing_starves_neither_an_old_write_nor_the_file_being_rewritten(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"busy": b""}, invalidation="none")
        await ann.write_file("old", noise(MIB // 2))
        sizes = set()
        for number in range(1, 300):
            await ann.write_file("busy", noise(300 * KIB + number, number))
            await ann.write_file(f"small{number}", noise(20 * KIB, -number))
            await asyncio.sleep(0.1)
            sizes.add((await bob.stat("busy")).size)
        assert (await bob.stat("old")).size == MIB // 2
        assert len(sizes) > 3


async def test_many_small_files_travel_together_and_compressed(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB, round_trip_s=0.3)
        for number in range(500):
            await ann.write_file(f"f{number}", b"%d" % number + noise(2000))
        assert (await timed(world, ann.sync()))[1] < 5
        assert ann.link.carried_bytes[0] < 200 * KIB


async def test_caps_hold_in_each_direction_and_a_metered_laptop_fetches_only_what_is_read(world):
    async with world:
        caps = {"max_upload_bytes_per_s": 100 * KIB, "max_download_bytes_per_s": 200 * KIB, "metered": True}
        ann = await world.laptop("ann", options=caps)
        await ann.write_file("f", noise(2 * MIB))
        assert 20 < (await timed(world, ann.sync()))[1] < 23
        bob = await world.laptop("bob", options=caps)
        async with await bob.open("f") as handle:
            assert 5 < (await timed(world, handle.read(0, MIB)))[1] < 6.5
            await asyncio.sleep(30)
        assert bob.link.carried_bytes[1] < 1.25 * MIB


async def test_a_version_that_was_announced_before_the_file_had_content_is_still_pulled(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"f": noise(300 * KIB)})
        for size in (600 * KIB, 2 * MIB):
            await ann.write_file("tmp", noise(size))
            await ann.tree.rename((ROOT, b"tmp"), (ROOT, b"f"))
            await asyncio.sleep(0.3)
        await asyncio.sleep(4)
        assert await bob.read_file("f") == noise(2 * MIB)


async def test_an_editors_backup_stays_until_the_new_version_is_whole(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"doc": b"old"})
        await ann.tree.rename((ROOT, b"doc"), (ROOT, b"doc~"))
        await asyncio.sleep(1)
        await ann.write_file("doc", noise(2 * MIB))
        await ann.tree.remove(ROOT, b"doc~")
        await asyncio.sleep(2)
        ann.link.cut()
        assert await bob.read_file("doc~") == b"old"
        ann.link.mend()
        await world.settle()
        assert await bob.contents() == {b"doc": noise(2 * MIB)}


async def test_an_unsent_chmod_does_not_hide_a_colleagues_version(world):
    async with world:
        ann, bob = await writer_and_reader(world, {b"f": b"old"}, writeback="logged")
        await ann.tree.set_attributes((await ann.stat("f")).node, mode=0o600)
        await bob.write_file("f", b"new")
        await asyncio.sleep(1)
        assert (await ann.read_file("f"), (await ann.stat("f")).mode & 0o777) == (b"new", 0o600)


async def test_a_directory_that_moved_ahead_of_an_upload_stays_moved_after_a_crash(world):
    async with world:
        ann, _ = await writer_and_reader(world, {})
        inner = await ann.mkdir(b"d", outer := await ann.mkdir(b"p"))
        for name, data in (("p/d/f", b"old"), ("p/d/tmp", noise(8 * MIB))):
            await ann.write_file(name, data)
        await ann.tree.rename((inner, b"tmp"), (inner, b"f"))
        await ann.tree.rename((outer, b"d"), (ROOT, b"d"))
        await ann.mkdir(b"sub", inner)
        await asyncio.sleep(8)
        await ann.crash()
        await ann.start()
        assert ((await ann.stat("d")).links, (await ann.stat("d")).nlink) == (((ROOT, b"d"),), 3)
