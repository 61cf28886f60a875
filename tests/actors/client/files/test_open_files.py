"""What a crash leaves of an open file, and what a colleague sees of one that the server does not have yet."""

import asyncio
import errno
import os
import re
import stat

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.jobs import APPEND, REWRITE, colleagues, listing, log_lines, start_job
from roamfs.actors.client import ROOT
from roamfs.actors.wire.messages import LEASE_S

pytestmark = pytest.mark.looptime(noop_cycles=0)
SAFE_AFTER_S = 5
SLOW_BYTES_PER_S = 20 * KIB


async def crash_and_start(laptop, *, power_loss=False):
    await laptop.crash(power_loss=power_loss)
    await laptop.start()
    await laptop.world.settle()


@pytest.mark.parametrize("power_loss", [False, True])
@pytest.mark.parametrize("live", [("*.log",), "off"])
async def test_what_was_written_survives_though_the_file_is_still_open(world, live, power_loss):
    async with world:
        ann, bob = await colleagues(world, old={"notes": b"old\n"}, ann={"live": live})
        expected = {}
        for name, flags in (("job.log", REWRITE), ("new", REWRITE), ("notes", APPEND)):
            job = await start_job(ann, name, flags)
            expected[name.encode()] = await ann.read_file(name) + await log_lines(job, 3)
        await asyncio.sleep(SAFE_AFTER_S - 1 + power_loss)
        await crash_and_start(ann, power_loss=power_loss)
        assert await listing(bob) == expected


@pytest.mark.parametrize(("flags", "part"), [(REWRITE, b"new"), (os.O_RDWR, b"new version")])
async def test_after_a_crash_in_mid_rewrite_the_old_version_stands_and_the_part_is_beside_it(world, flags, part):
    async with world:
        ann, bob = await colleagues(world, old={"paper.txt": b"old version"})
        handle = await ann.open("paper.txt", flags)
        await handle.write(0, b"new")
        await asyncio.sleep(SAFE_AFTER_S)
        for _ in range(2):  # the second makes no further copy
            await crash_and_start(ann)
            found = await listing(bob)
            assert found.pop(b"paper.txt") == b"old version"
            [(name, data)] = found.items()
            assert re.fullmatch(rb"paper\.partial-ann-\d{8}-\d{6}\.txt", name)
            assert data == part
        assert ann.conflicts() == []


@pytest.mark.parametrize("is_kept", [False, True])
async def test_status_names_the_part_until_it_is_removed_or_renamed(world, is_kept):
    async with world:
        ann, _ = await colleagues(world, old={"paper": b"old"})
        await log_lines(await ann.open("paper", REWRITE), SAFE_AFTER_S)
        await crash_and_start(ann)
        _, name = await ann.tree.list(ROOT)
        [notice] = ann.status().notices
        assert name.decode() in notice
        await (ann.tree.rename((ROOT, name), (ROOT, b"paper")) if is_kept else ann.tree.remove(ROOT, name))
        assert ann.status().notices == []


async def test_a_rewrite_that_is_closed_leaves_no_part(world):
    async with world:
        ann, bob = await colleagues(world, old={"paper": b"old"})
        async with await ann.open("paper", REWRITE) as handle:
            lines = await log_lines(handle, SAFE_AFTER_S)
        await crash_and_start(ann)
        assert await listing(bob) == {b"paper": lines}


async def test_a_file_that_is_held_up_does_not_keep_others_from_being_saved(world):
    async with world:
        ann, bob = await colleagues(world)
        stuck = await start_job(ann, "stuck")
        job = await start_job(ann, "job")
        for handle in (stuck, job):
            await handle.append(b"work")
        async with stuck.file.content.lock:  # as a write holds it while it waits for the network
            await asyncio.sleep(SAFE_AFTER_S)
            ann.die(power_loss=False)
        await ann.bury()
        await ann.start()
        await world.settle()
        assert await bob.read_file("job") == b"work"


