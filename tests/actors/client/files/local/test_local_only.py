"""Local-only names: what stays on a laptop, what crosses, and what it survives."""

import asyncio
import errno
import os
import shutil
import stat

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.client import ROOT
from roamfs.ops.states import unused_states
from roamfs.storage import limits
from roamfs.storage.local import journal

pytestmark = pytest.mark.looptime(noop_cycles=0)
PATTERNS = {b".roamfsignore": b".venv/\n*.tmp\n"}


async def place(laptop, path):
    parent, _, name = path.rpartition(b"/")
    return (await laptop.stat(parent)).node, name


async def put(laptop, files):
    """None stands for a directory."""
    for path, data in files.items():
        if data is None:
            await laptop.tree.make(*await place(laptop, path), stat.S_IFDIR | 0o755)
        else:
            await laptop.write_file(path, data)


async def rename(laptop, source, target):
    await laptop.tree.rename(await place(laptop, source), await place(laptop, target))


async def remove(laptop, *paths):
    for path in paths:
        await laptop.tree.remove(*await place(laptop, path), is_directory=(await laptop.stat(path)).is_dir)


async def two(world, files=PATTERNS):
    ann = await world.laptop("ann")
    bob = await world.laptop("bob")
    await put(ann, files)
    await world.settle()
    return ann, bob


def local_bytes(laptop, pattern="*"):
    return sum(path.stat().st_size for path in (laptop.folder / "local").glob(pattern))


async def test_two_laptops_keep_their_own_though_one_is_offline_and_has_lost_its_chunks(world):
    async with world:
        ann, bob = await two(world, {})
        assert not await ann.ignore(".venv")
        await world.settle()
        await bob.stop()
        shutil.rmtree(bob.folder / "cache" / "chunks")
        bob.link.cut()
        await bob.start()
        sent_bytes = ann.status().sent_bytes
        own = {}
        for laptop, data in ((ann, noise(MIB)), (bob, b"bob")):
            own[laptop] = {b".venv": None, b".venv/pip": data, b"__pycache__": None, b"__pycache__/a.pyc": b"x"}
            await put(laptop, own[laptop])
            status = laptop.status()
            assert (status.pending_ops, status.local_files, status.local_bytes) == (0, 2, len(data) + 1)
        bob.link.mend()
        await world.settle()
        assert ann.status().sent_bytes - sent_bytes < 8 * KIB
        for laptop in (ann, bob):
            assert await laptop.contents() == own[laptop] | {b".roamfsignore": b"/.venv\n"}
            assert (laptop.conflicts(), laptop.status().notices) == ([], [])
        assert list(await (await world.laptop("cat")).contents()) == [b".roamfsignore"]
        found = await ann.path_status(".venv")
        assert (found.local_only, found.on_server, found.available_offline) == (True, False, True)
        with fails_with(errno.EBUSY):
            await ann.evict(".venv")


async def test_they_survive_crashes_and_a_deleted_cache_and_their_space_comes_back(world, monkeypatch):
    monkeypatch.setattr(journal, "_SPARE_ITEMS", 10)
    async with world:
        ann = await world.laptop("ann", options={"cache_bytes": 4 * MIB})
        kept = PATTERNS | {b"a": None, b"a/.venv": None, b"a/.venv/big": noise(2 * MIB), b"a/.venv/small": b"small"}
        await put(ann, kept | {b"gone.tmp": os.urandom(6 * MIB), b"held.tmp": (held := os.urandom(300 * KIB))})
        handle = await ann.open("held.tmp")
        await remove(ann, b"gone.tmp", b"held.tmp")
        for count in range(200):
            await ann.write_file("x.tmp", b"%d" % count)
        await asyncio.sleep(60)
        assert local_bytes(ann, "*.pack") < 3 * MIB
        assert local_bytes(ann, "*.log") < 8 * KIB
        assert await handle.read(0, MIB) == held
        await ann.crash(power_loss=True)
        await ann.start()
        writing = await ann.tree.create(ROOT, b"open.tmp")
        await writing.write(0, b"open")
        await writing.flush()
        await ann.crash()
        shutil.rmtree(ann.folder / "cache")
        await ann.start()
        assert await ann.contents() == kept | {b"x.tmp": b"199", b"open.tmp": b"open"}


async def test_a_rename_takes_things_across_with_their_open_handles(world):
    async with world:
        ann, bob = await two(world, PATTERNS | {b"doc": b"old", b"data": None, b"data/big": (big := noise(2 * MIB))})
        await put(bob, {b".venv": None, b".venv/out": None, b".venv/out/a": b"a", b".venv/out/b.tmp": b"b"})
        await bob.tree.set_attributes((await bob.stat(".venv/out/a")).node, mode=0o700, mtime_ns=5)
        await rename(bob, b".venv/out", b"out")
        async with await bob.tree.create(ROOT, b"doc.tmp") as handle:
            await handle.write(0, b"new")
            await rename(bob, b"doc.tmp", b"doc")
            await handle.write(3, b" and more")
        await rename(bob, b"data", b".venv/data")
        await world.settle()
        shared = PATTERNS | {b"doc": b"new and more", b"out": None, b"out/a": b"a"}
        assert await ann.contents() == shared
        found = await ann.stat("out/a")
        assert (stat.S_IMODE(found.mode), found.mtime_ns, ann.conflicts()) == (0o700, 5, [])
        await bob.stop()
        shutil.rmtree(bob.folder / "cache" / "chunks")
        bob.link.cut()
        await bob.start()
        assert (await bob.read_file(".venv/data/big"), await bob.read_file("out/b.tmp")) == (big, b"b")


