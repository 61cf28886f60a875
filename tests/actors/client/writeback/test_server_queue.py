"""The write queue's mailbox."""

import asyncio

import pytest

from rig.data import MIB, noise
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
