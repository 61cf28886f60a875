"""Living with conflicts: what goes on beside them, and ending them."""

import asyncio
import errno
import os
import shutil

import pytest

from rig.data import KIB, fails_with, noise
from rig.scenes import Desk
from roamfs.actors.client import ROOT
from roamfs.storage.conflicts import text_merge

pytestmark = pytest.mark.looptime(noop_cycles=0)
BASE, ANNS, BOBS, MERGED = "1\n2\n3\n4\n", "ann\n2\n3\n4\n", "1\n2\n3\nbob\n", "ann\n2\n3\nbob\n"


async def two_desks(world, **options):
    desks = [Desk(await world.laptop(name, options=options), "") for name in ("ann", "bob")]
    await desks[0].write("f", BASE)
    await world.settle()
    await desks[1].contents()
    return desks


async def apart(world, first, late):
    """Two pieces of work, of which the second is done without the server."""
    world.laptops[1].link.cut()
    await asyncio.sleep(30)
    await late
    await first
    await world.laptops[0].sync()
    world.laptops[1].link.mend()
    await world.laptops[1].sync(60)
    await world.settle()


async def agreed(world, ann, bob):
    await world.settle()
    assert await ann.seen({}) == await bob.seen({})
    assert ann.laptop.conflicts() == bob.laptop.conflicts()
    return await ann.contents(), ann.laptop.status().conflicts


@pytest.mark.parametrize("who", [0, 1])
@pytest.mark.parametrize("keep", ["mine", "theirs", "both", "merge"])
async def test_either_laptop_resolves_a_write_even_without_the_server(world, who, keep):
    async with world:
        desks = ann, bob = await two_desks(world)
        await apart(world, ann.write("f", ANNS), bob.save("f", BOBS))
        assert (await agreed(world, ann, bob))[1] == 1
        laptop, texts = desks[who].laptop, {"mine": (ANNS, BOBS)[who], "theirs": (BOBS, ANNS)[who], "merge": MERGED}
        await laptop.stop()
        laptop.link.cut()
        await laptop.start()
        await laptop.resolve("f", keep)
        await laptop.crash()
        await laptop.start()
        assert (laptop.conflicts(), laptop.status().conflicts) == ([], 0)
        laptop.link.mend()
        expected = {"f": f"={texts[keep]}"} if keep in texts else {"f": f"={ANNS}", "f@bob": f"={BOBS}"}
        assert await agreed(world, ann, bob) == (expected, 0)


@pytest.mark.parametrize(
    ("first", "late", "if_mine", "if_theirs"),
    [
        ("write f", "rm f", {}, {"f": "=ann"}),
        ("rm f", "write f", {"f": "=bob"}, {}),
        ("mv f ann", "mv f bob", {"bob": f"={BASE}"}, {"ann": f"={BASE}"}),
        ("rm f; mkdir n", "write n", {"n": "=bob"}, {"n/": ""}),
    ],
)
@pytest.mark.parametrize("keep", ["mine", "theirs"])
async def test_taking_a_side_in_other_conflicts(world, first, late, if_mine, if_theirs, keep):
    async with world:
        ann, bob = await two_desks(world)
        await apart(world, ann.run(first), bob.run(late))
        await bob.laptop.resolve(bob.laptop.conflicts()[0].path, keep)
        assert await agreed(world, ann, bob) == (if_mine if keep == "mine" else if_theirs, 0)


@pytest.mark.parametrize(("keep", "text"), [("mine", "=bob"), ("theirs", "=ann")])
async def test_a_folder_stands_for_every_conflict_under_it(world, keep, text):
    async with world:
        ann, bob = await two_desks(world)
        script = "mkdir d; mkdir d/e; write d/a; write d/e/b; mkdir dd; write dd/c"
        await apart(world, ann.run(script), bob.run(script))
        await bob.laptop.resolve("d", keep)
        assert await agreed(world, ann, bob) == (
            {"d/": "", "d/a": text, "d/e/": "", "d/e/b": text, "f": f"={BASE}"}
            | {"dd/": "", "dd/c": "=ann", "dd/c@bob": "=bob"},
            1,
        )
        with pytest.raises(OSError, match="d has no conflict"):
            await bob.laptop.resolve("d", keep)


async def test_one_conflict_that_cannot_be_resolved_does_not_hold_up_its_folder(world):
    async with world:
        ann, bob = await two_desks(world)

        async def edit(desk, text):
            await desk.write("a")
            await desk.write("f", text)

        await apart(world, edit(ann, ANNS), edit(bob, BOBS))
        with pytest.raises(OSError, match="resolved 1 of 2; the first that is left: cannot merge a,"):
            await bob.laptop.resolve("", "merge")
        left = {"a": "=ann", "a@bob": "=bob", "f": f"={MERGED}"}
        assert await agreed(world, ann, bob) == (left, 1)
        await bob.laptop.resolve("", "both")
        assert await agreed(world, ann, bob) == (left, 0)


