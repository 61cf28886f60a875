"""What is carried each way, and what happens when both sides have changed."""

import asyncio
import contextlib
import itertools
import os
import random
import shutil
import stat
import sys
import tempfile

import pytest

from rig.bridges import Bridged, put, tree_of
from rig.data import MIB, noise
from rig.real import unprivileged
from roamfs.actors.client import ROOT
from roamfs.storage.bridge import folder as folder_module
from roamfs.storage.bridge.entries import Stamp

NOTHING_DONE = {"volume": {}, "folder": {}}


@pytest.fixture
async def b(tmp_path):
    async with Bridged(tmp_path) as bridged:
        yield bridged


def contents(tree):
    return sorted(content for content in tree.values() if isinstance(content, bytes))


async def test_modes_times_and_symlinks_go_both_ways_and_nothing_comes_back(b):
    put(b.folder, {"d/big": noise(9 * MIB), "d/\udcff empty": b""})
    (b.folder / "d/link").symlink_to("../nowhere")
    for name, mode in (("d/big", 0o751), ("d", 0o750)):
        (b.folder / name).chmod(mode)
        os.utime(b.folder / name, ns=(0, 1_234_567_891))
    await b.make("e")
    await b.make("e/link", stat.S_IFLNK | 0o777, b"/etc")
    await b.ann.write_file("e/big", noise(9 * MIB, 1))
    for name, mode in (("e/big", 0o6440), ("e", 0o555)):
        await b.ann.tree.set_attributes((await b.ann.stat(name)).node, mode=mode, mtime_ns=987_654_321)
    assert len(await b.equal()) == 7
    inward, outward = [await b.ann.stat(n) for n in ("d/big", "d")], [(b.folder / n).stat() for n in ("e/big", "e")]
    assert [(stat.S_IMODE(a.mode), a.mtime_ns) for a in inward] == [(0o751, 1_234_567_891), (0o750, 1_234_567_891)]
    assert [(stat.S_IMODE(s.st_mode), s.st_mtime_ns) for s in outward] == [(0o440, 987_654_321), (0o555, 987_654_321)]
    sent_bytes = b.host.status().sent_bytes
    assert (await b.once()).done == NOTHING_DONE
    assert b.host.status().sent_bytes - sent_bytes < 1000
    assert stat.S_IMODE((await b.ann.stat("e/big")).mode) == 0o6440
    assert sum(path.stat().st_size for path in (b.host.folder / "cache").rglob("*.pack")) == 0


