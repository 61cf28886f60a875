"""Which files are shared while they are open, how soon, and at what cost."""

import asyncio
import os

import pytest

from rig.data import KIB, noise
from rig.jobs import APPEND, REWRITE, all_of, colleagues, listing, log_lines, start_job
from roamfs.actors.client import ROOT

pytestmark = pytest.mark.looptime(noop_cycles=0)
WITHIN_S = 9  # `tail -f` looks once a second, which makes 10


@pytest.mark.parametrize(
    ("name", "flags", "old", "options"),
    [
        ("new.txt", REWRITE, None, {}),
        ("old.txt", APPEND, b"old\n", {}),
        ("job.log", REWRITE, b"old\n", {}),
        ("job.csv", REWRITE, b"old\n", {"live": ("*.csv",)}),
    ],
)
async def test_an_open_handle_follows_a_log_and_is_never_far_behind(world, name, flags, old, options):
    async with world:
        ann, bob = await colleagues(world, old=old and {name: old}, ann=options)
        job = await start_job(ann, name, flags)
        tail = await bob.open(name) if old else None
        for second in range(25):
            await log_lines(job, 1, b"second %d" % second)
            if second + 1 >= WITHIN_S:
                tail = tail or await bob.open(name)
                seen = await all_of(tail)
                assert (await all_of(job)).startswith(seen)
                assert b"second %d " % (second + 1 - WITHIN_S) in seen
        await job.close()
        await asyncio.sleep(1)
        assert await all_of(tail) == await ann.read_file(name)
        assert len(await ann.history(name)) == (2 if old else 1)


async def test_a_handle_follows_a_file_that_is_appended_to_and_closed(world):
    async with world:
        ann, bob = await colleagues(world, old={"notes": b"old\n", "job.log": b"old\n"})
        for name in ("notes", "job.log"):
            tail = await bob.open(name)
            for _ in range(3):
                async with await ann.open(name, APPEND) as handle:
                    await log_lines(handle, 1)
                await asyncio.sleep(1)
                assert await all_of(tail) == await ann.read_file(name)
        assert len(await ann.history("job.log")) == 2


async def test_a_handle_follows_a_log_through_a_short_run_and_history_keeps_each_run(world):
    async with world:
        ann, bob = await colleagues(world, old={"job.log": b"first run\n"})
        tail = await bob.open("job.log")
        await ann.write_file("job.log", b"failed\n")
        await world.settle()
        assert await all_of(tail) == b"failed\n"
        async with await start_job(ann, "job.log") as job:
            lines = await log_lines(job, 10)
        await world.settle()
        assert await all_of(tail) == lines
        assert [version.size for version in await ann.history("job.log")] == [10, 7, len(lines)]


async def test_a_program_named_like_a_log_does_not_change_under_those_who_run_it(world):
    async with world:
        ann, bob = await colleagues(world, old={"a.out": b"old program"})
        await ann.tree.set_attributes((await ann.stat("a.out")).node, mode=0o755)
        running = await bob.open("a.out")
        async with await start_job(ann, "a.out") as copying:
            await log_lines(copying, WITHIN_S)
            assert await listing(bob) == {b"a.out": b"old program"}
        await world.settle()
        assert await all_of(running) == b"old program"


async def test_a_log_that_is_rotated_by_a_rename_is_still_shared(world):
    async with world:
        ann, bob = await colleagues(world, old={"job.log": b"old\n"})
        job = await start_job(ann, "job.log")
        lines = await log_lines(job, 3)
        await ann.tree.rename((ROOT, b"job.log"), (ROOT, b"job.log.1"))
        lines += await log_lines(job, 3, b"later")
        await asyncio.sleep(WITHIN_S)
        assert await listing(bob) == {b"job.log.1": lines}


@pytest.mark.parametrize("flags", [APPEND, REWRITE])
async def test_a_log_that_is_rotated_by_emptying_it_is_still_shared(world, flags):
    async with world:
        ann, bob = await colleagues(world)
        job = await start_job(ann, "job.log", flags)
        lines = await log_lines(job, 3)
        tail = await bob.open("job.log")
        await (await ann.open("job.log", REWRITE)).close()
        offset = 0 if flags == APPEND else len(lines)  # without O_APPEND it writes on where it was
        await job.write(offset, b"later\n")
        await asyncio.sleep(WITHIN_S)
        assert await all_of(tail) == bytes(offset) + b"later\n"


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("paper.txt", REWRITE, {}),
        ("paper.txt", REWRITE | APPEND, {}),
        ("job.log", REWRITE, {"live": ("*.csv",)}),
        ("job.log", APPEND, {"live": "off"}),
    ],
)
async def test_any_other_file_shows_its_old_version_until_it_is_closed(world, name, flags, options):
    async with world:
        ann, bob = await colleagues(world, old={name: b"old"}, ann=options)
        async with await start_job(ann, name, flags) as handle:
            await log_lines(handle, 12)
            await ann.sync()
            assert await listing(bob) == {name.encode(): b"old"}
            assert not (await ann.path_status(name)).on_server
        await world.settle()
        assert await bob.read_file(name) == await ann.read_file(name)


