"""A laptop's disk: bounded, full, failing or damaged."""

import asyncio
import errno
import os
import shutil

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.pack"))


async def test_eviction_keeps_to_the_bound_and_never_touches_unsent_data(world):
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob", options={"cache_bytes": 4 * MIB})
        files = {b"%d" % number: noise(MIB, number) for number in range(20)}
        for name in list(files)[:12]:
            await ann.write_file(name, files[name])
        await world.settle()
        for name in list(files)[:12]:
            await bob.read_file(name)
            assert bytes_in(bob.folder) <= 4 * MIB
        bob.link.cut()
        for name in list(files)[12:]:
            await bob.write_file(name, files[name])
        await asyncio.sleep(60)
        assert bytes_in(bob.folder / "cache") == 0
        await bob.crash()
        await bob.start()
        assert await bob.read_file("12") == files[b"12"]
        bob.link.mend()
        await world.settle()
        assert 2 * MIB < bytes_in(bob.folder) <= bob.status().cache_bytes <= 4 * MIB
        assert await ann.contents() == files


async def test_a_full_disk_refuses_writes_keeps_those_it_took_and_drains(world):
    async with world:
        ann, written = await world.laptop("ann"), {}
        await ann.contents()
        ann.disk.capacity = ann.folder, 16 * MIB
        ann.link.cut()
        await ann.stop()
        await ann.start()
        with fails_with(errno.ENOSPC):
            for number in range(100):
                async with await ann.tree.create(ROOT, name := b"%d" % number) as handle:
                    written[name] = b""
                    for part in range(6):
                        await handle.write(len(written[name]), data := noise(500 * KIB, f"{number}/{part}"))
                        written[name] += data
        assert sum(map(len, written.values())) > 12 * MIB
        await ann.crash()
        ann.disk.capacity = ann.folder, 16 * MIB
        await ann.start()
        ann.link.mend()
        await ann.sync(60)
        await ann.write_file("more", more := noise(8 * MIB))
        await ann.sync()
        assert await (await world.laptop("bob")).contents() == written | {b"more": more}


@pytest.mark.parametrize("damage", ["deleted", "packs", "databases", "cut short", "pages"])
async def test_a_damaged_cache_is_fetched_again_and_unsent_work_is_untouched(world, logged, damage):
    logged.allow("starting a damaged cache afresh")
    async with world:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.write_file("theirs", noise(MIB))
        await world.settle()
        await bob.contents()
        bob.link.cut()
        await bob.write_file("mine", b"unsent")
        await bob.stop()
        if damage == "deleted":
            shutil.rmtree(bob.folder / "cache")
        for path in (bob.folder / "cache").rglob("*.pack" if damage == "packs" else "*.lmdb"):
            start = path.read_bytes()[: 8 * KIB] if damage in ("cut short", "pages") else b""
            rest = path.stat().st_size - len(start)
            path.write_bytes(start + {"cut short": b"", "pages": bytes(rest)}.get(damage, noise(rest, 1)))
        bob.link.mend()
        await bob.start()
        await world.settle()
        assert await bob.contents() == await ann.contents() == {b"theirs": noise(MIB), b"mine": b"unsent"}


async def test_damaged_unsent_data_never_replaces_the_version_on_the_server(world):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("f", b"good")
        await ann.sync()
        ann.link.cut()
        await ann.write_file("f", b"doomed")
        await ann.stop()
        for pack in (ann.folder / "journal").glob("*.pack"):
            pack.write_bytes(pack.read_bytes().replace(b"doomed", b"rotten"))
        ann.link.reset()
        ann.link.mend()
        await ann.start()
        await ann.sync()
        assert await ann.contents() == {b"f": b"good"}
        assert "damaged" in ann.conflicts()[0].reason


async def test_after_a_failed_fsync_no_later_one_claims_success(world):
    async with world:
        ann = await world.laptop("ann")
        async with await ann.tree.create(ROOT, b"f") as handle:
            await ann.sync()
            for fails in ("sync staging".__eq__, lambda _: False):
                await handle.write(0, os.urandom(10))
                ann.disk.fails = fails
                with fails_with(errno.EIO):
                    await handle.fsync()
        assert "Input/output" in ann.status().problem


