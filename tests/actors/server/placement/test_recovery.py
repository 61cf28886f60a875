"""A server that goes back to a backup, and laptops that offer it what it has lost."""

import asyncio
import contextlib
import random
import shutil

import pytest

from rig.data import KIB, MIB, noise
from rig.scenes import Desk
from roamfs.actors.server.placement.commands import Collect

pytestmark = pytest.mark.looptime(noop_cycles=0)
SETTING = "mkdir d; write d/f old; write d/g other; mkdir e"


@pytest.fixture(autouse=True)
def expect_the_news(logged):
    logged.allow("the server has gone back", "some files had newer versions")


async def backed_up(world, *names):
    desks = [Desk(await world.laptop(name), "") for name in names]
    await desks[0].run(SETTING)
    await world.settle()
    before = [await desk.contents() for desk in desks]
    await world.back_up()
    return before[0], *desks


async def do(desk, script):
    await desk.laptop.sync(60)
    await desk.run(script)
    await desk.laptop.sync(60)


async def recover_unseen(world):
    for laptop in world.laptops:
        laptop.link.cut()
        laptop.link.reset()
    await world.recover()


async def come_back(*desks):
    for desk in desks:
        desk.laptop.link.mend()
        await desk.laptop.sync(600)


async def agreed(world, before):
    await world.settle()
    fresh = await world.laptop(f"new{len(world.laptops)}")
    await fresh.sync(60)
    (seen,) = {await Desk(laptop, "").seen(before) for laptop in world.laptops}
    return seen


@pytest.mark.parametrize(
    ("lost", "since", "result"),
    [
        ("write d/f new", "", "d/f=new"),
        ("save d/f 1; vim d/f 2", "", "d/f=2"),
        ("mkdir n; mkdir n/m; write n/m/f 1; symlink n/s f; ln d/f n/l", "", "n/ n/l=old n/m/ n/m/f=1 n/s->f"),
        ("mv d/f d/f1; write d/f new", "", "d/f=new d/f1=old"),
        ("swap d/f d/g", "", "d/f=other d/g=old"),
        ("mv d d0; mkdir d; write d/n 1", "", "-d/f -d/g d/n=1 d0/ d0/f=old d0/g=other"),
        ("mv d e/d; chmod e/d/f 600", "", "-d/ -d/f -d/g e/d/ e/d/f=old,600 e/d/g=other"),
        ("mv e z; mv d e", "", "-d/ -d/f -d/g e/f=old e/g=other z/"),
        ("swap d e", "", "-d/f -d/g e/f=old e/g=other"),
        ("rm d/f", "", ""),
        ("write d/f new", "write d/f since", "d/f=since d/f@ann=new | write:d/f"),
        ("write d/f new", "write d/f new", "d/f=new"),
        ("write d/f new", "mv d/f e/f", "-d/f e/f=new"),
        ("save d/f new", "write d/f since", "d/f=since d/f@ann=new | create:d/f"),
        ("save d/f new", "mv d/g d/f", "-d/g d/f=other d/f@ann=new | create:d/f"),
        ("write d/f new", "rm d", "-d/g d/f=new | remove:d/f"),
        ("write d/n 1", "write d/f since; rm d/g", "-d/g d/f=since d/n=1"),
        ("mkdir n; write n/a 1", "mkdir n; write n/b 2", "n/ n/a=1 n/b=2"),
    ],
)
async def test_what_was_lost_comes_back_and_never_over_what_was_done_since(world, lost, since, result):
    async with world:
        before, ann, bob = await backed_up(world, "ann", "bob")
        bob.laptop.link.cut()
        await do(ann, lost)
        await recover_unseen(world)
        await come_back(bob)
        await do(bob, since)
        await come_back(ann)
        assert await agreed(world, before) == result


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("verb", ["write", "save"])
async def test_the_laptop_that_saw_most_wins_in_either_order(world, verb, first):
    async with world:
        before, ann, bob = await backed_up(world, "ann", "bob")
        await do(ann, f"{verb} d/f 1; write e/only 1")
        ann.laptop.link.cut()
        await do(bob, f"{verb} d/f 2; mv e/only e/moved")
        await recover_unseen(world)
        await come_back(*[ann, bob][:: 1 - 2 * first])
        assert await agreed(world, before) == "d/f=2 e/moved=1"


