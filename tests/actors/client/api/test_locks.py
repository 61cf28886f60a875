import asyncio
import errno

import pytest

from rig.data import fails_with

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def two_laptops(world):
    ann, bob = await world.laptop("ann", round_trip_s=0.1), await world.laptop("bob", round_trip_s=0.02)
    await ann.write_file("count", b"0")
    await world.settle()
    return ann, bob


async def test_holders_take_turns_on_fresh_data(world):
    async def count(laptop):
        for _ in range(5):
            async with laptop.lock("count"):
                await laptop.write_file("count", b"%d" % (int(await laptop.read_file("count")) + 1))

    async with world:
        ann, bob = await two_laptops(world)
        await asyncio.gather(count(ann), count(bob), count(bob))
        await world.settle()
        assert await ann.contents() == {b"count": b"15"}


async def test_a_lock_lasts_while_its_holder_lives_and_covers_what_is_under_it(world):
    async with world:
        ann, bob = await two_laptops(world)
        async with ann.lock("d") as lease:
            await world.server.crash()
            await world.server.start()
            await asyncio.sleep(100)
            for path in ("d", "d/inner", ""):
                with fails_with(errno.ETIMEDOUT) as failure:
                    async with bob.lock(path, 1):
                        pass
                assert str(failure.value).startswith("ann still holds the lock")
            async with bob.lock("dd", 0):
                assert lease.is_held


@pytest.mark.parametrize("arrives", ["while the next holder works", "afterwards", "with no next holder"])
async def test_a_silent_holder_is_told_and_cannot_overwrite_the_next(world, arrives):
    async with world:
        ann, bob = await two_laptops(world)
        with fails_with(errno.ENOLCK):
            async with ann.lock("count") as lease:
                ann.link.cut()
                await ann.write_file("count", b"late")
                await ann.write_file("unrelated", b"fine")
                await asyncio.wait_for(lease.lost(), 15)
        expected = {b"count": b"late", b"unrelated": b"fine"}
        if arrives != "with no next holder":
            async with bob.lock("count", 30):
                if arrives == "while the next holder works":
                    ann.link.mend()
                    await ann.sync(60)
                assert await bob.read_file("count") == b"0"
                await bob.write_file("count", b"next")
        ann.link.mend()
        await world.settle()
        for conflict in ann.conflicts():
            expected |= {b"count": b"next", conflict.copy: b"late"}
        assert await bob.contents() == expected
        assert len(expected) == (2 if arrives == "with no next holder" else 3)


async def test_a_restart_of_the_server_neither_splits_the_holders_work_nor_lets_another_in(world):
    async with world:
        ann, bob = await two_laptops(world)
        async with ann.lock("count"):
            for number in range(30):
                await ann.write_file("count", b"%d" % number)
                await asyncio.sleep(0.1)
                if number == 5:
                    await world.server.crash()
                    await world.server.start()
                    with fails_with(errno.ETIMEDOUT):
                        async with bob.lock("count", 0.5):
                            pass
        await world.settle()
        assert await bob.contents() == {b"count": b"29"}