@pytest.mark.parametrize("names", [(b"a.tmp", b"a"), (b"a", b"a.tmp")])
async def test_a_crossing_removes_the_original_only_once_the_copy_is_durable(world, names):
    async with world:
        ann = await world.laptop("ann")
        await put(ann, PATTERNS)
        await ann.sync()
        ann.link.cut()
        await ann.write_file(names[0], b"only copy")
        await ann.fsync()
        await rename(ann, *names)
        # The removal reaches the disk by itself, and nothing else does.
        ann.disk.sync(ann.folder / ("local" if names[0] == b"a.tmp" else "journal") / f"{1:012x}.log", "journal")
        await ann.crash(power_loss=True)
        ann.link.mend()
        await ann.start()
        assert await ann.contents() == PATTERNS | {names[1]: b"only copy"}


async def test_saves_backups_and_database_journals_stay_on_their_file_s_side(world):
    async with world:
        ann, bob = await two(world, {b"old.db": b"1", b"notes": b"n", b".roamfsignore": b"*~\n"})
        await put(
            ann, {b".roamfsignore": b"*~\n*.db\n", b"my.db": b"1", b"my.db-wal": b"w", b"sed1": b"2", b"n.db": b"3"}
        )
        await rename(ann, b"sed1", b"my.db")
        await rename(ann, b"n.db", b"old.db")
        await rename(ann, b"my.db", b"my.db.bak")
        await rename(ann, b"notes", b"notes~")
        await world.settle()
        assert await bob.contents() == {b".roamfsignore": b"*~\n*.db\n", b"old.db": b"3", b"notes~": b"n"}
        assert [one.path for one in ann.local_only()] == [b"my.db-wal", b"my.db.bak"]


async def test_what_cannot_cross_is_refused_as_between_two_disks(world, monkeypatch):
    monkeypatch.setattr(limits, "CROSSING_NAMES", 2)
    async with world:
        ann, _ = await two(world, PATTERNS | {b"shared": b"s"})
        await put(ann, {b"a.tmp": b"a", b".venv": None, b".venv/a": b"a", b".venv/b": b"b"})
        await ann.tree.link((await ann.stat("a.tmp")).node, ROOT, b"b.tmp")
        before = await ann.contents()
        for call in (
            ann.tree.link((await ann.stat("a.tmp")).node, ROOT, b"a"),
            ann.tree.link((await ann.stat("shared")).node, ROOT, b"c.tmp"),
            ann.tree.exchange((ROOT, b"a.tmp"), (ROOT, b"shared")),
            ann.tree.exchange((ROOT, b"shared"), (ROOT, b"a.tmp")),
            rename(ann, b"a.tmp", b"a"),
            rename(ann, b".venv", b"venv"),
        ):
            with fails_with(errno.EXDEV):
                await call
        assert await ann.contents() == before


async def test_an_unnamed_file_takes_the_side_of_its_name(world):
    async with world:
        ann, bob = await two(world)
        async with await ann.tree.create_unnamed(ROOT) as handle:
            await handle.write(0, b"mine")
            await ann.tree.link(handle.attributes().node, ROOT, b"a.tmp")
        await world.settle()
        await ann.stop()
        shutil.rmtree(ann.folder / "cache")
        await ann.start()
        assert (await ann.read_file("a.tmp"), await bob.contents()) == (b"mine", PATTERNS)


@pytest.mark.parametrize("most_names", [2, 1000])
async def test_patterns_change_nothing_that_exists_until_the_user_says_so(world, monkeypatch, most_names):
    monkeypatch.setattr(limits, "CROSSING_NAMES", most_names)
    async with world:
        old = {b"out": None, b"out/sub": None, b"out/sub/a": b"a", b"out/b": b"b"}
        ann, bob = await two(world, old)
        await ann.tree.link((await ann.stat("out/b")).node, *await place(ann, b"out/c"))
        old[b"out/c"] = b"b"
        assert await ann.ignore("out")
        await put(ann, new := {b"out/new": b"new", b"out/__pycache__": None})
        await world.settle()
        assert await bob.contents() == old | {b".roamfsignore": b"/out\n"}
        assert not await ann.ignore("out", remove_from_server=True)
        await bob.write_file(".roamfsignore", b"")
        await world.settle()
        assert await bob.contents() == {b".roamfsignore": b""}
        assert await ann.contents() == old | new | {b".roamfsignore": b""}
        assert "no pattern matches it now" in ann.status().notices[0]
        await ann.write_file(".roamfsignore", b"o*\n")
        assert await ann.unignore("out") == 4
        await world.settle()
        assert await bob.contents() == old | {b"out/new": b"new", b".roamfsignore": b"o*\n!/out\n"}
        assert ([one.path for one in ann.local_only()], ann.conflicts()) == ([b"out/__pycache__"], [])


