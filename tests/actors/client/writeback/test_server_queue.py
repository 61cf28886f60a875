"""The write queue's mailbox."""

import asyncio

import pytest

from rig.data import MIB, noise
from roamfs.actors.client import ROOT
from roamfs.actors.runtime.actor import Supervision
from roamfs.actors.runtime.priority import Priority

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def test_a_flood_of_messages_blocks_no_sender_and_loses_no_wake_up(world):
    async with world:
        ann = await world.laptop("ann", rate_bytes_per_s=MIB)
        queue = ann.client._laptop.synchroniser.queue
        await ann.write_file("big", noise(MIB))
        big = (await ann.stat("big")).node
        for _ in range(4 * Supervision().mailbox_capacity):
            queue.log_changed()
            queue.flush_now()
            queue.raise_priority([big], Priority.FETCH)
        assert "FETCH" not in ann.status().queue  # the queue has yet to take its messages
        await asyncio.sleep(0.1)
        assert "FETCH" in ann.status().queue
        assert await ann.sent(10)
        for number in range(3):
            await asyncio.sleep(30)
            await ann.write_file("late", b"%d" % number)
            assert await ann.sent(1)


@pytest.mark.parametrize(
    ("round_trip_s", "saves", "waits"), [(0.001, False, True), (0.001, True, False), (0.06, False, False)]
)
async def test_on_a_lan_sending_waits_for_a_burst_of_new_files_but_not_for_ever(world, round_trip_s, saves, waits):
    async def burst(prefix, turns):
        for number in range(turns):
            for part in range(6):
                await ann.mkdir(b"%s%d.%d" % (prefix, number, part))
            if saves and not number % 10:
                await ann.write_file("doc", b"%d" % number)
            await asyncio.sleep(0.005)

    async with world:
        ann, bob = await world.laptop("ann", round_trip_s=round_trip_s), await world.laptop("bob")
        await ann.write_file("doc", b"old")
        await world.settle()
        await burst(b"early", 80)
        assert (await bob.tree.lookup(ROOT, b"early10.0") is None) == waits
        if waits:
            await burst(b"late", 560)
            assert await bob.tree.lookup(ROOT, b"early10.0")
