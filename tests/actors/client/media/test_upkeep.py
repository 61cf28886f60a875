"""A stick holds what it is said to hold, whatever happened to it while nothing was asked of it."""

import asyncio
import os

import pytest

from rig.data import KIB, MIB, noise
from rig.reading import served
from rig.scenes import Desk
from rig.sticks import Stick

pytestmark = pytest.mark.looptime(noop_cycles=0)
FILES = {"work/a": 300 * KIB, "work/b": KIB, "other/doc": KIB}


async def offline_with(world, stick, *paths):
    """What a laptop that has seen none of it can read."""
    stranger = await world.laptop("stranger", options={"prefetch": False})
    stranger.link.cut()
    await asyncio.sleep(60)
    await stick.attach(stranger)
    found = [await stranger.read_file(path) for path in paths]
    stranger.link.mend()
    return found


def originals(*paths):
    return [noise(FILES[path], path) for path in paths]


@pytest.mark.parametrize("change", ["write other/doc 2", "save other/doc 2"])
async def test_a_newer_name_without_its_content_does_not_hide_what_the_laptop_holds(world, change):
    async with world:
        ann, bob = await served(world, FILES), await world.laptop("bob")
        await bob.pin("other", wait=True)
        bob.link.cut()
        await Desk(ann, "").run(change)
        await ann.sync()
        await asyncio.sleep(60)
        await (await Stick(world).add(ann, "work")).carry_to(bob)
        assert [await bob.read_file(path) for path in FILES] == originals(*FILES)
        bob.link.mend()


async def test_of_two_sticks_the_newer_is_shown(world):
    async with world:
        ann, bob = await served(world, FILES), await world.laptop("bob")
        bob.link.cut()
        await asyncio.sleep(60)
        for name in ("older", "newer"):
            await ann.write_file("work/b", name.encode())
            await (await Stick(world, name).add(ann, "work")).carry_to(bob)
        assert await bob.read_file("work/b") == b"newer"
        bob.link.mend()


@pytest.mark.parametrize("is_attached", [False, True])
@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, path.stat().st_size - 1)])
async def test_packs_that_were_removed_or_cut_short_are_fetched_again_before_a_detach(world, logged, harm, is_attached):
    logged.allow("a device has gone")
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        await asyncio.sleep(60)
        if not is_attached:
            await ann.devices.detach(stick.path)
        for pack in stick.files("*.kept") + stick.files("*.data"):
            harm(pack)
        if not is_attached:
            await stick.attach(ann)
        assert (await ann.devices.detach(stick.path)).pins_complete
        assert await offline_with(world, stick, "work/a", "work/b") == originals("work/a", "work/b")


async def test_a_stick_that_was_borrowed_unnoticed_keeps_what_the_borrower_pinned(world, logged):
    logged.allow("a device has gone")
    async with world:
        ann, bob = await served(world, FILES), await world.laptop("bob")
        stick = await Stick(world).add(ann, "work")
        await asyncio.sleep(60)
        await stick.attach(bob)
        await bob.pin("other", device=stick.path, wait=True)
        await bob.devices.detach(stick.path)
        stick.plug(ann)
        assert (await ann.devices.detach(stick.path)).pins_complete
        assert await offline_with(world, stick, *FILES) == originals(*FILES)


async def test_a_stick_pulled_out_once_a_pin_is_fetched_has_its_names(world, logged):
    logged.allow("a device has gone")
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann)
        await ann.pin("work", device=stick.path)
        await asyncio.sleep(5)
        stick.pull()
        assert await offline_with(world, stick, "work/a") == originals("work/a")


async def test_many_small_saves_do_not_fill_a_stick(world):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "other", size_bytes=MIB)
        notes = {f"other/{number}": b"note %d" % number for number in range(60)}
        for path, text in notes.items():
            await ann.write_file(path, text)
            await asyncio.sleep(1)
        assert (await ann.devices.detach(stick.path)).pins_complete
        assert len(stick.files("*.kept")) <= 4
        assert await offline_with(world, stick, *notes) == list(notes.values())


async def test_a_damaged_list_of_pins_is_reported_until_it_is_made_again(world, logged):
    logged.allow("part of a device cannot be used")
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "work")
        await ann.devices.detach(stick.path)
        stick.files("pins")[0].write_bytes(b"junk")
        await stick.attach(ann)
        assert "pins is damaged" in stick.stats().problem
        await ann.pin("work", device=stick.path, wait=True)
        assert stick.stats().problem is None


async def test_a_stick_that_has_become_writable_or_roomy_is_found_to_be(world):
    async with world:
        ann = await served(world, FILES)
        stick = await Stick(world).add(ann, "other")
        await ann.devices.detach(stick.path)
        stick.hardware.is_read_only = True
        await stick.attach(ann)
        stick.hardware.is_read_only, stick.hardware.capacity_bytes = False, 200 * KIB
        await stick.attach(ann)
        with pytest.raises(OSError, match="free some space"):
            await ann.pin("work", device=stick.path)
        stick.hardware.capacity_bytes = 100 * MIB
        assert (await ann.pin("work", device=stick.path, wait=True)).complete
