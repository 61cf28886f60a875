"""Going back to a time, and undoing one command's removes."""

import asyncio
import contextlib
import errno
import os
import random
import stat

import msgspec
import pytest
from msgspec.structs import replace

from rig.data import KIB, MIB, fails_with, flip, noise
from rig.scenes import Desk
from roamfs.actors.client import ROOT, Client
from roamfs.actors.server.placement.commands import Collect
from roamfs.experiments.disks import SimulatedDisk
from roamfs.storage.errors import Refused
from roamfs.storage.ids import to_key
from roamfs.storage.maintenance.gc import DAY_NS
from roamfs.storage.volume.tables import Tables
from roamfs.storage.volume.volume import Volume

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def picture(client, top="", *, with_times=True):
    """All that a program could compare. Each name of a file with hard links gives the first of them."""
    found = {}
    first_names = {}

    async def add(path):
        seen = await client.stat(f"{top}/{path}")
        if seen.is_dir:
            held = None
            for name in await client.tree.list(seen.node):
                await add(f"{path}/{name.decode()}")
        else:
            held = await (client.read_file(f"{top}/{path}") if seen.is_file else client.tree.readlink(seen.node))
        xattrs = await client.tree.xattrs(seen.node)
        found[path] = held, seen.mode, xattrs, first_names.setdefault(seen.node, path), with_times and seen.mtime_ns

    await add("")
    return found


async def mark(world):
    """A time at which the server has everything."""
    await world.settle()
    await asyncio.sleep(1)
    time_ns = world.server.clock.now_ns()
    await asyncio.sleep(1)
    return time_ns


async def desk_with(world, script, name="ann"):
    desk = Desk(await world.laptop(name), "")
    await desk.run(script)
    return desk


def view_of(laptop, at):
    return Client.start(laptop.folder, at=at, transport=laptop.link, env=laptop.env)


async def change_at_random(desk, rng, count):
    def path():
        return "/".join(["top", *rng.choices("ab", k=rng.choice([1, 1, 2, 2, 3]))]) + rng.choice(["", "", "c"])

    async def set_xattr():
        await desk.laptop.tree.set_xattr(await desk.node(path()), b"user.x", rng.choice([None, b"1", b"2"]))

    async def touch():
        await desk.laptop.tree.set_attributes(await desk.node(path()), mtime_ns=rng.randrange(10**18))

    async def write(how):
        chosen = path()
        with contextlib.suppress(Refused):
            if not (await desk.laptop.stat(chosen)).is_file:
                return
        await how(chosen, str(rng.random()))

    changes = [
        *3 * [lambda: desk.mkdir(path()), lambda: write(desk.write), lambda: desk.mv(path(), path())],
        *2 * [lambda: desk.ln(path(), path())],
        lambda: write(desk.save),
        lambda: desk.symlink(path(), path()),
        lambda: desk.swap(path(), path()),
        lambda: desk.chmod(path(), rng.choice(["700", "750", "2755"])),
        lambda: desk.rm(path()),
        set_xattr,
        touch,
    ]
    while count:
        with contextlib.suppress(Refused, AttributeError):  # the latter for a path whose folder is not there
            await rng.choice(changes)()
            count -= 1


async def as_if_released(world):
    """Take from the stored log and history what the first release did not record."""

    def strip(txn):
        tables = Tables(volume.database, txn)
        for seq, entry, _ in list(tables.log_after(0)):
            txn.put(to_key(seq), msgspec.msgpack.encode(replace(entry, before=None)), db=volume.database.tables["log"])
        departures = volume.database.tables["departures"]
        for key, data in list(txn.cursor(departures)):
            txn.put(key, msgspec.msgpack.encode(msgspec.msgpack.decode(data)[:6]), db=departures)

    await world.server.stop()
    with contextlib.closing(Volume(SimulatedDisk(), world.server.folder / "volumes/main")) as volume:
        volume.database.write(strip)
    await world.server.start()
    await world.settle()


