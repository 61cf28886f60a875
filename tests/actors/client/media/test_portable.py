"""A stick that carries work from one laptop to another."""

import asyncio
import errno
import os
import random

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.reading import ROUND_TRIP_S, far_laptop, read, served, walk
from rig.sticks import Stick
from roamfs.actors.client import ROOT
from roamfs.actors.server.placement.commands import Collect, CreateVolume

pytestmark = pytest.mark.looptime(noop_cycles=0)
WORK = {f"work/d{n % 20}/secret-name{n}": 2 * KIB for n in range(400)} | {"work/big": 2 * MIB}


def carried_bytes(laptop):
    return sum(laptop.link.carried_bytes)


@pytest.mark.parametrize("encrypt", [False, True])
async def test_attaching_costs_one_exchange_and_reading_almost_nothing(world, encrypt):
    async with world:
        ann, bob = await served(world, WORK | {"else": MIB}), await far_laptop(world)
        stick = await Stick(world).add(ann, "work", encrypt=encrypt)
        await ann.devices.detach(stick.path)
        stick.plug(bob)
        await asyncio.sleep(1)
        before_bytes = carried_bytes(bob)
        await stick.attach(bob)
        assert carried_bytes(bob) - before_bytes < KIB
        began_s = world.clock.monotonic()
        await walk(bob, "work")
        assert (world.clock.monotonic() - began_s) / ROUND_TRIP_S < 15
        await asyncio.sleep(60)
        assert carried_bytes(bob) - before_bytes < 0.01 * sum(WORK.values())
        stored = b"".join(path.read_bytes() for path in stick.files())
        assert (noise(2 * KIB, "work/d7/secret-name7") in stored) != encrypt


@pytest.mark.parametrize("how", ["cleanly", "pulled out", "detached offline", "after a gc"])
async def test_what_changed_meanwhile_comes_back_new_and_the_rest_from_the_stick(world, logged, how):
    logged.allow("a device has gone")
    async with world:
        ann, bob = await served(world, WORK), await far_laptop(world)
        stick = await Stick(world).add(ann, "work")
        if how == "detached offline":
            ann.link.cut()
            await asyncio.sleep(60)
        if how != "pulled out":
            assert (await ann.devices.detach(stick.path)).pins_complete == (how != "detached offline")
        stick.pull()
        ann.link.mend()
        cy = await world.laptop("cy")
        await cy.write_file("work/d3/secret-name3", b"new")
        await cy.tree.remove((await cy.stat("work/d4")).node, b"secret-name4")
        await cy.sync()
        if how == "after a gc":
            await world.server.ask(Collect(0))
        await stick.attach(bob)
        seen = await bob.contents()
        assert seen == await cy.contents()
        assert (seen[b"work/d3/secret-name3"], b"work/d4/secret-name4" in seen) == (b"new", False)
        assert carried_bytes(bob) < 0.01 * sum(WORK.values())
        await cy.write_file("work/d9/secret-name9", b"later")
        await cy.sync()
        await asyncio.sleep(1)
        assert await bob.read_file("work/d9/secret-name9") == b"later"


async def test_with_no_network_files_never_seen_can_be_read_but_not_changed_until_it_is_back(world):
    async with world:
        ann, bob = await served(world, {"known": 10}), await far_laptop(world)
        await bob.read_file("known")
        bob.link.cut()
        await bob.stop()
        await ann.write_file("known", b"changed since")
        await ann.mkdir(b"work")
        await ann.write_file("work/f", b"on the stick")
        stick = await Stick(world).add(ann, "", encrypt=True)
        await ann.devices.detach(stick.path)
        await ann.write_file("work/f", b"newer")
        await ann.sync()
        await bob.start()
        await stick.attach(bob)
        await bob.crash()
        await bob.start()
        assert await bob.contents() == {b"known": b"changed since", b"work": None, b"work/f": b"on the stick"}
        held, work = await bob.open("work/f"), (await bob.stat("work")).node
        for change in (
            lambda: bob.write_file("work/f", b"x"),
            lambda: bob.write_file("work/new", b"x"),
            lambda: bob.open("known", os.O_WRONLY),
            lambda: bob.write_file("known", b"x"),
            lambda: bob.tree.remove(ROOT, b"known"),
            lambda: bob.mkdir(b"work"),
            lambda: held.reopen(os.O_RDWR),
            lambda: bob.tree.set_attributes(held, mode=0o600),
            lambda: bob.tree.rename((work, b"f"), (ROOT, b"g")),
        ):
            with fails_with(errno.EHOSTUNREACH):
                await change()
        assert bob.status().pending_ops == 0
        bob.link.mend()
        await bob.sync(60)
        assert (await bob.read_file("work/f"), await held.read(0, 100)) == (b"newer", b"on the stick")
        await held.close()