async def test_a_write_that_restores_the_size_and_the_time_is_seen(b):
    put(b.folder, {"f": b"one"})
    await b.equal()
    before = (b.folder / "f").stat()
    put(b.folder, {"f": b"two"})
    os.utime(b.folder / "f", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert await b.equal() == {"f": b"two"}


async def test_with_coarse_times_a_write_straight_after_the_bridges_own_is_seen(b, monkeypatch):
    def frozen(status):
        return real(status)._replace(ctime_ns=10**9, mtime_ns=10**9)

    real = folder_module.stamp_of
    for module in ("folder", "writer", "scan"):
        monkeypatch.setattr(f"roamfs.storage.bridge.{module}.stamp_of", frozen)
    await b.ann.write_file("f", b"one")
    await b.ann.sync()
    async with b.running(settle_s=3600):
        while not (b.folder / "f").exists() or len(list(b.folder.iterdir())) > 2:
            await asyncio.sleep(0.01)
    put(b.folder, {"f": b"two"})
    await b.ann.write_file("f", b"three")
    assert contents(await b.equal()) == [b"three", b"two"]


async def test_a_rename_is_a_rename_both_ways(b):
    put(b.folder, {"d/a": b"1", "d/b": b"22", "d/sub/c": b"333", "log": b"4444"})
    await b.equal()
    nodes = [(await b.ann.stat(path)).node for path in ("d", "d/a", "d/sub/c", "log")]
    for source, target in (("d", "e"), ("e/a", "a"), ("log", "log.1")):
        (b.folder / source).rename(b.folder / target)
    (b.folder / "e/b").unlink()
    put(b.folder, {"log": b"new"})
    await b.equal()
    assert [(await b.ann.stat(path)).node for path in ("e", "a", "e/sub/c", "log.1")] == nodes
    inodes = [(b.folder / path).stat().st_ino for path in ("e", "e/sub/c", "log", "log.1")]
    for source, target in (("e/sub/c", "c"), ("e", "f"), ("log.1", "log.2"), ("log", "log.1")):
        await b.rename(source, target)
    await b.equal()
    assert [(b.folder / path).stat().st_ino for path in ("f", "c", "log.1", "log.2")] == inodes


@pytest.mark.parametrize(
    ("in_folder", "in_volume", "kept", "kinds"),
    [
        ("write", "write", [b"folder", b"volume"], ["write"]),
        ("write", "save", [b"folder", b"volume"], ["write"]),
        ("write", "remove", [b"folder"], ["remove"]),
        ("write", "remove all", [b"folder"], ["remove"]),
        ("write", "rename", [b"folder"], []),
        ("remove", "write", [b"volume"], ["remove"]),
        ("remove all", "write", [b"volume"], ["remove"]),
        ("remove", "remove", [], []),
        ("rename", "write", [b"volume"], []),
        ("rename", "remove", [b"old"], ["remove"]),
        ("create", "create", [b"folder", b"old", b"volume"], ["create"]),
        ("create", "remove all", [b"folder"], ["remove"]),
    ],
)
async def test_both_sides_changes_meet_by_the_usual_rules(b, in_folder, in_volume, kept, kinds):
    async def save():
        await b.ann.write_file("d/tmp", b"volume")
        await b.rename("d/tmp", "d/f")

    put(b.folder, {"d/f": b"old"})
    await b.equal()
    {
        "write": lambda: put(b.folder, {"d/f": b"folder"}),
        "create": lambda: put(b.folder, {"d/new": b"folder"}),
        "remove": (b.folder / "d/f").unlink,
        "remove all": lambda: shutil.rmtree(b.folder / "d"),
        "rename": lambda: (b.folder / "d/f").rename(b.folder / "moved"),
    }[in_folder]()
    await {
        "write": lambda: b.ann.write_file("d/f", b"volume"),
        "create": lambda: b.ann.write_file("d/new", b"volume"),
        "save": save,
        "remove": lambda: b.remove("d/f"),
        "remove all": lambda: b.remove("d"),
        "rename": lambda: b.rename("d/f", "renamed"),
    }[in_volume]()
    assert contents(await b.equal()) == kept
    assert sorted({conflict.kind for conflict in b.ann.conflicts()}) == kinds


@pytest.mark.parametrize("side", ["folder", "volume"])
@pytest.mark.parametrize("names", [("a", "b"), ("a/f", "b/f")])
async def test_an_edit_follows_its_file_through_a_swap(b, side, names):
    put(b.folder, {"a/f": b"a", "a/same": b"1", "b/f": b"b", "b/same": b"2"})
    await b.equal()
    await b.ann.write_file("a/f", b"edited") if side == "folder" else put(b.folder, {"a/f": b"edited"})
    for source, target in ((names[0], "t"), (names[1], names[0]), ("t", names[1])):
        (b.folder / source).rename(b.folder / target) if side == "folder" else await b.rename(source, target)
    tree = await b.equal()
    assert (tree["a/f"], tree["b/f"], len(tree), b.ann.conflicts()) == (b"b", b"edited", 6, [])


async def test_hard_links_are_separate_files_on_the_other_side(b):
    put(b.folder, {"a": b"1"})
    (b.folder / "b").hardlink_to(b.folder / "a")
    await b.ann.write_file("c", b"2")
    for name in (b"d", b"e"):
        await b.ann.tree.link((await b.ann.stat("c")).node, ROOT, name)
    await b.equal()
    await b.rename("a", "b")
    (b.folder / "c").rename(b.folder / "d")
    put(b.folder, {"e": b"3"})
    assert await b.equal() == await b.equal() == {"b": b"1", "d": b"2", "e": b"3"}


async def test_a_read_only_bridge_adopts_equal_files_and_keeps_its_hands_off_changed_ones(b, logged):
    logged.allow("skipped")
    b.host = await b.world.laptop("reader", invite=b.world.server.invite(read_only=True))
    put(b.folder, {"same": b"1", "changed": b"mine"})
    for name in ("same", "changed"):
        await b.ann.write_file(name, b"1")
    await b.once()
    await b.ann.write_file("same", b"2")
    assert [path for path, _ in (await b.once()).skipped] == [b"changed"]
    assert tree_of(b.folder) == {"same": b"2", "changed": b"mine"}


async def test_a_user_who_is_not_root_can_fill_and_move_read_only_directories(b):
    if not os.geteuid():
        with tempfile.TemporaryDirectory() as scratch:
            isolated = "unshare", "--mount", "--propagation", "private", sys.executable, unprivileged.__file__, scratch
            tests = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", "not_root"
            assert not await (await asyncio.create_subprocess_exec(*isolated, *tests)).wait()
        return
    for path in ("x", "x/shut", "y"):
        await b.make(path)
    for number in range(60):
        await b.ann.write_file(f"x/shut/{number}", b"%d" % number)
    await b.ann.tree.set_attributes((await b.ann.stat("x/shut")).node, mode=0o555)
    await b.equal()
    await b.rename("x/shut", "y/shut")
    await b.ann.tree.set_attributes((await b.ann.stat("y/shut/0")).node, mode=0o200)
    status = await b.once()
    assert (status.done["folder"], status.skipped, status.waiting) == ({"moved": 1}, [], [])
    assert (
        stat.S_IMODE((b.folder / "y/shut").stat().st_mode) == stat.S_IMODE((await b.ann.stat("y/shut")).mode) == 0o555
    )


async def test_a_first_merge_of_equal_files_sends_nothing_and_makes_no_conflict(b):
    put(b.folder, {"d/same": noise(MIB)})
    await b.make("d")
    await b.ann.write_file("d/same", noise(MIB))
    assert len(await b.equal()) == 2
    assert b.host.status().sent_bytes < 10_000
    assert b.ann.conflicts() == []


async def test_a_file_that_is_being_written_is_neither_taken_nor_replaced(b):
    put(b.folder, {"held": b"old"})
    await b.equal()
    await b.ann.write_file("held", b"new")
    await b.ann.sync()
    with (
        (b.folder / "half").open("wb", 0) as half,
        (b.folder / "held").open("ab"),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr("roamfs.actors.client.bridge.context._WRITER_TIMEOUT", 10**6)
        half.write(b"first ")
        assert sorted((await b.once()).waiting) == [
            (name, "a program has it open for writing") for name in (b"half", b"held")
        ]
        assert (await b.volume(), (b.folder / "held").read_bytes()) == ({"held": b"new"}, b"old")
        half.write(b"second")
    assert await b.equal() == {"half": b"first second", "held": b"new"}


async def test_changes_are_heard_of_without_a_scan(b):
    async def arrives(read, content):
        while await read() != content:
            await asyncio.sleep(0.01)

    async def in_folder():
        return tree_of(b.folder)

    async with b.running() as bridge:
        await bridge.settle()
        for number in range(3):
            put(b.folder, {"a/b/f": b"%d" % number})
            await arrives(b.volume, {"a": None, "a/b": None, "a/b/f": b"%d" % number})
        await b.rename("a", "c")
        await arrives(in_folder, {"c": None, "c/b": None, "c/b/f": b"2"})
        (b.folder / "c/b/f").unlink()
        await arrives(b.volume, {"c": None, "c/b": None})


async def test_random_changes_on_both_sides_end_equal_and_lose_nothing(b, seed, logged):
    def path():
        return "/".join(rng.choices("abc", k=rng.randint(1, 3)))

    async def on_laptop(action, one, other, data):
        if action == "write":
            await b.ann.write_file(one, data)
        elif action == "rename":
            await b.rename(one, other)
        elif action == "remove":
            await b.remove(one)
        else:
            await (b.make(one) if action == "mkdir" else b.make(one, stat.S_IFLNK | 0o777, data))

    def in_folder(action, one, other, data):
        if not any(part.is_symlink() for end in (one, other) for part in (end, *end.parents)):
            {
                "write": lambda: one.write_bytes(data),
                "rename": lambda: one.rename(other),
                "remove": lambda: shutil.rmtree(one) if one.is_dir() else one.unlink(),
                "mkdir": one.mkdir,
                "symlink": lambda: one.symlink_to(data.decode()),
            }[action]()

    logged.allow("paused")
    rng, numbers, before = random.Random(seed), itertools.count(), {}
    for _ in range(8):
        sides = rng.choice([["laptop"], ["folder"], ["laptop", "folder"], ["laptop", "folder"]])
        for side in rng.choices(sides, k=30):
            (action,) = rng.choices(["write", "rename", "remove", "mkdir", "symlink"], [8, 8, 2, 6, 1])
            data = b"v%d" % next(numbers) + b"." * rng.randrange(50)
            with contextlib.suppress(OSError):
                if side == "laptop":
                    await on_laptop(action, path(), path(), data)
                else:
                    in_folder(action, b.folder / path(), b.folder / path(), data)
        apart = {"folder": tree_of(b.folder), "laptop": await b.volume()}
        after = await b.equal(confirm=True)
        ours, theirs = (set(contents(tree)) for tree in apart.values())
        assert (ours | theirs) - set(contents(before)) <= set(contents(after))
        assert len(sides) == 2 or after == apart[sides[0]]
        before = after


def test_only_times_in_whole_hundredths_of_a_second_are_coarse():
    assert [Stamp(1, ctime_ns, 0, 0, 0).is_coarse for ctime_ns in (2 * 10**9, 10**9 + 4_000_001)] == [True, False]