@pytest.mark.parametrize("is_away", [False, True])
async def test_they_keep_their_path_when_a_colleague_removes_their_folder(world, is_away):
    async with world:
        ann, bob = await two(world, PATTERNS | {b"a": None, b"a/b": None, b"pkg": None})
        mine = {b"a/b/.venv": None, b"a/b/.venv/x": b"x"}
        await put(ann, mine | {b"pkg/__pycache__": None, b"pkg/__pycache__/m.pyc": b"m"})
        with fails_with(errno.ENOTEMPTY):
            await remove(ann, b"pkg")
        if is_away:
            await ann.stop()
            shutil.rmtree(ann.folder / "cache")
        await remove(bob, b"a/b", b"a", b"pkg")
        await bob.sync()
        if is_away:
            await ann.start()
        await world.settle()
        mine |= PATTERNS | {b"a": None, b"a/b": None}
        assert (await ann.contents(), await bob.contents()) == (mine, PATTERNS)
        assert "another laptop removed a" in ann.status().notices[0]
        await put(bob, {b"a": None, b"a/bob": b"bob"})
        await world.settle()
        await ann.write_file("a/b/ann", b"ann")
        await world.settle()
        shared = PATTERNS | {b"a": None, b"a/b": None, b"a/bob": b"bob", b"a/b/ann": b"ann"}
        assert (await ann.contents(), await bob.contents(), ann.status().notices) == (mine | shared, shared, [])


async def test_they_follow_a_merged_folder_and_hide_a_colleague_s_name_only_with_a_notice(world):
    async with world:
        ann, bob = await two(world, {})
        ann.link.cut()
        await put(ann, {b"a": None, b"a/.roamfsignore": b"*.tmp\n", b"a/x.tmp": b"ann"})
        await put(bob, {b"a": None, b"a/x.tmp": b"bob"})
        await bob.sync()
        ann.link.mend()
        await world.settle()
        assert (await ann.read_file("a/x.tmp"), await bob.read_file("a/x.tmp")) == (b"ann", b"bob")
        assert "a/x.tmp hides" in ann.status().notices[0]
        await rename(ann, b"a/x.tmp", b"a/y.tmp")
        assert (await ann.read_file("a/x.tmp"), await ann.read_file("a/y.tmp")) == (b"bob", b"ann")


async def test_a_full_disk_refuses_more_and_removing_some_makes_room(world):
    async with world:
        ann = await world.laptop("ann", options={"cache_bytes": 4 * MIB})
        await put(ann, PATTERNS | {b"kept.tmp": b"kept"})
        ann.disk.capacity = ann.folder, 8 * MIB
        with fails_with(errno.ENOSPC):
            for count in range(20):
                await ann.write_file(f"{count}.tmp", os.urandom(MIB))
        await remove(ann, b"0.tmp", b"1.tmp", b"2.tmp")
        await ann.write_file("more.tmp", data := os.urandom(MIB))
        assert (await ann.read_file("kept.tmp"), await ann.read_file("more.tmp")) == (b"kept", data)


async def test_a_burst_of_conflicts_names_its_folder(world):
    async with world:
        ann, bob = await two(world, {})
        bob.link.cut()
        for laptop, data in ((ann, b"ann"), (bob, b"bob")):
            await put(laptop, {b"out": None} | {b"out/%d" % count: data for count in range(10)})
        bob.link.mend()
        await world.settle()
        assert ann.status().conflict_folder == b"out"


async def test_restore_spares_a_local_only_file_and_its_state_folder_never_counts_as_empty(world):
    async with world:
        ann, _ = await two(world, {b"out": b"shared"})
        await ann.ignore("out", remove_from_server=True)
        await ann.write_file("out", b"only copy")
        with fails_with(errno.EEXIST):
            await ann.restore("out")
        assert await ann.read_file("out") == b"only copy"
        await ann.sync()
        await ann.stop()
        assert "only copy of local-only files" in unused_states.inspect(ann.folder, None, with_clean=False).sentence()


async def test_going_back_in_time_leaves_them_alone_and_what_comes_back_as_one_has_its_own_data(world):
    async with world:
        ann, _ = await two(world, {b"d": None, b"d/old.tmp": noise(MIB), b"d/doc": b"then"})
        await asyncio.sleep(10)
        then_ns = world.clock.now_ns()
        await asyncio.sleep(10)
        await remove(ann, b"d/old.tmp")
        await put(ann, PATTERNS | {b"d/new.tmp": b"mine", b"d/doc": b"now"})
        await ann.restore_at("d", at=then_ns)
        await ann.sync()
        await ann.stop()
        for folder in (ann.folder / "cache").glob("chunks"):
            shutil.rmtree(folder)
        ann.link.cut()
        await ann.start()
        assert await ann.read_file("d/old.tmp") == noise(MIB)
        assert await ann.read_file("d/new.tmp") == b"mine"
