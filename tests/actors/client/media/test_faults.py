"""A device that misbehaves costs a little time, and nothing else."""

import asyncio
import errno
import os

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.reading import far_laptop, read, served, walk
from rig.sticks import Stick
from roamfs.actors.client.media import name_snapshot
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.experiments.media import SimulatedMedium
from roamfs.storage.devices import medium

pytestmark = pytest.mark.looptime(noop_cycles=0)
FILES = {f"work/{number:02}": 200 * KIB for number in range(10)}


@pytest.fixture(autouse=True)
def expect_complaints(logged):
    logged.allow("a device has gone", "cannot write to the cache", "part of a device cannot be used")


@pytest.mark.parametrize("steps", [0, 1, 2, 3, 5, 8, 13, 21, 34])
@pytest.mark.parametrize("during", ["reads", "writes"])
async def test_pulled_out_at_any_step_and_put_back(world, during, steps):
    async with world:
        ann, bob = await served(world, FILES), await far_laptop(world)
        stick = Stick(world)
        if during == "reads":
            await stick.add(ann, "work")
            await stick.carry_to(bob)
        else:
            await stick.add(bob, size_bytes=4 * MIB, max_delay_s=0)
        stick.hardware.pull_after = steps
        await walk(bob, "work")
        await asyncio.sleep(5)
        stick.hardware.pull_after = None
        stick.plug(bob)
        await asyncio.sleep(30)
        await bob.pin("work", device=stick.path, wait=True)
        cy = await far_laptop(world, "cy")
        await stick.carry_to(cy)
        await walk(cy, "work")
        assert cy.link.carried_bytes[1] < 50 * KIB


async def test_a_hung_device_delays_one_read_by_under_a_second_and_cannot_hold_up_a_stop(world):
    async with world:
        ann, bob = await served(world, FILES), await far_laptop(world, prefetch=False, queue_memory_bytes=MIB)
        stick = await Stick(world).add(ann, "work")
        await stick.carry_to(bob)
        stick.hardware.is_hung, waits_s = True, []
        for number, path in enumerate(FILES):
            began_s = world.clock.monotonic()
            await bob.write_file(f"new{number}", noise(300 * KIB, number))
            assert await read(bob, path) == noise(200 * KIB, path)
            waits_s.append(world.clock.monotonic() - began_s)
        assert (max(waits_s) < 1.3, sorted(waits_s)[-2] < 0.6, stick.stats().state) == (True, True, "stalled")
        await bob.sync(10)
        began_s = world.clock.monotonic()
        await bob.stop()
        await bob.start()
        assert world.clock.monotonic() - began_s < 15
        assert stick.stats().state == "missing"


async def test_a_read_only_device_is_read_and_never_written(world):
    async with world:
        ann, bob = await served(world, FILES | {"else": MIB}), await far_laptop(world)
        stick = await Stick(world).add(ann, "work")
        await ann.devices.detach(stick.path)
        stick.hardware.is_read_only = True
        await stick.attach(bob)
        await walk(bob)
        assert (stick.stats().state, bob.link.carried_bytes[1] < 1.2 * MIB) == ("read-only", True)
        with pytest.raises(OSError, match="read-only"):
            await bob.pin("else", device=stick.path)
        assert (await bob.devices.detach(stick.path)).pins_complete


async def test_a_device_that_other_files_have_filled_says_so_and_recovers(world):
    async with world:
        await served(world, FILES)
        bob = await far_laptop(world)
        stick = await Stick(world).add(bob)
        stick.hardware.capacity_bytes = KIB
        await walk(bob)
        with pytest.raises(OSError, match=r"full|space"):
            await bob.devices.flush()
        stick.hardware.capacity_bytes = 100 * MIB
        await bob.write_file("new", b"x")
        await bob.devices.flush()
        await bob.pin("work", device=stick.path, wait=True)
        assert stick.stats().problem is None


async def test_symlinks_on_a_device_lead_nowhere(world, tmp_path):
    async with world:
        ann, victim = await served(world, FILES), tmp_path / "victim"
        stick = await Stick(world).add(ann, "work")
        await ann.devices.detach(stick.path)
        victim.write_text("mine")
        for path in stick.files("*.kept"):
            path.unlink()
            path.symlink_to(victim)
        bob = await far_laptop(world)
        await stick.attach(bob)
        await walk(bob)
        await bob.devices.detach(stick.path)
        assert victim.read_text() == "mine"


