import asyncio

import pytest

from roamfs.actors.runtime.waiting import Alarm, SideTasks, run_all
from roamfs.storage.errors import Unreachable

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def fail_when_ended(after_s):
    try:
        await asyncio.sleep(after_s)
    finally:
        raise Unreachable("gone")


async def test_the_first_failure_ends_the_rest():
    with pytest.raises(Unreachable):
        await run_all(fail_when_ended(1), asyncio.sleep(100))
    assert asyncio.get_running_loop().time() == 1


async def test_a_failure_does_not_hide_a_cancellation():
    running = asyncio.create_task(run_all(fail_when_ended(100)))
    await asyncio.sleep(1)
    running.cancel()
    await asyncio.wait([running])
    assert running.cancelled()


async def test_side_tasks_end_with_their_owner_and_report_only_bugs():
    async def crash():
        raise KeyError

    side, reported = SideTasks(), []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: reported.append(type(context["exception"])))
    *_, endless = map(side.start, [crash(), fail_when_ended(1), asyncio.sleep(100)])
    await asyncio.sleep(2)
    await side.end()
    assert endless.cancelled()
    assert reported == [KeyError]


@pytest.mark.looptime(noop_cycles=0)
async def test_an_alarm_rings_once_when_it_was_last_set_for():
    now, rung = asyncio.get_running_loop().time, []
    alarm = Alarm(lambda: rung.append(now()))
    for first_s, second_s in ((2, 5), (5, 2), (2, None)):
        alarm.set(first_s)
        await asyncio.sleep(1)
        if second_s:
            alarm.set(second_s)
        else:
            alarm.call_off()
        await asyncio.sleep(9)
    assert rung == [6, 13]