async def test_what_cannot_be_resolved_is_refused_and_nothing_changes(world):
    async with world:
        ann, bob = await two_desks(world)
        await apart(world, ann.run("write f; write g; mkdir n; write n/x"), bob.run("write f; write g; write n"))
        before = await agreed(world, ann, bob)
        for path, keep, words in (
            ("f", "merge", "changed the same lines"),
            ("g", "merge", "no common version"),
            ("n", "merge", "not two files"),
            ("n", "mine", "would delete the folder"),
            ("n/x", "mine", "has no conflict"),
            ("f", "all", "not a side"),
        ):
            with pytest.raises(OSError, match=words):
                await bob.laptop.resolve(path, keep)
        assert await agreed(world, ann, bob) == before


@pytest.mark.parametrize("way", ["write", "save", "vim", "word"])
async def test_patterns_merge_by_themselves_when_that_is_clean(world, way):
    async with world:
        ann, bob = await two_desks(world, auto_merge=("*.md",))
        for name in ("clean.md", "overlap.md"):
            await ann.write(name, BASE)
        await agreed(world, ann, bob)

        async def edit(desk, text, other):
            for name, new in (("f", text), ("clean.md", text), ("overlap.md", other)):
                await getattr(desk, way)(name, new)

        await apart(world, edit(ann, ANNS, "a"), edit(bob, BOBS, "b"))
        kept = {"f": f"={ANNS}", "f@bob": f"={BOBS}", "overlap.md": "=a", "overlap@bob.md": "=b"}
        assert await agreed(world, ann, bob) == ({"clean.md": f"={MERGED}"} | kept, 2)


@pytest.mark.parametrize("tool", ["git", "diff3"])
def test_both_tools_merge_alike(tmp_path, monkeypatch, tool):
    for name in (tool, "diff"):
        (tmp_path / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(tmp_path))
    base = b"a\r\nb\r\nc\r\nd\r\n\xff"
    sides = base.replace(b"a", b"A"), base.replace(b"a", b"A").replace(b"d", b"D")
    assert text_merge.merge(sides[0], base, sides[1], tmp_path) == sides[1]
    for other in (base.replace(b"a", b"x"), base + b"\0"):
        with pytest.raises(text_merge.NotClean):
            text_merge.merge(sides[0], base, other, tmp_path)


@pytest.mark.parametrize("by_hand", ["rm {}", "mv {} f", "mv {} kept"])
async def test_a_conflict_ends_when_its_copy_is_moved_or_removed(world, by_hand):
    async with world:
        ann, bob = await two_desks(world)
        await apart(world, ann.write("f"), bob.write("f"))
        await ann.run(by_hand.format(ann.laptop.conflicts()[0].copy.decode()))
        assert (await agreed(world, ann, bob))[1] == 0


async def test_a_conflict_on_a_copy_does_not_pile_up_marks(world):
    async with world:
        ann, bob = await two_desks(world)
        await apart(world, ann.write("f"), bob.write("f"))
        copy = ann.laptop.conflicts()[0].copy.decode()
        await apart(world, ann.write(copy, "1"), bob.write(copy, "2"))
        contents = await ann.laptop.contents()
        assert sorted(contents.values()) == [b"1", b"2", b"ann"]
        assert [name.count(b"conflict") for name in contents] == [0, 1, 1]


async def test_the_same_bytes_cut_differently_are_no_conflict(world):
    async with world:
        ann, bob = await two_desks(world)
        old, new = noise(900 * KIB), bytearray(noise(900 * KIB))
        await ann.laptop.write_file("f", old)
        await world.settle()
        await bob.laptop.read_file("f")
        new[500_000:500_003] = b"new"

        async def patch():
            async with await bob.laptop.open("f", os.O_RDWR) as handle:
                await handle.write(500_000, b"new")

        await apart(world, ann.laptop.write_file("f", bytes(new)), patch())
        assert (await bob.laptop.contents(), bob.laptop.conflicts()) == ({b"f": new}, [])


@pytest.mark.parametrize("restart", [False, True])
async def test_work_goes_on_in_a_directory_while_it_is_being_merged(world, restart):
    async with world:
        ann, bob = await two_desks(world)
        laptop = bob.laptop
        laptop.link.cut()
        laptop.link.rate_bytes_per_s = 50 * KIB
        await ann.run("mkdir n; write n/a")
        await ann.laptop.sync()
        held = await laptop.mkdir(b"n")
        await bob.run("write n/doc")
        await laptop.write_file("n/tmp", noise(900 * KIB))
        await bob.mv("n/tmp", "n/doc")
        laptop.link.mend()
        await asyncio.sleep(8)
        laptop.link.cut()
        if restart:
            await laptop.crash()
            await laptop.start()
        assert laptop.status().pending_ops
        assert await laptop.tree.list(held) == [b"a", b"doc"]
        await laptop.tree.rename((held, b"doc"), (held, b"final"))
        await bob.write("n/tmp")
        laptop.link.mend()
        await world.settle()
        expected = {b"n/a": b"ann", b"n/final": noise(900 * KIB), b"n/tmp": b"bob"}
        assert await ann.laptop.contents(await ann.node("n"), b"n/") == expected
        assert laptop.conflicts() == []


