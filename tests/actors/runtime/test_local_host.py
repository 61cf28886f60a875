import asyncio
from dataclasses import dataclass

import pytest

from roamfs.actors.runtime.actor import Actor, ActorGone, Message, Supervision
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.mailbox import MailboxFull
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import Invalid

pytestmark = pytest.mark.looptime(noop_cycles=0)


@dataclass
class Do(Message):
    action: object


class DoHere(Do):
    lends_task = True


class Doer(Actor):
    def __init__(self):
        self.notes = []

    def receive(self, message):
        return message.action(self)


def note(value):
    return Do(lambda actor: actor.notes.append(value))


NOTES, CRASH = Do(lambda actor: actor.notes), Do(lambda _: 1 / 0)


async def test_messages_are_served_by_priority_then_in_order():
    actor = await LocalHost().start("doer", Doer)
    for number, priority in enumerate([Priority.PREFETCH, Priority.FETCH, Priority.VALIDATE, Priority.FETCH]):
        actor.tell(note(number), priority)
    assert await actor.ask(NOTES, Priority.PREFETCH) == [2, 1, 3, 0]
    await actor.stop()


async def test_slow_background_work_fills_only_its_own_room():
    actor = await LocalHost().start("doer", Doer, Supervision(mailbox_capacity=2))
    for _ in range(2):
        actor.tell(Do(lambda _: asyncio.sleep(10)), Priority.PREFETCH)
    with pytest.raises(MailboxFull):
        actor.tell(note(1), Priority.PREFETCH)
    now = asyncio.get_running_loop().time
    await actor.ask(NOTES)
    assert now() == 0
    await actor.ask(NOTES, Priority.PREFETCH)
    assert now() == 10
    await actor.stop()


@pytest.mark.parametrize("kind", [Do, DoHere])
async def test_an_expected_error_goes_to_the_asker_and_the_actor_lives_on(kind):
    def refuse(_):
        raise Invalid("no")

    actor = await LocalHost().start("doer", Doer)
    await actor.ask(note(1))
    with pytest.raises(Invalid):
        await actor.ask(kind(refuse))
    assert await actor.ask(NOTES) == [1]
    await actor.stop()


async def test_a_crashed_actor_is_replaced_until_it_crashes_too_often(logged):
    logged.allow("an actor crashed")
    actor = await LocalHost().start("doer", Doer, Supervision(restarts=2))
    for _ in range(3):
        assert await actor.ask(NOTES) == []
        await actor.ask(note(1))
        with pytest.raises(ActorGone):
            await actor.ask(CRASH)
    assert isinstance(await actor.ended(), ZeroDivisionError)
    with pytest.raises(ActorGone):
        await actor.ask(NOTES)


async def test_giving_up_on_an_ask_cancels_its_work():
    async def slow(actor):
        await asyncio.sleep(5)
        actor.notes.append("finished")

    actor = await LocalHost().start("doer", Doer)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(actor.ask(Do(slow)), 1)
    await asyncio.sleep(10)
    assert await actor.ask(NOTES) == []
    await actor.stop()


async def test_work_in_a_lent_task_keeps_its_place_and_ends_with_the_actor(logged):
    async def slow():
        workers.append(asyncio.current_task())
        await asyncio.sleep(10)

    logged.allow("an actor crashed")
    actor, workers = await LocalHost().start("doer", Doer, Supervision(mailbox_capacity=1)), []
    await actor.ask(NOTES)
    asking = asyncio.create_task(actor.ask(DoHere(lambda _: slow()), Priority.FETCH))
    await asyncio.sleep(1)
    assert workers == [asking]
    with pytest.raises(MailboxFull):
        actor.tell(note(1), Priority.FETCH)
    with pytest.raises(ActorGone):
        await actor.ask(DoHere(CRASH.action))
    assert await actor.ask(NOTES, Priority.FETCH) == []
    assert asking.cancelled()
    await actor.stop()
