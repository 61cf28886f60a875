"""Who changed what, in the past and as it happens."""

import asyncio
import errno

import pytest

from rig.data import fails_with
from rig.scenes import Desk
from roamfs.actors.client.activity import log_reader
from roamfs.actors.server.placement.commands import Collect
from roamfs.storage import limits
from roamfs.storage.activity import log_pages

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def two_desks(world):
    return Desk(await world.laptop("ann"), ""), Desk(await world.laptop("bob"), "")


async def step_by_step(desk, script):
    await desk.laptop.sync(60)
    for command in script.split(";"):
        await desk.run(command)
        await desk.laptop.sync()


def told(changes):
    return [" ".join([c.laptop, c.action, *(path.decode() for path in (c.old_path, c.path) if path)]) for c in changes]


async def logged(desk, path, **more):
    """Oldest first."""
    return told(reversed(await desk.laptop.log(path, **more)))


@pytest.mark.parametrize("page_entries", [1, 5000])
async def test_the_log_has_each_change_with_its_laptop_and_the_path_it_had_then(world, monkeypatch, page_entries):
    monkeypatch.setattr(log_pages, "_PAGE_ENTRIES", page_entries)
    async with world:
        ann, bob = await two_desks(world)
        await step_by_step(ann, "mkdir d; mkdir dd; write d/f; symlink d/l f")
        await step_by_step(bob, "save d/f; chmod d/f 600; mv d/l dd/l; mv d e; ln e/f e/g; write e/g 2; rm e")
        whole = [
            "ann created d",
            "ann created dd",
            "ann created d/f",
            "ann written d/f",
            "ann created d/l",
            "bob created d/f.tmp",
            "bob written d/f.tmp",
            "bob written d/f.tmp d/f",
            "bob renamed d/l dd/l",
            "bob renamed d e",
            "bob created e/g",
            "bob written e/f",
            "bob written e/g",
            "bob deleted e/f",
            "bob deleted e/g",
            "bob deleted e",
        ]
        assert await logged(ann, "") == whole
        assert await logged(ann, "e") == whole[:1] + whole[2:]
        assert await logged(ann, "d") == whole[:1] + whole[2:10]
        assert await logged(ann, "e/f") == [whole[at] for at in (2, 3, 7, 9, 11, 13)]
        assert await logged(ann, "dd") == [whole[1], whole[8]]
        assert await logged(ann, "", limit=2) == whole[-2:]


async def test_a_folder_that_moves_between_two_pages_changes_no_path(world, monkeypatch):
    async def move_first(server, request, *words, call=log_reader.call, **more):
        if request.start.next_seq and moves:
            await step_by_step(bob, moves.pop(0))
        return await call(server, request, *words, **more)

    monkeypatch.setattr(log_pages, "_PAGE_CHANGES", 1)
    async with world:
        ann, bob = await two_desks(world)
        await step_by_step(ann, "mkdir a; mkdir a/b; write a/b/f; mv a/b a/c; write a/c/g")
        before = await logged(ann, "a")
        moves = ["mv a x; mv x y", "mv y/c z", "mv z y/w"]
        monkeypatch.setattr(log_reader, "call", move_first)
        assert await logged(ann, "a") == before
        assert not moves


async def test_since_a_time_and_what_is_refused(world):
    async with world:
        ann, bob = await two_desks(world)
        await step_by_step(ann, "write f; write g")
        await asyncio.sleep(60)
        since_ns = world.clock.now_ns()
        await ann.rm("f")  # still unsent
        assert await logged(ann, "", since_ns=since_ns) == ["ann deleted f"]
        assert await logged(ann, "g", since_ns=since_ns) == []
        await world.server.ask(Collect(30 * 10**9))
        assert await logged(bob, "") == ["ann deleted f"]
        with fails_with(errno.ENOENT):
            await bob.laptop.log("never")
        with fails_with(errno.EINVAL):
            await bob.laptop.log("", limit=0)
        bob.laptop.link.cut()
        await asyncio.sleep(30)
        with pytest.raises(OSError, match="the log is kept on the server"):
            await bob.laptop.log("")


async def test_a_conflict_is_logged_as_what_came_of_it(world):
    async with world:
        ann, bob = await two_desks(world)
        await step_by_step(ann, "write f; write g")
        await world.settle()
        await bob.contents()
        bob.laptop.link.cut()
        await step_by_step(ann, "write f 2; write g 2")
        since_ns = world.clock.now_ns() + 1
        await bob.run("write f; rm g")
        bob.laptop.link.mend()
        await world.settle()
        (copy,) = (conflict.copy for conflict in bob.laptop.conflicts() if conflict.copy)
        assert await logged(ann, "", since_ns=since_ns) == [f"bob created {copy.decode()}"]


async def test_a_watch_reports_each_change_once_even_in_folders_never_listed_and_across_an_outage(world):
    async with world:
        ann, bob = await two_desks(world)
        await step_by_step(ann, "mkdir d; mkdir d/e; mkdir d/e/deep; mkdir other")
        await bob.laptop.sync()
        watch = bob.laptop.watch("d")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(watch), 40)
        for name in "ab":
            coming = asyncio.create_task(watch.take())
            await step_by_step(ann, f"write other/{name}")
            await asyncio.sleep(1)
            await step_by_step(ann, f"mkdir d/e/deep/{name}")
            assert told(await asyncio.wait_for(coming, 1)) == [f"ann created d/e/deep/{name}"]  # in simulated time
        coming = asyncio.create_task(watch.take())
        bob.laptop.link.cut()
        await step_by_step(ann, "write d/e/f; mv d/e d/x; mv d/x/f other/f; rm other/f")
        await world.server.stop()
        await asyncio.sleep(60)
        await world.server.start()
        bob.laptop.link.mend()
        assert told(await coming) == [
            "ann created d/e/f",
            "ann written d/e/f",
            "ann renamed d/e d/x",
            "ann renamed d/x/f other/f",
        ]
        await bob.mkdir("d/own")
        assert told([await anext(watch)]) == ["bob created d/own"]


async def test_a_watch_that_has_missed_changes_says_so(world, monkeypatch):
    async with world:
        ann, bob = await two_desks(world)
        watch = bob.laptop.watch()
        await step_by_step(ann, "mkdir a; mkdir b; mkdir c")
        monkeypatch.setattr(limits, "LISTED_CHANGES", 2)
        with pytest.raises(OSError, match="over 2 changes came at once"):
            await anext(watch)
        await world.server.ask(Collect(0))
        with pytest.raises(OSError, match="changes were missed"):
            await anext(watch)
