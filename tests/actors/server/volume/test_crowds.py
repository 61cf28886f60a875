"""Many laptops on one shard, and some that misbehave. Times are virtual."""

import asyncio
import contextlib
import math

import pytest

from rig.data import MIB, noise
from rig.scenes import Desk
from roamfs.actors.runtime.local_host import LocalActor
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.server.shard import rate_limiter
from roamfs.actors.server.shard.connections import Channel, Serve
from roamfs.actors.server.volume import feed_cursor
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.actors.wire import messages
from roamfs.actors.wire.invite import Invite
from roamfs.experiments.bare_laptop import BareLaptop
from roamfs.experiments.links import Link
from roamfs.storage.ids import ROOT
from roamfs.storage.volume.tables import Tables

pytestmark = pytest.mark.looptime(noop_cycles=0)


def bare(world, link=None):
    return BareLaptop.connected(link or Link(world.network), Invite.parse(world.server.invite()), world.server.env)


async def test_laptops_that_keep_up_are_served_without_reading_the_log_and_all_hear_in_the_end(world, monkeypatch):
    async with world, contextlib.AsyncExitStack() as crowd:
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.mkdir(b"d")
        await world.settle()
        others = [await crowd.enter_async_context(bare(world)) for _ in range(40)]
        await asyncio.sleep(1)
        monkeypatch.setattr(Tables, "log_after", None)
        polls = sum(other.polls for other in others)
        for number in range(100):
            await ann.write_file(f"d/{number}", b"x")
            await ann.sync()
        await asyncio.sleep(1)
        assert sum(other.polls for other in others) - polls < 10 * len(others)
        assert (await bob.stat("d")).mtime_ns == (await ann.stat("d")).mtime_ns
        monkeypatch.undo()


async def test_a_laptop_that_falls_behind_reads_the_log_and_misses_nothing(world, monkeypatch):
    monkeypatch.setattr(feed_cursor, "PAGE_BYTES", 2000)
    async with world:
        ann, bob = Desk(await world.laptop("ann"), ""), Desk(await world.laptop("bob", round_trip_s=0.4), "")
        for number in range(30):
            await ann.run(
                f"mkdir d{number}; write d{number}/f; mv d{number}/f g{number}; write g{number // 2} {number}"
            )
            await asyncio.sleep(0.07)
            if not number % 10:
                await bob.contents()
        await world.settle()
        assert await bob.contents() == await ann.contents()


async def test_a_flood_of_commits_takes_turns_with_everybody_else(world):
    async with world, bare(world) as flooder:
        ann, loop = await world.laptop("ann"), asyncio.get_running_loop()
        world.server.disk.latency_s = 0.1
        flood = asyncio.gather(*(flooder.commit(flooder.new_directories(ROOT, 200)) for _ in range(60)))
        await asyncio.sleep(0.05)
        began_s = loop.time()
        await ann.write_file("f", b"small")
        await ann.sync()
        assert loop.time() - began_s < 0.5 and not flood.done()
        await flood


async def test_a_flooder_rests_between_its_batches_so_that_most_saves_wait_for_none(world):
    async with world, bare(world) as flooder, bare(world) as ann:
        loop, waits_s = asyncio.get_running_loop(), []
        world.server.disk.latency_s = 0.1
        flood = asyncio.gather(*(flooder.commit(flooder.new_directories(ROOT, 513)) for _ in range(23)))
        for _ in range(5):
            await asyncio.sleep(0.17)
            began_s = loop.time()
            await ann.commit(ann.new_directories(ROOT, 1))
            waits_s.append(loop.time() - began_s)
        assert sorted(waits_s)[2] < 0.12 and not flood.done()
        await flood


async def test_a_laptop_that_asks_and_never_reads_holds_a_bounded_amount(world, monkeypatch):
    def counted(*arguments):
        channels.append(Channel(*arguments))
        return channels[-1]

    channels = []
    monkeypatch.setattr(rate_limiter, "_MOST_UNSENT_BYTES", 4 * MIB)
    monkeypatch.setattr("roamfs.actors.server.shard.connections.Channel", counted)
    async with world:
        ann, link = await world.laptop("ann"), Link(world.network, rate_bytes_per_s=1e5)
        await ann.write_file("f", noise(MIB // 4))
        await ann.sync()
        async with bare(world, link) as hog:
            (_, node) = (await hog.call(messages.Lookup((ROOT, b"f")))).delta.nodes
            fetch = messages.Fetch([extent.chunk for extent in node.content])
            asking = asyncio.gather(*(hog.call(fetch) for _ in range(60)), return_exceptions=True)
            await asyncio.sleep(2)
            assert 4 * MIB < channels[-1].outbox.size_bytes < 6 * MIB
            await ann.write_file("g", b"unhindered")
            await ann.sync(1)
        await asking


async def test_a_saturated_shard_serves_an_urgent_call_ahead_of_earlier_bulk_ones(world, monkeypatch):
    async with world, contextlib.AsyncExitStack() as crowd:
        busy = [await crowd.enter_async_context(bare(world)) for _ in range(60)]
        # Virtual time stands still while the shard is busy, so only a link that takes none can interrupt it.
        instant = Link(world.network)
        late = await crowd.enter_async_context(bare(world, instant))
        records, blobs = late.new_files(ROOT, 1, 100)
        await late.commit(records, blobs)
        await asyncio.sleep(1)
        arrived, served = [], []
        saturated = asyncio.Event()
        ask, handle = LocalActor.ask, ServedVolume.handle

        def noting_arrival(actor, message, priority):
            if isinstance(message, Serve):
                arrived.append(type(message.request))
                saturated.set()
            return ask(actor, message, priority)

        def noting_service(volume, session, request):
            served.append(type(request))
            return handle(volume, session, request)

        monkeypatch.setattr(LocalActor, "ask", noting_arrival)
        monkeypatch.setattr(ServedVolume, "handle", noting_service)
        instant.rate_bytes_per_s, instant.round_trip_s = math.inf, 0
        fetch = messages.Fetch(list(blobs))
        bulk = asyncio.gather(*(laptop.call(fetch, Priority.PREFETCH) for laptop in busy for _ in range(4)))
        await saturated.wait()
        await late.call(messages.Lookup((ROOT, b"f")), Priority.VALIDATE)
        assert all(answer.keys() == blobs.keys() for answer in await bulk)
        monkeypatch.undo()
        assert arrived == [messages.Fetch] * 240 + [messages.Lookup]
        assert served.index(messages.Lookup) < 120