async def test_where_close_waits_a_shells_command_publishes_no_part_and_a_log_is_one_entry(world):
    async with world:
        ann, bob = await colleagues(world, old={"paper": b"old"}, ann={"writeback": "sync"})
        paper = await ann.open("paper", REWRITE)
        await paper.append(b"new")
        await paper.flush(may_be_last=False)
        assert await listing(bob) == {b"paper": b"old"}
        await paper.flush()
        assert await listing(bob) == {b"paper": b"new"}
        for _ in range(3):
            async with await start_job(ann, "job.log", APPEND) as job:
                await job.append(b"x")
                await job.flush()
        assert len(await ann.history("job.log")) == 1


async def test_a_new_file_is_not_listed_until_it_has_content_and_its_name_still_excludes(world):
    async with world:
        ann, bob = await colleagues(world)
        lock_file = await ann.tree.create(ROOT, b"pid")
        await lock_file.write(0, b"123")
        await asyncio.sleep(1)
        assert await listing(bob) == {}
        with fails_with(errno.EEXIST):
            await bob.tree.create(ROOT, b"pid")
        await asyncio.sleep(8)
        assert await listing(bob) == {b"pid": b"123"}


async def test_a_file_that_is_being_sent_is_listed_with_its_size_and_time_and_a_read_waits(world):
    async with world:
        ann, bob = await colleagues(world, old={"saved": b"old"})
        ann.link.rate_bytes_per_s = SLOW_BYTES_PER_S
        files = {b"new": noise(200 * KIB, 1), b"saved": noise(200 * KIB, 2)}
        for name, data in files.items():
            await ann.write_file(name, data)
        await asyncio.sleep(2)
        for name in files:
            assert (await bob.stat(name)).mtime_ns == (await ann.stat(name)).mtime_ns
            assert not (await bob.path_status(name)).on_server
        assert await listing(bob) == files


@pytest.mark.parametrize("wait_s", [0, 3])
async def test_an_open_waits_for_a_slow_writer_only_as_long_as_it_was_told(world, wait_s):
    async with world:
        ann, bob = await colleagues(world, old={"saved": b"old"}, bob={"wait_for_writer_s": wait_s})
        ann.link.rate_bytes_per_s = SLOW_BYTES_PER_S
        data = noise(400 * KIB)
        await ann.write_file("saved", data)
        await asyncio.sleep(2)
        began_s = world.clock.monotonic()
        assert await bob.read_file("saved") == b"old"
        assert await listing(bob) == {b"saved": b"old"}
        assert world.clock.monotonic() - began_s == pytest.approx(wait_s, abs=0.5)
        await world.settle()
        assert await listing(bob) == {b"saved": data}


async def test_what_a_vanished_writer_had_not_sent_is_not_listed_and_is_in_nobodys_way(world, logged):
    logged.allow("not connected")
    async with world:
        ann, bob = await colleagues(world, old={"saved": b"old"})
        folder = await ann.mkdir(b"folder")
        ann.link.rate_bytes_per_s = SLOW_BYTES_PER_S
        unsent = {name: noise(200 * KIB, name) for name in ("saved", "new", "folder/new")}
        for name, data in unsent.items():
            await ann.write_file(name, data)
        await asyncio.sleep(2)
        ann.link.cut()
        await asyncio.sleep(8)
        assert await bob.tree.list(folder) == []
        await bob.tree.remove(ROOT, b"folder", is_directory=True)
        assert await listing(bob) == {b"saved": b"old"}
        await asyncio.sleep(LEASE_S)  # until then it may be a lock file whose holder is coming back
        assert (await bob.tree.make(ROOT, b"new", stat.S_IFDIR | 0o755)).is_dir

        ann.link.rate_bytes_per_s = 10 * MIB
        ann.link.mend()
        await world.settle()
        assert set(unsent.values()) <= set((await bob.contents()).values())