@pytest.mark.parametrize("step", ["open staging", "write staging", "write journal"])
async def test_a_file_that_could_not_be_saved_at_its_last_close_is_saved_later(world, logged, step):
    logged.allow("cannot update the state folder", "cannot send changes")
    async with world:
        ann = await world.laptop("ann")
        handle = await ann.tree.create(ROOT, b"f")
        await handle.write(0, b"kept")
        ann.disk.fails = step.__eq__
        with fails_with(errno.EIO):
            await handle.close()
        with fails_with(errno.EIO):
            await ann.sync()
        await asyncio.sleep(10)
        assert ann.status().pending_ops
        ann.disk.fails = lambda _: False
        await asyncio.sleep(60)
        assert await (await world.laptop("bob")).contents() == {b"f": b"kept"}


async def test_a_full_server_is_reported_and_nothing_is_lost(world, logged):
    logged.allow("cannot send changes")
    async with world:
        ann = await world.laptop("ann")
        world.server.disk.capacity = world.server.folder, MIB
        await ann.write_file("f", noise(3 * MIB))
        with fails_with(errno.ENOSPC):
            await ann.sync()
        assert "the server says: its disk is full" in ann.status().problem
        world.server.disk.capacity = None
        await ann.sync()
        assert await (await world.laptop("bob")).contents() == {b"f": noise(3 * MIB)}


async def test_a_rewrite_that_a_full_disk_refuses_leaves_the_last_whole_version(world):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("thesis", b"whole")
        await ann.sync()
        ann.disk.capacity = ann.folder, 4 * MIB
        with fails_with(errno.ENOSPC):
            await ann.write_file("thesis", noise(5 * MIB))
        await ann.sync()
        assert await ann.contents() == await (await world.laptop("bob")).contents() == {b"thesis": b"whole"}


@pytest.mark.parametrize(("files", "parts", "flushes"), [(16, 3, False), (1, 48, False), (1, 48, True)])
async def test_more_than_the_disk_holds_is_copied_in_at_the_links_pace(world, files, parts, flushes):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB)
        await ann.stop()
        ann.disk.capacity = ann.folder, 8 * MIB
        await ann.start()
        written = {}
        for number in range(files):
            async with await ann.tree.create(ROOT, name := b"%d" % number) as handle:
                written[name] = noise(parts * 400 * KIB, number)
                for start in range(0, len(written[name]), 400 * KIB):
                    await handle.write(start, written[name][start : start + 400 * KIB])
                    if flushes:
                        await handle.flush()
        await ann.crash()
        await ann.start()
        await ann.sync(600)
        assert await (await world.laptop("bob")).contents() == written
        assert ann.conflicts() == []


async def test_a_save_still_waits_for_room_when_the_file_that_was_being_sent_ahead_is_closed(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB)
        await ann.stop()
        ann.disk.capacity = ann.folder, 8 * MIB
        await ann.start()
        async with await ann.tree.create(ROOT, b"given up") as handle:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(1):
                    for number in range(48):
                        await handle.write(number * 400 * KIB, noise(400 * KIB, number))
        await ann.write_file("next", noise(MIB))
        await ann.sync(600)
        assert await (await world.laptop("bob")).read_file("next") == noise(MIB)


async def test_a_small_save_goes_ahead_of_a_copy_that_waits_for_room(world):
    async def copy():
        async with await ann.tree.create(ROOT, b"big") as handle:
            for number in range(24):
                await handle.write(number * 400 * KIB, noise(400 * KIB, number))

    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=100 * KIB)
        await ann.stop()
        ann.disk.capacity = ann.folder, 8 * MIB
        await ann.start()
        copying = asyncio.create_task(copy())
        await asyncio.sleep(5)
        await asyncio.wait_for(ann.write_file("note", noise(20 * KIB)), 1)
        assert not copying.done()
        await copying