async def test_any_earlier_time_is_shown_and_restored_exactly_and_that_can_be_undone(world, seed):
    rng = random.Random(seed)
    async with world:
        desks = [await desk_with(world, "mkdir top"), await desk_with(world, "", "bob")]
        ann, bob = (desk.laptop for desk in desks)
        await change_at_random(desks[0], rng, 25)
        await world.settle()
        world.server.clock.skip(40 * DAY_NS)
        pictures = {}
        for _ in range(4):
            time_ns = await mark(world)
            pictures[time_ns] = await picture(ann, "top")
            await change_at_random(rng.choice(desks), rng, rng.randrange(1, 15))
        await world.settle()
        if seed % 3 == 0:
            await as_if_released(world)
        elif seed % 3 == 1:
            await world.server.ask(Collect(30 * DAY_NS))
        shown_ns = rng.choice(list(pictures))
        async with view_of(bob, shown_ns) as view:
            for time_ns in rng.sample(list(pictures), 3):
                await change_at_random(desks[0], rng, 3)  # not sent yet
                before = await picture(ann, "top", with_times=False)
                planned = await ann.restore_at("top", at=time_ns, dry_run=True)
                restored = await ann.restore_at("top", at=time_ns)
                assert restored.changes == planned.changes
                await world.settle()
                if restored.changes:
                    assert await picture(ann, "top") == await picture(bob, "top") == pictures[time_ns]
                assert (await ann.restore_at("top", at=time_ns)).changes == []
                if restored.changes and rng.random() < 0.7:
                    await bob.restore_at("top", at=restored.undo_ns)
                    await world.settle()
                    assert await picture(ann, "top", with_times=False) == before
            assert await picture(view, "top") == pictures[shown_ns]
        await bob.restore_at("top", at=shown_ns, to="copy/of")
        assert await picture(bob, "copy/of") == pictures[shown_ns]
        assert ann.conflicts() == []


async def test_no_content_moves_and_nothing_outside_the_path_changes(world):
    async with world:
        ann = await desk_with(world, "mkdir d; write d/f 1; write d/g 1; ln d/g shared; write other 1")
        await ann.laptop.write_file("d/big", noise(MIB))
        then_ns = await mark(world)
        await ann.run("rm d/big; rm d/g; write d/f 2; ln d/f backup; write other 2")
        bob = await world.laptop("bob")
        await world.settle()
        await bob.restore_at("d", "d/f", at=then_ns)
        await world.settle()
        assert sum(bob.link.carried_bytes) < 50 * KIB
        kept = {b"backup": b"2", b"other": b"2", b"shared": b"1"}
        assert await bob.contents() == kept | {b"d": None, b"d/big": noise(MIB), b"d/f": b"1", b"d/g": b"1"}
        assert await ann.node("d/g") == await ann.node("shared")


async def test_a_wrong_time_name_or_place_changes_nothing(world):
    async with world:
        ann = await desk_with(world, "mkdir d; write d/f 1")
        laptop = ann.laptop
        then_ns = await mark(world)
        await ann.run("write d/f 2; write d/g 2; write new")
        before = await ann.contents()
        for code, path, more in (
            (errno.ENOENT, "new", {"at": then_ns}),
            (errno.EEXIST, "d/f", {"at": then_ns, "to": "new"}),
            (errno.ENOTDIR, "d/f", {"at": then_ns, "to": "new/f"}),
            (errno.ERANGE, "d", {"at": "2d"}),
            (errno.EINVAL, "d", {"at": then_ns + DAY_NS}),
        ):
            with fails_with(code):
                await laptop.restore_at(path, **more)
        async with await laptop.open("d/f", os.O_WRONLY):
            with fails_with(errno.EBUSY):
                await laptop.restore_at("d", at=then_ns)
        world.server.clock.skip(31 * DAY_NS)
        await world.server.ask(Collect(30 * DAY_NS))
        with pytest.raises(OSError, match="past the retention; give a time from"):
            await laptop.restore_at("d", at=then_ns)
        with pytest.raises(OSError, match="past the retention"):
            async with view_of(laptop, then_ns):
                pass
        assert await ann.contents() == before


async def test_restoring_what_was_deleted_makes_its_folders_and_is_undone_by_deleting_it(world):
    async with world:
        ann = await desk_with(world, "mkdir d; chmod d 700; write d/f 1; write d/g 1; write h 1")
        then_ns = await mark(world)
        await ann.run("rm d")
        undo_ns = (await ann.laptop.restore_at("d/f", at=then_ns)).undo_ns
        assert await ann.contents() == {"d/": "", "d/f": "=1", "h": "=1"}
        assert stat.S_IMODE((await ann.laptop.stat("d")).mode) == 0o700
        await ann.laptop.restore_at("d", at=undo_ns)
        await ann.laptop.restore_at("d/g", "h", at=then_ns, to="out")
        assert await ann.contents() == {"h": "=1", "out/": "", "out/g": "=1", "out/h": "=1"}


async def test_a_damaged_version_is_left_out_and_the_rest_is_restored(world, logged):
    logged.allow("stored data is damaged")
    world.expect_clean = False
    async with world:
        ann = await desk_with(world, "")
        await ann.laptop.write_file("f", noise(5000))
        await world.settle()
        await ann.run("write g 1")
        then_ns = await mark(world)
        await ann.run("write f 2; write g 2")
        flip(world.server.packs()[0], 500)
        with pytest.raises(OSError, match="version of f is damaged"):
            await ann.laptop.restore_at("", at=then_ns)
        assert await ann.contents() == {"f": "=2", "g": "=1"}