async def test_a_log_is_no_longer_shared_once_it_is_patched(world):
    async with world:
        ann, bob = await colleagues(world)
        job = await start_job(ann, "job.log", os.O_RDWR)
        lines = await log_lines(job, 2)
        await ann.sync()
        await job.write(0, b"patch")
        await log_lines(job, 12)
        assert await listing(bob) == {b"job.log": lines}


async def test_a_database_that_began_like_a_log_is_not_shared_when_it_grows_later(world):
    async with world:
        ann, bob = await colleagues(world)
        database = await start_job(ann, "data", os.O_RDWR)
        await database.append(b"....")
        await asyncio.sleep(WITHIN_S)
        await database.write(0, b"head")
        await database.fsync()
        await database.append(b"half a transaction")
        await asyncio.sleep(WITHIN_S)
        assert await listing(bob) == {b"data": b"head"}


async def test_a_new_file_that_is_written_fast_is_not_shown_in_part(world):
    async with world:
        ann, bob = await colleagues(world)
        copy = await start_job(ann, "film")
        for second in range(8):
            await copy.write(second * 100 * KIB, noise(100 * KIB, second))
            await asyncio.sleep(1)
            assert await listing(bob) == {}


async def test_a_job_that_fsyncs_its_output_does_not_flood_history(world):
    async with world:
        ann, _ = await colleagues(world)
        async with await start_job(ann, "output.txt") as job:
            await log_lines(job, WITHIN_S)
            for _ in range(5):
                await log_lines(job, 1)
                await job.fsync()
                await ann.sync()
        assert len(await ann.history("output.txt")) == 1


async def test_history_keeps_a_step_that_another_laptop_added_to(world):
    async with world:
        ann, bob = await colleagues(world)
        for laptop in (ann, ann, bob, bob):
            async with await start_job(laptop, "job.log", APPEND) as job:
                await job.append(b"x")
            await world.settle()
        assert [(one.laptop, one.size) for one in await ann.history("job.log")] == [("ann", 2), ("bob", 4)]


async def test_a_rewrite_and_an_append_that_are_sent_as_one_do_not_cost_history_the_old_log(world):
    async with world:
        ann, _ = await colleagues(world, ann={"writeback": "logged"})
        async with await start_job(ann, "job.log", APPEND) as job:
            await job.append(b"old run\n")
        await ann.sync()
        await ann.write_file("job.log", b"a")
        async with await start_job(ann, "job.log", APPEND) as job:
            await job.append(b"b")
        await ann.sync()
        assert [version.size for version in await ann.history("job.log")] == [8, 2]


async def test_a_long_log_costs_about_its_own_size(world):
    async with world:
        ann, _ = await colleagues(world)
        before_bytes = sum(ann.link.carried_bytes)
        data = noise(900 * KIB)
        async with await start_job(ann, "job.log") as job:
            for offset in range(0, len(data), 5 * KIB):
                await job.write(offset, data[offset : offset + 5 * KIB])
                await asyncio.sleep(1)
        await ann.sync()
        assert sum(ann.link.carried_bytes) - before_bytes < 1.25 * len(data)
        assert sum(pack.stat().st_size for pack in world.server.packs()) < 1.05 * len(data)
        assert len(await ann.history("job.log")) == 1
        assert await (await world.laptop("cat")).read_file("job.log") == data


async def test_sync_sends_a_log_and_status_says_when_the_server_lacks_some(world):
    async with world:
        ann, bob = await colleagues(world)
        job = await start_job(ann, "job.log")
        for line in (b"one\n", b"two\n"):
            await job.append(line)
            assert not (await ann.path_status("job.log")).on_server
            assert not (await ann.path_status("")).on_server
            await ann.sync()
            assert (await ann.path_status("job.log")).on_server
            assert ann.being_written() == []
        await bob.sync()
        assert await listing(bob) == {b"job.log": b"one\ntwo\n"}
