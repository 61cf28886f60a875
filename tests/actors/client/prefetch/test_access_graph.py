import asyncio
import random
import shutil

import pytest

from rig.data import KIB, MIB, noise
from rig.reading import far_laptop, is_here, read, received_bytes, round_trips, served
from roamfs.actors.client import ROOT
from roamfs.experiments.engine.experiment import Trial
from roamfs.experiments.engine.scenario import Part, Shape, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.workloads.stand_ins import daily_work

pytestmark = pytest.mark.looptime(noop_cycles=0)
SCATTERED = {f"a{n % 5}/b{n % 30}/f{n}": 2 * KIB for n in range(240)}
ROUTINE, OTHER = (random.Random(1).sample(list(SCATTERED), 80)[half::2] for half in (0, 1))


async def start_cold(laptop):
    await laptop.stop()
    shutil.rmtree(laptop.folder / "cache")
    await laptop.start()


async def test_a_routine_outlasts_a_restart_an_empty_cache_and_saves_by_rename(world):
    async with world:
        ann, bob = await served(world, SCATTERED), await far_laptop(world)
        first = await round_trips(bob, ROUTINE)
        await round_trips(bob, ROUTINE)
        for path in ROUTINE[::3]:
            await ann.write_file("tmp", noise(2 * KIB, f"new {path}"))
            await ann.tree.rename((ROOT, b"tmp"), (await ann.stat(path)).links[0])
        await ann.sync()
        await start_cold(bob)
        assert await round_trips(bob, ROUTINE) < first / 6
        figures = bob.status().prefetch
        assert (figures.misses, figures.hits, figures.used_bytes, figures.wasted_bytes) == (1, 39, 39 * 2 * KIB, 0)
        assert 1.5 < figures.saved_s < 2.5


async def test_two_programs_at_once_are_learnt_apart_and_a_scripts_commands_together(world):
    async with world:
        await served(world, SCATTERED)
        bob, rng, children = await far_laptop(world), random.Random(1), iter(range(100, 10_000))
        for _ in range(3):
            left = {1: list(ROUTINE), 2: list(OTHER)}
            while any(left.values()):
                script = rng.choice([script for script in left if left[script]])
                await read(bob, left[script].pop(0), program=(next(children), script, 99))
        await asyncio.sleep(1)
        await start_cold(bob)
        for path in ROUTINE:
            await read(bob, path, program=(next(children), 3, 98))
        await asyncio.sleep(5)
        assert bob.status().prefetch.misses <= 4
        assert bob.status().prefetch.waiting_bytes == 0


async def test_only_the_part_that_was_read_last_time_is_fetched(world):
    photos = {f"photos/{number:02}.jpg": MIB for number in range(20)}
    async with world:
        await served(world, photos)
        bob = await far_laptop(world)
        for _ in range(2):
            await round_trips(bob, photos, most_bytes=4 * KIB)
        spent_bytes = received_bytes(bob)
        await start_cold(bob)
        await round_trips(bob, photos, most_bytes=4 * KIB)
        await asyncio.sleep(30)
        assert bob.status().prefetch.hits >= 18
        assert received_bytes(bob) < 2.05 * spent_bytes < 2.05 * 20 * 70 * KIB


async def test_what_is_predicted_and_cached_is_not_the_next_to_be_evicted(world):
    filler = {f"other/{number}": 100 * KIB for number in range(60)}
    async with world:
        await served(world, {"key": 10, "wanted": 300 * KIB, "control": 300 * KIB} | filler)
        bob = await far_laptop(world, cache_bytes=4 * MIB)
        for program, paths in enumerate([["control"], ["key", "wanted"], ["key", "wanted"]], 1):
            await round_trips(bob, paths, program=(program,))
        for number, path in enumerate(random.Random(1).sample(list(filler), len(filler))):
            await read(bob, path, most_bytes=99 * KIB, program=(10 + number,))
            await read(bob, "key", program=(100 + number,))
            await asyncio.sleep(1)
        assert (await is_here(bob, "wanted"), await is_here(bob, "control")) == (True, False)
        assert bob.status().prefetch.waiting_bytes == 0


async def test_a_damaged_record_of_habits_is_started_afresh(world, logged):
    logged.allow("starting the record of habits afresh")
    async with world:
        await served(world, {"f": 10})
        bob = await far_laptop(world)
        await bob.stop()
        (bob.folder / "habits").write_bytes(noise(100))
        await bob.start()
        assert (await read(bob, "f"), len(logged.seen)) == (noise(10, "f"), 1)


async def test_rescue_alone_fetches_nothing_and_saves_misses(tmp_path):
    steps, figures = daily_work(random.Random(1), 500, 100), {}
    async with Stage(Trial(tmp_path, 1)).holding(snapshot_for([Part("bob", Shape(), [steps])])) as stage:
        for choice in ("off", "rescue", "on"):
            parts = [Part("bob", Shape(5 * MIB, 0.015), [steps], {"prefetch": choice, "cache-size": "1M"})]
            async with stage.cast(parts) as (bob,):
                await stage.play(parts, [bob])
                figures[choice] = bob.client.status().prefetch
    off, rescue, on = figures.values()
    assert rescue.used_bytes + rescue.waiting_bytes + rescue.wasted_bytes == 0
    assert on.misses < 0.8 * off.misses  # abandoned guesses must not use up a small cache's lead
    assert rescue.misses < off.misses