async def test_a_growing_log_comes_back_as_long_as_it_was(world):
    async with world:
        ann = await world.laptop("ann")
        await ann.write_file("job.log", b"")
        marks = []
        async with await ann.open("job.log", os.O_WRONLY | os.O_APPEND) as log:
            for number in range(3):
                await log.write(number * 1000, noise(1000, number))
                marks.append(await mark(world))
                world.server.clock.skip(20 * DAY_NS)
        await world.server.ask(Collect(41 * DAY_NS))
        assert [version.size for version in await ann.history("job.log")][-2:] in ([3000], [0, 3000])
        async with view_of(ann, marks[1] - 10**8) as view:
            assert await view.read_file("job.log") == noise(1000, 0) + noise(1000, 1)
        await ann.restore_at("job.log", at=marks[1])
        assert await ann.read_file("job.log") == noise(1000, 0) + noise(1000, 1)


async def test_offline_work_counts_from_when_it_arrived_and_the_user_is_told(world):
    async with world:
        ann = await desk_with(world, "mkdir d; write d/f 1; write d/g 1")
        laptop = ann.laptop
        await mark(world)
        await laptop.stop()
        laptop.link.cut()
        await laptop.start()
        await ann.run("write d/f 2")
        await asyncio.sleep(60)
        offline_ns = laptop.clock.now_ns()
        with fails_with(errno.EHOSTUNREACH):
            await laptop.restore_at("d", at=offline_ns)
        await asyncio.sleep(60)
        laptop.link.mend()
        await mark(world)
        await ann.run("write d/g 2")
        restored = await laptop.restore_at("d", at=offline_ns)
        assert await ann.contents() == {"d/": "", "d/f": "=1", "d/g": "=1"}
        assert restored.late_paths == 1
        await laptop.restore_at("d", at=restored.late_ns)
        assert await ann.contents() == {"d/": "", "d/f": "=2", "d/g": "=1"}


async def test_a_view_outlasts_a_restart_of_the_server_and_leaves_its_laptop_connected(world):
    async with world:
        ann = await desk_with(world, "mkdir d; write d/f 1")
        then_ns = await mark(world)
        await ann.run("rm d")
        async with view_of(ann.laptop, then_ns) as view:
            with fails_with(errno.EROFS):
                await view.write_file("g", b"")
            with pytest.raises(OSError, match="in the ordinary mount"):
                await view.restore_at("d", at=then_ns)
            await world.server.stop()
            await world.server.start()
            await world.settle()
            await view.sync(60)
            assert await view.read_file("d/f") == b"1"
            await asyncio.sleep(100)
            assert view.status().phase == ann.laptop.status().phase == "connected"
        assert not (view.state_path / "cache").exists()


async def test_history_from_the_first_release_is_pieced_together_once_its_log_has_been_trimmed(world):
    async with world:
        ann = await desk_with(world, "mkdir d; mkdir d/e; write d/e/f 1; write d/g 1; ln d/g d/h; symlink d/l g")
        await world.settle()
        world.server.clock.skip(40 * DAY_NS)
        then_ns = await mark(world)
        before = await picture(ann.laptop, with_times=False)
        await ann.run("write d/e/f 2; mv d/e d/moved; save d/g 2; rm d/l; ln d/h d/i; mkdir d/new")
        await world.settle()
        await as_if_released(world)
        await world.server.ask(Collect(30 * DAY_NS))
        await ann.laptop.restore_at("", at=then_ns)
        assert await picture(ann.laptop, with_times=False) == before


@pytest.mark.parametrize(("pause_s", "is_released"), [(1, False), (120, True)])
async def test_undoing_a_recursive_remove_leaves_out_what_was_deleted_before_it(world, pause_s, is_released):
    async with world:
        ann = await desk_with(world, "mkdir d; mkdir d/e; write d/e/unwanted; write d/e/f; write d/g; ln d/g d/e/h")
        await world.settle()
        await ann.run("rm d/e/unwanted")
        await asyncio.sleep(pause_s)
        before = await picture(ann.laptop, with_times=False)
        await ann.run("rm d")
        await world.settle()
        if is_released:
            await as_if_released(world)
        await ann.laptop.restore("d")
        assert await picture(ann.laptop, with_times=False) == before


async def test_a_slow_remove_is_one_deletion_and_another_process_is_not_part_of_it(world):
    async with world:
        ann = await desk_with(world, "mkdir d; write d/a; write d/b; write d/c")
        await world.settle()
        tree = ann.laptop.tree
        for name, process in (("a", 7), ("b", 8), ("c", 7)):
            await tree.remove(*await ann.place(f"d/{name}"), process=process)
            await asyncio.sleep(25)
        await tree.remove(ROOT, b"d", is_directory=True, process=7)
        await ann.laptop.restore("d")
        assert list(await ann.contents()) == ["d/", "d/a", "d/c"]