async def test_affinity_is_sticky_follows_others_and_is_made_good_before_a_detach(world):
    async with world:
        ann, bob = await served(world, {"work/a": 100 * KIB}), await far_laptop(world)
        stick = await Stick(world).add(ann, "work")
        await stick.carry_to(bob)
        await ann.mkdir(b"new", (await ann.stat("work")).node)
        await ann.write_file("work/new/b", noise(MIB))
        await ann.sync()
        await bob.write_file("work/mine", noise(200 * KIB, 1))
        cy = await far_laptop(world, "cy")
        cy.link.cut()
        await stick.carry_to(cy)
        assert await cy.contents() == await bob.contents()
        cy.link.mend()
        await cy.sync(60)
        assert [(pin.path, pin.files) for pin in await settled_pins(cy, stick)] == [(b"work", 3)]
        await cy.unpin("work", device=stick.path)
        assert stick.files("*.kept") == []


async def settled_pins(laptop, stick):
    await asyncio.sleep(5)
    return laptop.pins(stick.path)


async def test_a_full_device_evicts_from_ninety_percent_sparing_pins_and_what_is_read(world):
    others = {f"other/{number:02}": 250 * KIB for number in range(40)}
    async with world:
        await served(world, {"pinned": MIB, "hot": 250 * KIB} | others)
        bob = await far_laptop(world, cache_bytes=MIB, prefetch=False)
        stick = await Stick(world).add(bob, "pinned", size_bytes=4 * MIB)
        for path in others:
            for wanted in ("hot", path):
                await read(bob, wanted)
                await bob.devices.flush()
            await bob.evict("hot")
            assert sum(file.stat().st_size for file in stick.files()) < 0.9 * 4 * MIB
        with fails_with(errno.ENOSPC):
            await bob.pin("other", device=stick.path)
        await bob.evict("")
        here = [(await bob.path_status(path)).available_offline for path in ("pinned", "hot", "other/00", "other/39")]
        assert here == [True, True, False, True]


async def test_a_device_of_another_volume_or_a_later_release_is_refused_and_left_alone(world):
    async with world:
        ann = await served(world, {"f": 10})
        stick = await Stick(world).add(ann, "f")
        with pytest.raises(OSError, match="is a device already"):
            await ann.devices.add(stick.path)
        await ann.devices.detach(stick.path)
        await world.server.ask(CreateVolume("other"))
        stranger, before = await world.laptop("eve", invite=world.server.invite(volume="other")), stick.files()
        with pytest.raises(OSError, match="another volume"):
            await stick.attach(stranger)
        (label,) = stick.files("label")
        label.write_bytes(label.read_bytes().replace(b"device 1", b"device 2"))
        with pytest.raises(OSError, match="upgrade roamfs"):
            await stick.attach(ann)
        assert (stick.files(), ann.devices.list()) == (before, [])


@pytest.mark.parametrize("encrypt", [False, True])
async def test_no_damage_to_any_file_gives_a_wrong_byte_or_a_change_on_the_server(world, logged, seed, encrypt):
    logged.allow("part of a device cannot be used")
    files, rng = {f"work/{number}": 80 * KIB for number in range(12)}, random.Random(seed)
    async with world:
        ann = await served(world, files)
        stick = await Stick(world).add(ann, "work", encrypt=encrypt, size_bytes=4 * MIB)
        await ann.devices.detach(stick.path)
        for path in (path for path in stick.files() if path.name != "label"):
            data = bytearray(path.read_bytes())
            data[rng.randrange(len(data))] ^= 1
            rng.choice([path.unlink, lambda: path.write_bytes(data), lambda: path.write_bytes(data[:200]), int])()  # noqa: B023
        bob = await far_laptop(world)
        await stick.attach(bob)
        await walk(bob, "work")
        await bob.devices.detach(stick.path)
    assert {laptop for laptop, _ in world.server.records()} == {world.server.records()[0][0]}