def fail(*_, **__):
    raise OSError(errno.EIO, os.strerror(errno.EIO))


def failing_for(suffix, method):
    return lambda self, name, *more, **how: (fail if name.endswith(suffix) else method)(self, name, *more, **how)


async def test_packs_that_a_listing_leaves_out_are_neither_forgotten_nor_written_again(world, monkeypatch):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        packs = stick.files("*.kept")
        await ann.devices.detach(stick.path)
        monkeypatch.setattr(medium, "_MOST_FILES", 0)
        await stick.attach(ann)
        assert (await ann.devices.detach(stick.path)).pins_complete
        assert stick.files("*.kept") == packs


async def test_a_device_that_cannot_be_listed_is_not_called_complete(world, monkeypatch):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        monkeypatch.setattr(SimulatedMedium, "listing", fail)
        with pytest.raises(OSError, match="not cleanly"):
            await ann.devices.detach(stick.path)


async def test_a_list_of_pins_that_cannot_be_read_is_not_an_empty_one(world, monkeypatch):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        await ann.devices.detach(stick.path)
        with monkeypatch.context() as patched:
            patched.setattr(SimulatedMedium, "read", failing_for("pins", SimulatedMedium.read))
            with pytest.raises(OSError, match="pins cannot be read"):
                await stick.attach(ann)
        await stick.attach(ann)
        assert [pin.path for pin in ann.pins(stick.path)] == [b"work"]
        await ann.devices.detach(stick.path)
        stick.files("pins")[0].write_bytes(b"damaged")
        await stick.attach(ann)
        assert "pins is damaged" in (await ann.devices.detach(stick.path)).problem


async def test_a_flush_fails_if_data_was_dropped_though_the_names_were_written(world, monkeypatch):
    async with world:
        ann = await served(world, {})
        await Stick(world).add(ann)
        await ann.write_file("new", b"new")
        monkeypatch.setattr(SimulatedMedium, "write", failing_for(".data", SimulatedMedium.write))
        with fails_with(errno.EIO):
            await ann.devices.flush()


async def test_a_detach_that_cannot_catch_up_does_not_call_its_pins_complete(world, monkeypatch):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        monkeypatch.setattr(ChangeFeed, "catch_up", fail)
        assert not (await ann.devices.detach(stick.path)).pins_complete


@pytest.mark.parametrize("case", ["unsent", "in a large directory"])
async def test_what_a_pin_has_waited_for_can_be_read_elsewhere_after_pulling_it_out(world, case):
    async with world:
        await served(world, {f"top/{number:04}": 0 for number in range(1 if case == "unsent" else 1200)})
        bob = await far_laptop(world, prefetch=False)
        cy = await far_laptop(world, "cy", prefetch=False)
        stick = await Stick(world).add(bob)
        bob.link.rate_bytes_per_s = 20 * KIB if case == "unsent" else MIB
        await bob.write_file("top/mine", noise(200 * KIB))
        if case != "unsent":
            await bob.sync()
        await bob.pin("top/mine", device=stick.path, wait=True)
        await world.server.stop()
        await asyncio.sleep(10)
        await stick.attach(cy)
        assert await cy.read_file("top/mine") == noise(200 * KIB)


async def test_pins_whose_names_do_not_fit_are_not_called_complete(world, monkeypatch):
    monkeypatch.setattr(name_snapshot, "_MOST_NAMES", 1)
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann)
        with pytest.raises(OSError, match="lacks the names"):
            await ann.pin("work", device=stick.path, wait=True)
        assert "lacks the names" in (await ann.devices.detach(stick.path)).problem


async def test_a_new_pack_comes_after_those_of_a_laptop_whose_clock_is_ahead(world):
    async with world:
        ann = await served(world, FILES | {"else": KIB})
        stick = await Stick(world).add(ann, "else")
        await ann.devices.detach(stick.path)
        (pack,) = stick.files("*.kept")
        ahead = pack.rename(pack.with_name("7" + pack.name[1:]))
        await stick.attach(ann)
        await ann.pin("work/00", device=stick.path, wait=True)
        assert stick.files("*.kept")[0] == ahead
