"""`prefetch --wait` succeeds only if all is in the cache."""

import asyncio

import pytest

from rig.data import KIB, MIB, flip, noise
from rig.reading import far_laptop, is_here, read, served

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def test_it_fails_if_the_server_has_no_sound_copy(world, logged):
    logged.allow("stored data is damaged")
    world.expect_clean = False
    async with world:
        writer = await served(world, {"file": 300 * KIB})
        await writer.stop()
        bob = await far_laptop(world, prefetch=False)
        flip(world.server.packs()[0], 100 * KIB)
        with pytest.raises(OSError, match="damaged on the server"):
            await bob.prefetch("file", wait=True)


async def test_it_fails_if_the_cache_cannot_be_written_and_works_once_it_can(world, logged):
    logged.allow("cannot write to the cache", "cannot update the state folder")
    async with world:
        await served(world, {"file": 300 * KIB})
        bob = await far_laptop(world, prefetch=False)
        bob.disk.fails = lambda step: step.startswith("write")
        with pytest.raises(OSError, match="did not keep"):
            await bob.prefetch("file", wait=True)
        bob.disk.fails = lambda step: False
        await bob.prefetch("file", wait=True)
        assert await is_here(bob, "file")


async def test_it_waits_for_what_a_read_is_fetching_already(world):
    async with world:
        await served(world, {"file": 100 * KIB})
        bob = await far_laptop(world, rate_bytes_per_s=20 * KIB, prefetch=False)
        reading = asyncio.ensure_future(read(bob, "file"))
        await asyncio.sleep(1)
        await bob.prefetch("file", wait=True)
        assert await is_here(bob, "file")
        assert await reading == noise(100 * KIB, "file")


async def test_it_brings_back_the_manifest_pages_of_an_evicted_file(world):
    async with world:
        await served(world, {"file": 16 * MIB})
        bob = await far_laptop(world, rate_bytes_per_s=20 * MIB, prefetch=False)
        await bob.prefetch("file", wait=True)
        await bob.evict("file")
        await bob.prefetch("file", wait=True)
        assert await is_here(bob, "file")