async def test_unsent_changes_go_on_from_the_lost_version_and_a_later_laptop_gets_back_in(world):
    async with world:
        before, ann = await backed_up(world, "ann")
        ann.laptop.link.cut()
        late = Desk(await world.laptop("late"), "")
        await do(late, "mkdir n; write n/f 1; write d/f 1")
        await recover_unseen(world)
        await late.run("write n/f 2; mv d/f n/moved")
        await come_back(late, ann)
        assert await agreed(world, before) == "-d/f n/ n/f=2 n/moved=1"


async def test_a_second_recovery_from_the_same_backup_ends_like_the_first(world):
    async with world:
        before, ann = await backed_up(world, "ann")
        await do(ann, "write d/f new; mv d/g e/g; chmod e/g 600")
        for _ in range(2):
            await recover_unseen(world)
            await come_back(ann)
            await ann.laptop.stop()
            await ann.laptop.start()
        assert await agreed(world, before) == "-d/g d/f=new e/g=other,600"


async def test_an_offer_that_is_cut_short_again_and_again_ends_the_same(world):
    async with world:
        _, ann = await backed_up(world, "ann")
        files = {b"f%d" % number: noise(300 * KIB, number) for number in range(8)}
        for name, data in files.items():
            await ann.laptop.write_file(name, data)
        await ann.laptop.sync()
        await recover_unseen(world)
        ann.laptop.link.rate_bytes_per_s = 200 * KIB
        ann.laptop.link.mend()
        for _ in range(3):
            await ann.laptop.crash()
            await ann.laptop.start()
            await asyncio.sleep(2)
            assert (ann.laptop.status().phase, await ann.laptop.read_file("f7")) == ("reintegrating", files[b"f7"])
        await ann.laptop.sync(600)
        fresh = await world.laptop("fresh")
        assert (await fresh.contents()).items() >= files.items()
        assert fresh.conflicts() == []


async def test_a_laptop_notices_even_when_the_log_has_since_grown_and_been_trimmed(world):
    async with world:
        before, ann, bob = await backed_up(world, "ann", "bob")
        bob.laptop.link.cut()
        await do(ann, "write d/f new")
        await recover_unseen(world)
        await come_back(bob)
        await do(bob, "write e/a 1; write e/b 2; write e/c 3")
        await world.server.ask(Collect(0))
        await come_back(ann)
        assert await agreed(world, before) == "d/f=new e/a=1 e/b=2 e/c=3"


async def evicted_after_the_backup(world, *names):
    before, ann, *others = await backed_up(world, "ann", *names)
    await ann.laptop.write_file("d/f", noise(MIB))
    await ann.laptop.write_file("d/new", noise(MIB, 1))
    await world.settle()
    for other in others:
        await other.laptop.contents()
    await ann.laptop.evict("")
    await ann.laptop.stop()
    await ann.laptop.start()
    return before, ann, *others


def lost(laptop):
    return [conflict.path for conflict in laptop.conflicts() if conflict.kind == "lost"]


async def test_versions_that_nobody_holds_are_listed_until_the_user_clears_them(world):
    async with world:
        before, desk = await evicted_after_the_backup(world)
        ann = desk.laptop
        await world.recover()
        await ann.sync(60)
        await ann.crash(power_loss=True)
        await ann.start()
        await ann.sync(60)
        assert lost(ann) == [b"d/f", b"d/new"]
        assert ann.status().conflicts == 2
        assert "2 files have lost their latest version" in ann.status().problem

        await ann.resolve("d/new", "both")
        await ann.crash(power_loss=True)
        await ann.start()
        assert lost(ann) == [b"d/f"]
        await ann.clear_conflicts()
        assert (ann.status().conflicts, ann.status().problem) == (0, None)
        assert await agreed(world, before) == ""


