"""What a guess may cost others."""

import asyncio
import itertools

import pytest

from rig.data import KIB, MIB, noise
from rig.reading import far_laptop, read, received_bytes, round_trips, served
from roamfs.actors.server.volume.damage import Damage
from roamfs.experiments.engine.experiment import Trial
from roamfs.experiments.papers.prefetch_cost import waits

pytestmark = pytest.mark.looptime(noop_cycles=0)
FILES = {f"d/{number:02}": 100 * KIB for number in range(30)}


@pytest.mark.parametrize("name", ["Bad groups", "Bad order", "Random, 4 KB", "Random, in groups"])
@pytest.mark.parametrize("rate_kb", [64, 1024])
async def test_bad_hints_cost_under_three_percent(tmp_path, name, rate_kb):
    assert (await waits(Trial(tmp_path, 1), name, rate_kb, scale=0.5 if name == "Bad order" else 0.4))[0][
        "ratio"
    ] < 1.03


async def test_a_read_joins_a_guess_and_takes_it_past_the_others_and_no_byte_comes_twice(world):
    async with world:
        await served(world, FILES)
        bob = await far_laptop(world, rate_bytes_per_s=200 * KIB, prefetch=False)
        await bob.prefetch("d")
        await asyncio.sleep(0.2)
        began_s = world.clock.monotonic()
        assert await read(bob, "d/01") == noise(100 * KIB, "d/01")
        assert world.clock.monotonic() - began_s < 0.9  # its turn would come after 1.1
        assert (bob.status().prefetch.misses, bob.status().prefetch.late_hits) == (0, 1)
        await round_trips(bob, list(FILES)[::-1])
        assert received_bytes(bob) < 1.1 * sum(FILES.values())


async def test_a_stalled_guess_is_dropped_and_a_read_that_had_joined_it_asks_again(world, monkeypatch):
    async def stalling(self, wanted, verify):
        await asyncio.sleep(3600 if is_stalling else 0)
        return await fetch(self, wanted, verify=verify)

    fetch, is_stalling = Damage.fetch, True
    monkeypatch.setattr(Damage, "fetch", stalling)
    async with world:
        await served(world, FILES)
        bob = await far_laptop(world, prefetch=False)
        wishing = asyncio.ensure_future(bob.prefetch("d/00", wait=True))
        await asyncio.sleep(8)
        is_stalling, began_s = False, world.clock.monotonic()
        assert await read(bob, "d/00") == noise(100 * KIB, "d/00")
        assert world.clock.monotonic() - began_s < 4
        await wishing


async def test_a_file_counts_as_shared_only_once_it_is_opened_and_a_newer_version_still_wins(world):
    async def priority_of_a_save():
        await asyncio.sleep(20)
        await ann.write_file("doc", noise(100 * KIB, next(numbers)))
        (priority,) = ann.status().queue
        await world.settle()
        await bob.prefetch("doc", wait=True)
        return priority

    async with world:
        ann, bob, numbers = await served(world, {"doc": 10}), await far_laptop(world), itertools.count()
        await bob.prefetch("doc", wait=True)
        assert await priority_of_a_save() == "STORE_DATA"
        assert await round_trips(bob, ["doc"]) == 0
        assert await priority_of_a_save() == "STORE_FAST"
        ann.link.rate_bytes_per_s = 100 * KIB
        await ann.write_file("doc", noise(MIB))
        await asyncio.sleep(0.5)
        assert await read(bob, "doc") == noise(MIB)


async def test_readers_share_one_lead_so_a_small_cache_fetches_little_twice(world):
    async def play(path):
        async with await bob.open(path) as handle:
            for at in range(0, 3 * MIB, 128 * KIB):
                await handle.read(at, 128 * KIB)
                await asyncio.sleep(0.4)

    films = {f"d{number}/film": 3 * MIB for number in range(6)}
    async with world:
        await served(world, films)
        bob = await far_laptop(world, rate_bytes_per_s=10 * MIB, cache_bytes=8 * MIB)
        await asyncio.gather(*map(play, films))
        assert received_bytes(bob) < 1.15 * sum(films.values())


async def test_a_program_that_seeks_after_each_run_is_not_read_ahead_of_again(world):
    async with world:
        await served(world, {"table": 16 * MIB})
        bob = await far_laptop(world)
        async with await bob.open("table") as handle:
            for start in (2, 12, 6, 14, 0, 9):
                for at in range(start * MIB, start * MIB + 512 * KIB, 128 * KIB):
                    await handle.read(at, 128 * KIB)
        assert received_bytes(bob) < 1.4 * 6 * 512 * KIB


async def test_a_hint_outlasts_an_outage_and_owns_up_to_a_file_that_is_still_being_sent(world):
    async with world:
        ann, bob = await served(world, FILES), await far_laptop(world, rate_bytes_per_s=200 * KIB)
        wishing = asyncio.ensure_future(bob.prefetch("d", wait=True))
        await asyncio.sleep(2)
        bob.link.cut()
        await asyncio.sleep(12)
        bob.link.mend()
        await wishing
        assert (await bob.path_status("d")).available_offline
        ann.link.rate_bytes_per_s = 10 * KIB
        await ann.write_file("d/00", noise(MIB))
        await asyncio.sleep(3)
        with pytest.raises(OSError, match="still sending 1 of"):
            await bob.prefetch("d", wait=True)