async def test_a_link_to_a_new_file_that_is_then_cancelled_leaves_no_empty_name(world):
    async with world:
        ann, bob = await two_desks(world, live="off")  # or else it would be shared, as an empty file
        handle = await ann.laptop.tree.create(ROOT, b"new")
        await world.settle()
        new = handle.attributes().node  # Bob is not shown it, but a laptop of the first release would be
        await apart(world, ann.run(""), bob.laptop.tree.link(new, ROOT, b"link"))
        ann.laptop.link.cut()
        await ann.rm("link")
        await bob.laptop.tree.link(new, ROOT, b"other")
        await bob.laptop.sync()
        await ann.rm("new")
        await handle.close()
        ann.laptop.link.mend()
        await world.settle()
        with fails_with(errno.ENOENT):
            await bob.laptop.stat("other")
        for desk in (ann, bob):
            assert {b"new", b"link", b"other"}.isdisjoint(await desk.laptop.tree.list(ROOT))


async def test_a_file_that_outlives_its_remove_does_not_show_what_a_leftover_handle_holds(world):
    async with world:
        ann, bob = await two_desks(world)
        handle = await bob.laptop.open("f", os.O_RDWR)
        await apart(world, ann.write("f"), bob.rm("f"))
        await handle.write(0, b"goes nowhere")
        assert await bob.contents() == {"f": "=ann"}
        await handle.close()
        assert await agreed(world, ann, bob) == ({"f": "=ann"}, 1)


@pytest.mark.parametrize("how", ["mine", "merge", "by pattern"])
async def test_saves_that_are_still_unsent_are_never_taken_for_the_other_side(world, how):
    async with world:
        ann, bob = await two_desks(world, auto_merge=("f",) * (how == "by pattern"))
        laptop, last = bob.laptop, BOBS + noise(200 * KIB).hex()
        laptop.link.cut()
        laptop.link.rate_bytes_per_s = 20 * KIB
        await ann.write("f", ANNS)
        await ann.laptop.sync()
        await ann.laptop.stop()
        async with await laptop.open("f", os.O_RDWR) as handle:
            await handle.write(0, BOBS.encode())
            await handle.fsync()
            await asyncio.sleep(1)
            await handle.write(0, last.encode())
        laptop.link.mend()
        while not laptop.conflicts():
            await asyncio.sleep(0.1)
        await asyncio.sleep(2)
        laptop.link.cut()
        await asyncio.sleep(10)
        if how != "by pattern":
            with pytest.raises(OSError, match="not on the server yet"):
                await laptop.resolve("f", how)
        laptop.link.mend()
        await laptop.sync(600)
        if how != "by pattern":
            await laptop.resolve("f", how)
        await ann.laptop.start()
        assert await agreed(world, ann, bob) == ({"f": f"={last if how == 'mine' else 'ann' + last[1:]}"}, 0)


async def test_resolving_never_drops_a_version_that_an_unsent_change_was_hiding(world):
    async with world:
        ann, bob = await two_desks(world, writeback="logged")
        await apart(world, ann.write("f", ANNS), bob.write("f", BOBS))
        await bob.laptop.tree.set_attributes((await bob.laptop.stat("f")).node, mode=0o600)
        await ann.write("f", "never seen by bob")
        await ann.laptop.sync()
        with pytest.raises(OSError, match="has just come"):
            await bob.laptop.resolve("f", "mine")
        assert await bob.laptop.read_file("f") == b"never seen by bob"
        await bob.laptop.resolve("f", "mine")
        assert await agreed(world, ann, bob) == ({"f": f"={BOBS}"}, 0)


async def test_a_second_conflict_on_a_file_has_its_own_common_version(world):
    async with world:
        ann, bob = await two_desks(world, auto_merge=("f",))

        async def install(desk, text):
            await desk.rm("f")
            await desk.write("f", text)

        await apart(world, ann.write("f", ANNS), bob.write("f", BOBS))
        assert await agreed(world, ann, bob) == ({"f": f"={MERGED}"}, 0)
        await apart(world, install(ann, MERGED.replace("ann", "again")), install(bob, ANNS))
        assert await agreed(world, ann, bob) == ({"f": "=again\n2\n3\n4\n"}, 0)


async def test_taking_their_side_of_a_write_does_not_also_take_a_third_laptops_remove(world):
    async with world:
        ann, bob = await two_desks(world)
        cat = Desk(await world.laptop("cat"), "")
        cat.laptop.link.cut()
        await cat.rm("f")
        bob.laptop.link.cut()
        await bob.write("f")
        await ann.write("f")
        for desk in (ann, bob, cat):
            desk.laptop.link.mend()
            await desk.laptop.sync(60)
        await world.settle()
        await ann.laptop.resolve("f", "theirs")
        assert await agreed(world, ann, bob) == ({"f": "=bob"}, 1)