async def test_a_lost_version_leaves_the_list_when_a_colleague_gives_it_back(world):
    async with world:
        _, ann, bob = await evicted_after_the_backup(world, "bob")
        await recover_unseen(world)
        await come_back(ann)
        assert lost(ann.laptop) == [b"d/f", b"d/new"]
        await come_back(bob, ann)
        assert lost(ann.laptop) == []
        assert await ann.laptop.read_file("d/new") == noise(MIB, 1)


async def test_a_reader_lists_what_was_lost_and_keeps_the_cache_of_each_recovery(world):
    async with world:
        _, ann = await backed_up(world, "ann")
        reader = await world.laptop("reader", invite=world.server.invite(read_only=True))
        for number in range(2):
            writer = await world.laptop(f"writer{number}")
            await writer.write_file(f"n{number}", noise(100, number))
            await writer.sync()
            await writer.stop()
            await reader.sync()
            await reader.contents()
            await ann.laptop.stop()
            await world.recover()
            await reader.sync(60)
        assert lost(reader) == [b"n0", b"n1"]
        assert len(list((reader.folder / "salvage").iterdir())) == 2
        await reader.clear_conflicts()
        assert lost(reader) == []


async def test_a_folder_put_back_by_hand_is_noticed_too_and_both_versions_are_kept(world, tmp_path):
    async with world:
        before, ann = await backed_up(world, "ann")
        reader = await world.laptop("reader", invite=world.server.invite(read_only=True))
        shutil.copytree(world.server.folder, tmp_path / "by hand")
        await do(ann, "write d/f new; write d/n 1")
        await world.settle()
        await reader.contents()
        await world.server.stop()
        shutil.rmtree(world.server.folder)
        (tmp_path / "by hand").rename(world.server.folder)
        await world.server.start()
        assert await agreed(world, before) == "d/f@ann=new d/n=1 | write:d/f"
        assert "restored server" in reader.status().problem


async def test_a_folder_put_back_by_hand_is_noticed_even_after_its_log_has_been_trimmed(world, tmp_path):
    async with world:
        _, ann, bob = await backed_up(world, "ann", "bob")
        bob.laptop.link.cut()
        shutil.copytree(world.server.folder, tmp_path / "by hand")
        await do(ann, "write d/n 1")
        await world.back_up()
        ann.laptop.link.cut()
        await world.server.stop()
        world.server.replace_folder(tmp_path / "by hand")
        await world.server.start()
        await come_back(bob)
        await do(bob, "write e/a 1; write e/b 2; write e/c 3")
        await world.server.ask(Collect(0))
        await world.back_up()
        assert world.copied.earlier
        await come_back(ann, bob)
        assert await bob.laptop.read_file("d/n") == b"1"


async def test_after_any_work_each_file_of_the_latest_picture_is_back_under_its_name(world, seed):
    rng, names = random.Random(seed), ["d/f", "d/g", "e/f", "e/g", "n/f", "f"]
    async with world:
        _, *desks = await backed_up(world, "ann", "bob", "cy")
        await do(desks[0], "mkdir n")
        present = list(desks)
        for step in range(30):
            desk, (one, other) = rng.choice(present), rng.sample(names, 2)
            verbs = [
                f"write {one} {step}",
                f"save {one} {step}",
                f"mv {one} {other}",
                f"swap {one} {other}",
                f"rm {one}",
            ]
            with contextlib.suppress(OSError, AttributeError):
                await do(desk, rng.choice(verbs))
            if len(present) > 1 and rng.random() < 0.1:
                await desk.contents()
                desk.laptop.link.cut()
                present.remove(desk)
        await present[0].laptop.sync(60)
        latest = await present[0].contents()
        await recover_unseen(world)
        await come_back(*rng.sample(desks, 3))
        await agreed(world, latest)
        assert (await desks[0].contents()).items() >= latest.items()
        assert desks[0].laptop.conflicts() == []
