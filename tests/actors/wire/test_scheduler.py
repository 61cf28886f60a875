"""Two schedulers, joined by a simulated link under virtual time."""

import asyncio
import contextlib
import errno

import pytest

from rig.data import KIB, MIB, fails_with
from roamfs.actors.runtime.actor import ActorGone
from roamfs.actors.runtime.environment import LoopClock
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.scheduler import SUPERVISION, Call, RpcScheduler, Silence
from roamfs.experiments.links import Link, Network
from roamfs.storage.errors import Refused

pytestmark = pytest.mark.looptime(noop_cycles=0)
now = LoopClock().monotonic


class JumpingClock(LoopClock):
    ahead_s = 0

    def monotonic(self):
        return super().monotonic() + self.ahead_s


class Wire:
    """A request is an order, such as `send 100` or `sleep 5`, padded to any size."""

    def __init__(self, link):
        self.link, self.finished = link, []
        self.channel, self.far_clock = Channel(), JumpingClock()

    async def serve(self, body, priority):
        verb, number = bytes(body[:32]).split()
        if verb == b"fail":
            raise Refused("no", int(number))
        await asyncio.sleep(int(number) if verb == b"sleep" else 0)
        self.finished.append(verb)
        return bytes(int(number))

    async def call(self, order, priority=Priority.FETCH, size=32, timeout_s=30):
        """How long it took."""
        urgency, began_s = priority if isinstance(priority, Urgency) else Urgency(priority), now()
        await self.near.ask(Call(order.encode().ljust(size), urgency, timeout_s), urgency.priority)
        return now() - began_s

    async def bulk(self, megabytes, way):
        order, size = ("send 1", MIB) if way == "up" else (f"send {MIB}", 32)
        return max(await asyncio.gather(*(self.call(order, Priority.STORE_DATA, size, 600) for _ in range(megabytes))))


@contextlib.asynccontextmanager
async def wired(rate=MIB, round_trip_s=0.06, **shape):
    async def start(connection, channel, clock, **more):
        return await LocalHost().start("rpc", lambda: RpcScheduler(connection, channel, clock, **more), SUPERVISION)

    async def attend(connection):
        wire.far = await start(connection, Channel(), wire.far_clock, least_silence_s=45, serve=wire.serve)

    wire, address = Wire(Link(Network(), rate, round_trip_s, **shape)), Address("server", 1)
    await wire.link.listen(address, None, attend)
    wire.near = await start(await wire.link.connect(address, b""), wire.channel, LoopClock(), least_silence_s=4)
    try:
        yield wire
    finally:
        await wire.near.stop()
        await wire.far.stop()


@pytest.mark.parametrize("way", ["up", "down"])
@pytest.mark.parametrize(
    ("rate", "round_trip_s"),
    [(16 * KIB, 0.1), (16 * KIB, 0.6), (MIB, 0.06), (256 * KIB, 0.02), (MIB // 2, 0.6), (8 * MIB, 0.002)],
)
async def test_bulk_fills_the_link_and_a_small_call_waits_behind_little(way, rate, round_trip_s):
    async with wired(rate, round_trip_s) as wire:
        megabytes = max(min(10 * rate // MIB, 12), 1)
        await wire.bulk(megabytes, way)  # to find the rate
        bulk, waits = asyncio.create_task(wire.bulk(megabytes, way)), []
        while not bulk.done():
            waits.append(await wire.call("send 10") - round_trip_s)
            await asyncio.sleep(0.2)
        assert sorted(waits)[len(waits) // 2] < 0.04 + 2 * KIB / rate
        assert max(waits[1:]) < 0.08 + round_trip_s / 3 + 3 * KIB / rate
        assert bulk.result() < (1.12 + 4 * KIB / rate) * megabytes * MIB / rate + 3 * round_trip_s


async def test_raising_a_call_moves_its_answer_ahead_at_the_other_end():
    async with wired() as wire:
        bulk, urgency = asyncio.create_task(wire.bulk(8, "down")), Urgency(Priority.PREFETCH)
        guess = asyncio.create_task(wire.call(f"send {MIB // 2}", urgency))
        await asyncio.sleep(2)
        assert not guess.done()
        urgency.raise_to(Priority.FETCH)
        assert await guess < 2.8
        await bulk


async def test_the_lowest_priority_is_not_starved():
    async with wired() as wire:
        bulk = asyncio.create_task(wire.bulk(8, "up"))
        await asyncio.sleep(1)
        assert await wire.call("send 1", Priority.PREFETCH) < 1
        await bulk


@pytest.mark.parametrize(("order", "size"), [("sleep 5", 32), ("send 1", 8 * MIB), (f"send {8 * MIB}", 32)])
async def test_a_cancelled_call_stops_wherever_it_has_got_to(order, size):
    async with wired() as wire:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(wire.call(order, size=size), 1)
        await asyncio.sleep(20)
        assert sum(wire.link.carried_bytes) < 1.5 * MIB
        assert b"sleep" not in wire.finished
        assert await wire.call("send 1") < 0.07


async def test_a_slow_answer_times_out_without_ending_the_connection():
    async with wired() as wire:
        with fails_with(errno.ETIMEDOUT):
            await wire.call("sleep 60", timeout_s=10)
        with fails_with(errno.EROFS):
            await wire.call(f"fail {errno.EROFS}")


async def test_a_silent_link_is_given_up_within_five_seconds():
    async with wired() as wire:
        wire.link.cut()
        began_s = now()
        with pytest.raises(ActorGone):
            await wire.call("send 1")
        assert now() - began_s < 5
        assert isinstance(await wire.near.ended(), Silence)


async def test_the_window_relearns_a_path_that_has_got_longer():
    async with wired(MIB, 0.01) as wire:
        await wire.bulk(2, "up")
        wire.link.round_trip_s = 0.2
        await wire.bulk(4, "up")
        assert await wire.bulk(8, "up") < 9.5


async def test_the_queue_is_short_again_soon_after_the_rate_drops_tenfold():
    async with wired() as wire:
        bulk = asyncio.create_task(wire.bulk(6, "up"))
        await asyncio.sleep(4)
        wire.link.rate_bytes_per_s /= 10
        assert await wire.call("send 1") < 1.2
        await asyncio.sleep(3)
        assert await wire.call("send 1") < 0.13
        assert await bulk < 32


async def test_equal_priorities_share_the_link():
    async with wired() as wire:
        large, small = await asyncio.gather(wire.call(f"send {4 * MIB}"), wire.call(f"send {MIB}"))
        assert 2 < small < 2.7 < 5 < large


@pytest.mark.parametrize(("lateness_s", "size", "waits"), [(0, 32, False), (0.01, 32, True), (0.01, 4 * KIB, False)])
async def test_only_a_busy_server_lets_a_small_call_wait_for_its_acknowledgement(lateness_s, size, waits):
    async with wired(100 * MIB, 0.002) as wire:
        calls = [asyncio.create_task(wire.call("sleep 1"))]
        await asyncio.sleep(0.005)
        wire.far_clock.ahead_s = lateness_s
        await asyncio.sleep(0.1)
        calls.append(asyncio.create_task(wire.call("sleep 1", size=size)))
        await asyncio.sleep(0.05)
        assert bool(wire.channel.pacer.in_flight_bytes) == waits
        await asyncio.sleep(0.1)
        assert not wire.channel.pacer.in_flight_bytes
        await asyncio.gather(*calls)
