"""A laptop that is about to stop sends for as long as data moves."""

import asyncio

import pytest

from roamfs.actors.client.api.drain import drain


@pytest.mark.looptime
@pytest.mark.parametrize(
    ("moves_for_s", "timeout_s", "finishes"), [(100, None, True), (30, None, False), (100, 50, False)]
)
async def test_it_gives_up_only_when_the_link_stalls_or_the_time_is_over(moves_for_s, timeout_s, finishes):
    sent = []

    async def sync():
        for second in range(100):
            await asyncio.sleep(1)
            sent.append(1000 if second < moves_for_s else 10)

    await drain(sync(), lambda: sum(sent), timeout_s)
    await asyncio.sleep(200)
    assert (len(sent) == 100) == finishes
    assert len(sent) >= 30
