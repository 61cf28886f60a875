"""A call that is interrupted has either changed nothing, or goes on to its end."""

import asyncio
import stat

import pytest

from rig.data import KIB, MIB
from rig.reading import far_laptop, received_bytes, served
from roamfs.actors.client import ROOT
from roamfs.actors.runtime.interruption import Interruption

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def succeeds(call, interrupted_after_s):
    async def run():
        interruption = Interruption()
        asyncio.get_running_loop().call_later(interrupted_after_s, interruption.interrupt)
        try:
            await call
        except asyncio.CancelledError:
            assert interruption.absorb_cancellation()
            return False
        return True

    return await asyncio.create_task(run())


async def test_a_name_exists_exactly_if_the_call_that_makes_it_succeeded(world):
    async with world:
        await served(world, {f"d{number}/f": 1 for number in range(12)})
        bob = await far_laptop(world, writeback="sync", prefetch=False)
        outcomes = set()
        for number in range(12):
            directory = (await bob.stat(f"d{number}")).node
            is_made = await succeeds(bob.tree.make(directory, b"new", stat.S_IFDIR | 0o755), number * 0.015)
            assert is_made == bool(await bob.tree.lookup(directory, b"new"))
            outcomes.add(is_made)
        assert outcomes == {True, False}


async def test_what_an_interrupted_read_asked_for_stops_using_the_link(world):
    async with world:
        await served(world, {"big": 2 * MIB})
        bob = await far_laptop(world, rate_bytes_per_s=50 * KIB, prefetch=False)
        async with await bob.tree.open((await bob.tree.lookup(ROOT, b"big")).node) as handle:
            assert not await succeeds(handle.read(0, 2 * MIB), 3)
            await asyncio.sleep(60)
        assert received_bytes(bob) < 400 * KIB
