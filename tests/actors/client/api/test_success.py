"""What a call has reported as done is true, and still is after a power loss a moment later."""

import errno
import stat

import pytest

from rig.data import KIB, fails_with, noise
from rig.scenes import Desk

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def desk_with(world, script, name="ann"):
    desk = Desk(await world.laptop(name), "")
    await desk.run(script)
    await desk.laptop.sync()
    return desk


async def crash_offline(laptop):
    laptop.link.cut()
    await laptop.crash(power_loss=True)
    await laptop.start()


@pytest.mark.parametrize("call", ["pin", "prefetch"])
async def test_what_was_waited_for_can_be_read_offline(world, call):
    async with world:
        ann = (await desk_with(world, "mkdir d; mkdir d/e")).laptop
        await ann.write_file("d/e/f", noise(300 * KIB))
        await ann.sync()
        bob = await world.laptop("bob")
        await getattr(bob, call)("d", wait=True)
        bob.link.cut()
        await bob.crash(power_loss=call == "pin")  # the ordinary cache is not synced
        await bob.start()
        assert await bob.read_file("d/e/f") == noise(300 * KIB)


async def test_a_first_mount_can_list_its_root_offline(world):
    async with world:
        await desk_with(world, "mkdir d")
        bob = await world.laptop("bob")
        await crash_offline(bob)
        assert (await bob.stat("d")).is_dir


async def test_a_restore_a_group_and_a_mark_of_sharing_are_on_the_disk(world):
    async with world:
        desk = await desk_with(world, "write f old")
        ann = desk.laptop
        await ann.sync()
        await ann.write_file("f", b"new")
        await ann.restore("f")
        await crash_offline(ann)
        assert await ann.read_file("f") == b"old"

        node = (await ann.stat("f")).node
        await ann.add_to_group("g", "f")
        await crash_offline(ann)
        assert await ann.tree.xattrs(node)

        pending = ann.status().pending_ops
        await ann.tree.set_sharing(node, True)
        await crash_offline(ann)
        assert ann.status().pending_ops == pending + 1


async def test_a_conflict_that_was_resolved_stays_so(world):
    async with world:
        ann = (await desk_with(world, "write f 0")).laptop
        bob = await world.laptop("bob")
        await bob.read_file("f")
        bob.link.cut()
        await bob.write_file("f", b"bob")
        await ann.write_file("f", b"ann")
        await ann.sync()
        bob.link.mend()
        await bob.sync(60)
        await bob.resolve("f", "mine")
        await crash_offline(bob)
        assert await bob.contents() == {b"f": b"bob"}


async def test_a_version_of_a_folder_is_restored_over_what_has_been_spoilt(world):
    async with world:
        desk = await desk_with(world, "mkdir d; mkdir d/e; write d/f good; write d/e/g good")
        ann = desk.laptop
        before = await ann.contents()
        await desk.run("rm d")
        await ann.restore("d")
        await ann.sync()
        await desk.run("write d/f spoilt; write d/e/g spoilt; chmod d/f 777; chmod d 777; chmod d/e 777")
        assert await ann.restore("d", 1) == 4
        assert await ann.contents() == before
        assert [stat.S_IMODE((await ann.stat(path)).mode) for path in ("d", "d/e", "d/f")] == [0o755, 0o755, 0o644]
        assert await ann.restore("d", 1) == 0
        with fails_with(errno.EINVAL):
            await ann.restore("d", 2)


async def test_a_restore_that_leaves_something_out_fails(world):
    async with world:
        desk = await desk_with(world, "mkdir d; write d/f good; write d/g good")
        ann = desk.laptop
        await desk.run("rm d; mkdir d; mkdir d/f")
        with fails_with(errno.EEXIST):
            await ann.restore("d", 1)
        assert await ann.read_file("d/g") == b"good"
