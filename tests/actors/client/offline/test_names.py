"""The volume's names come by themselves, and a name can be made where they have not."""

import asyncio
import errno
import stat

import pytest

from rig.data import KIB, MIB, fails_with
from rig.reading import far_laptop, received_bytes, served
from rig.scenes import Desk
from roamfs.actors.client import ROOT
from roamfs.actors.client.offline import pace

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def fill(laptop, directory, count):
    for number in range(count):
        await laptop.tree.make(directory, b"%d" % number, stat.S_IFREG | 0o644)


async def listed(laptop, *paths):
    """How many names each has, or None, with no server."""
    laptop.link.cut()
    found = []
    for path in paths:
        try:
            found.append(len(await laptop.tree.list((await laptop.stat(path)).node)))
        except OSError as error:
            assert error.errno == errno.EHOSTUNREACH
            found.append(None)
    laptop.link.mend()
    await laptop.sync(60)
    return found


async def test_every_folder_can_be_listed_offline_after_a_short_rest_and_later_ones_too(world):
    async with world:
        ann = await served(world, {"doc/a/b/f": 1, "src/g": 1})
        await fill(ann, await ann.mkdir(b"big"), 2100)
        await ann.sync()
        bob = await far_laptop(world)
        await asyncio.sleep(10)
        assert await listed(bob, "doc/a/b", "src", "big") == [1, 1, 2100]
        await Desk(ann, "").run("mkdir doc/new; mkdir doc/new/deep; write doc/new/deep/f; rm src/g")
        await asyncio.sleep(10)
        bob.link.cut()
        await bob.crash(power_loss=True)
        await bob.start()
        assert await listed(bob, "doc/new/deep", "src") == [1, 0]
        before_bytes = received_bytes(bob)
        await asyncio.sleep(60)
        assert received_bytes(bob) - before_bytes < KIB


@pytest.mark.parametrize("options", [{"metered": True}, {"prefetch": False}])
async def test_no_names_come_unasked_where_guesses_are_off(world, options):
    async with world:
        await served(world, {"doc/f": 1})
        bob = await far_laptop(world, **options)
        await asyncio.sleep(60)
        assert await listed(bob, "doc") == [None]


async def test_a_small_cache_gets_the_names_nearest_to_what_is_used(world):
    async with world:
        ann = await served(world, {"z/used/f": 1, "z/beside/g": 1})
        for number in range(10):
            await fill(ann, await ann.mkdir(b"a%d" % number), 300)
        await ann.sync()
        bob = await far_laptop(world, cache_bytes=MIB)
        await bob.read_file("z/used/f")
        await asyncio.sleep(120)
        assert bob.status().cache_bytes < MIB // 2
        assert await listed(bob, "z/beside", "a0", "a9") == [1, 300, None]


async def test_on_a_crowded_volume_only_what_is_under_the_folders_in_use_is_followed(world, monkeypatch):
    monkeypatch.setattr(pace, "_CROWD", 1)
    async with world:
        await served(world, {"ours/f": 1, "ours/deep/er/g": 1, "theirs/h": 1})
        bob = await far_laptop(world)
        await bob.read_file("ours/f")
        await asyncio.sleep(60)
        assert await listed(bob, "ours/deep/er", "theirs") == [1, None]


async def test_names_can_be_made_in_an_unlisted_folder_and_clashes_become_conflicts(world):
    async with world:
        ann = await world.laptop("ann")
        await Desk(ann, "").run("mkdir doc; write doc/taken; write doc/target; mkdir doc/sub; write doc/sub/a")
        await ann.sync()
        bob = await far_laptop(world, metered=True)
        bob.link.cut()
        desk = Desk(bob, "doc")
        await desk.run("write new; write taken; save target; mkdir sub; write sub/b; symlink soft new; ln new hard")
        await bob.tree.remove((await bob.stat("doc")).node, b"soft")
        assert await listed(bob, "doc") == [None]
        assert await listed(bob, "doc/sub") == [2]
        bob.link.cut()
        assert await bob.read_file("doc/new") == b"bob"
        with fails_with(errno.EEXIST):
            await bob.mkdir(b"doc", ROOT)
        bob.link.mend()
        await world.settle()
        assert await desk.contents() == await Desk(ann, "doc").contents()
        found = await ann.contents()
        assert sorted((c.path, found[c.path], found[c.copy]) for c in bob.conflicts()) == [
            (b"doc/taken", b"ann", b"bob"),
            (b"doc/target", b"ann", b"bob"),
        ]
