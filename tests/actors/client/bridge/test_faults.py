"""What must never be taken for a deletion, or get out of the folder."""

import asyncio
import errno
import os
import shutil
import stat

import pytest

from rig.bridges import Bridged, put, tree_of
from roamfs.actors.server.placement.commands import SetQuota
from roamfs.storage.bridge import folder as folder_module
from roamfs.storage.bridge import marker
from roamfs.storage.bridge import scan as folder_scan
from roamfs.storage.bridge.baseline import Baseline
from roamfs.storage.bridge.writer import Writer
from roamfs.storage.errors import Damaged
from roamfs.storage.io.descriptors import opened

FILES = {f"d{number % 2}/f{number}": b"%d" % number for number in range(20)}


@pytest.fixture
async def b(tmp_path, logged):
    logged.allow("paused", "skipped", "left out")
    async with Bridged(tmp_path) as bridged:
        put(bridged.folder, FILES)
        bridged.before = await bridged.equal()
        yield bridged


@pytest.mark.parametrize(
    ("fault", "saying"), [("gone", "no such file"), ("empty", "unmounted"), ("older", "older copy")]
)
async def test_another_folder_in_its_place_pauses_it_until_the_right_one_is_back(b, fault, saying):
    shutil.copytree(b.folder, older := b.folder.with_name("older"))
    put(b.folder, {"d0/f0": b"newer"})
    tree = await b.equal()
    b.folder.rename(away := b.folder.with_name("away"))
    {"gone": lambda: None, "empty": b.folder.mkdir, "older": lambda: older.rename(b.folder)}[fault]()
    stranger = tree_of(b.folder)
    await b.ann.write_file("new", b"new")
    await b.ann.sync()
    async with b.running() as bridge:
        assert saying in (await bridge.settle()).problem
        assert tree_of(b.folder) == stranger
        shutil.rmtree(b.folder, ignore_errors=True)
        away.rename(b.folder)
        assert not (await bridge.settle()).problem
    assert await b.equal() == tree | {"new": b"new"}


@pytest.mark.parametrize(("code", "is_paused"), [(errno.ESTALE, True), (errno.EACCES, False), (errno.EIO, False)])
async def test_a_directory_that_cannot_be_listed_is_not_empty(b, monkeypatch, code, is_paused):
    def listdir(path):
        if isinstance(path, bytes) and os.path.realpath(path).endswith(b"/d1"):
            raise OSError(code, os.strerror(code), path)
        return real(path)

    real = os.listdir
    monkeypatch.setattr(os, "listdir", listdir)
    status = await b.once(confirm=True)
    assert os.strerror(code).lower() in (status.problem if is_paused else dict(status.skipped)[b"d1"]).lower()
    assert await b.volume() == b.before


@pytest.mark.parametrize("side", ["folder", "volume"])
@pytest.mark.parametrize("answer", ["confirm", "afresh"])
async def test_deleting_many_files_waits_for_an_answer(b, side, answer):
    shutil.rmtree(b.folder / "d0") if side == "folder" else await b.remove("d0")
    assert f"10 of 20 files have gone from the {side}" in (await b.once()).problem
    assert b.before == (await b.volume() if side == "folder" else tree_of(b.folder))
    assert len(await b.equal(**{answer: True})) == (11 if answer == "confirm" else 22)
    assert b.ann.conflicts() == []


async def test_a_confirmation_covers_only_the_files_that_were_shown(b):
    shutil.rmtree(b.folder / "d0")
    await b.remove("d1")
    assert "gone from the volume" in (await b.once(confirm=True)).problem
    assert len(tree_of(b.folder)) == 11


@pytest.mark.parametrize("since", ["afresh", "a pause"])
async def test_a_copy_is_known_to_be_older_whatever_has_happened_since(b, since):
    shutil.copytree(b.folder, older := b.folder.with_name("older"))
    await b.remove("d1") if since == "a pause" else None
    put(b.folder, {"d0/f0": b"newer"})
    await b.ann.sync()
    async with b.running(settle_s=0, afresh=since == "afresh") as bridge:
        await bridge.settle()
    await b.ann.sync()
    tree = await b.volume()
    shutil.rmtree(b.folder)
    older.rename(b.folder)
    assert "older copy" in (await b.once()).problem
    assert b"newer" in tree.values() and await b.volume() == tree


async def test_deletions_that_come_a_few_at_a_time_add_up(b):
    async with b.running() as bridge:
        for number, name in enumerate(FILES, 1):
            (b.folder / name).unlink()
            if not number % 4 and (await bridge.settle()).problem:
                break
    await b.ann.sync()
    assert (number, len(await b.volume())) == (12, 22 - 8)


async def test_nothing_is_written_through_a_symlink(b, tmp_path, monkeypatch):
    def swap_then_begin(*words, **named):
        if not (b.folder / "d0").is_symlink():
            (b.folder / "d0").rename(b.folder / "aside")
            (b.folder / "d0").symlink_to(outside)
        return begin(*words, **named)

    put(outside := tmp_path / "outside", {"f0": b"0", "secret": b"secret"})
    await b.make("out", stat.S_IFLNK | 0o777, os.fsencode(outside))
    await b.make("link", stat.S_IFLNK | 0o777, os.fsencode(outside / "secret"))
    await b.equal()
    for name in ("out", "link"):
        await b.remove(name)
    await b.make("out")
    for name in ("out/secret", "link", "d0/f0", "d0/new"):
        await b.ann.write_file(name, b"from the volume")
    begin = Writer.begin
    monkeypatch.setattr(Writer, "begin", swap_then_begin)
    await b.once()
    assert list((await b.equal()).values()).count(b"from the volume") == 4
    assert tree_of(outside) == {"f0": b"0", "secret": b"secret"}


async def test_a_file_that_changes_while_its_replacement_is_fetched_is_kept_too(b, monkeypatch):
    def write_then_finish(*words):
        if not written:
            written.append(put(b.folder, {"d0/f0": b"late"}))
        return finish(*words)

    finish, written = Writer.finish, []
    monkeypatch.setattr(Writer, "finish", write_then_finish)
    await b.ann.write_file("d0/f0", b"first")
    tree = await b.equal()
    assert [tree[name] for name in sorted(tree) if name.startswith("d0/f0")] == [b"first", b"late"]


async def test_what_cannot_be_carried_is_reported_and_holds_up_nothing(b):
    os.mkfifo(b.folder / "pipe")
    put(b.folder, {"large": bytes(range(256)) * 100, "small": b"1"})
    await b.ann.write_file(".roamfs-bridge-mine", b"")
    await b.ann.write_file("plain", b"2")
    await b.world.server.ask(SetQuota("main", 1000))
    await b.host.stop()
    await b.host.start()
    assert sorted(path for path, _ in (await b.once()).skipped) == [b".roamfs-bridge-mine", b"large"]
    assert (await b.ann.read_file("small"), (b.folder / "plain").read_bytes()) == (b"1", b"2")


async def test_a_server_that_has_gone_back_takes_nothing_out_of_the_folder(b, logged):
    logged.allow("the server has gone back", "merging the folder", "some files had newer")
    await b.world.back_up()
    await b.ann.stop()
    put(b.folder, {"d0/f0": b"newer", "new": b"new"})
    async with b.running() as bridge:
        await bridge.settle()
    await b.world.recover()
    await b.ann.start()
    await b.ann.sync(60)
    await b.host.sync(60)
    assert {b"newer", b"new"} <= set((await b.equal()).values())


async def test_a_version_that_is_damaged_on_its_way_is_sent_again(b, monkeypatch, logged):
    def damaging(self, fd, parts, offset, label):
        data = b"".join(parts)
        write(self, fd, [data if hits else data.replace(b"precious", b"PRECIOUS")], offset, label)
        hits.extend([1] * (b"precious" in bytes(data)))

    logged.allow("")
    write, hits = type(b.host.disk).write, []
    monkeypatch.setattr(type(b.host.disk), "write", damaging)
    put(b.folder, {"d0/f0": b"precious"})
    assert (await b.equal())["d0/f0"] == b"precious"
    assert [conflict.kind for conflict in b.ann.conflicts()] == ["damaged"]


async def test_with_the_server_away_it_waits_and_then_goes_on_by_itself(b):
    async with b.running() as bridge:
        await b.world.server.stop()
        put(b.folder, {"new": b"new"})
        assert "server" in (await bridge.settle()).problem
        await b.world.server.start()
        while bridge.status().files == len(FILES):
            await asyncio.sleep(0.01)
    await b.ann.sync(60)
    assert (await b.equal())["new"] == b"new"


async def test_a_damaged_baseline_is_refused_until_afresh(b):
    data = (b.host.folder / "bridge").read_bytes()
    (b.host.folder / "bridge").write_bytes(data[:200] + b"?" + data[201:])
    with pytest.raises(Damaged, match="--afresh"):
        await b.once()
    assert await b.equal(afresh=True) == b.before


async def test_an_unchanged_folder_is_scanned_without_reading_a_file(b, monkeypatch):
    monkeypatch.setattr(folder_module, "SourceFile", None)
    assert await b.equal() == b.before


@pytest.mark.parametrize("left_out", [b"f1", b"d1"])
async def test_a_listing_that_comes_back_short_deletes_nothing(b, monkeypatch, left_out):
    real = os.listdir
    with monkeypatch.context() as patched:
        patched.setattr(os, "listdir", lambda path: [name for name in real(path) if name != left_out])
        status = await b.once(confirm=True)
    assert await b.volume() == b.before
    ((path, reason),) = status.waiting
    assert path.endswith(left_out) and "listing leaves it out" in reason
    assert await b.equal() == b.before


async def test_a_name_that_is_listed_and_cannot_be_looked_up_is_reported(b, monkeypatch):
    real = os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: real(path) + [b"mangled"] * isinstance(path, bytes))
    assert b"d0/mangled" in dict((await b.once()).waiting)


def test_a_name_that_still_answers_after_a_change_of_case_has_gone(tmp_path):
    (tmp_path / "Readme").touch()
    with opened(tmp_path, os.O_RDONLY) as fd:
        assert folder_scan._unlisted(fd, [b"Readme"], [b"README"]) == []
        assert folder_scan._unlisted(fd, [b"Readme"], [b"other"]) == [b"Readme"]


async def test_a_failed_look_after_a_crash_does_not_count_as_a_change_that_was_not_made(b, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    await b.ann.write_file("d0/f0", b"second")
    with monkeypatch.context() as patched:
        patched.setattr(Baseline, "set_mark", fail)
        await b.once()
    await b.ann.write_file("d0/f0", b"third")
    with monkeypatch.context() as patched:
        patched.setattr(folder_module, "stamp_at", fail)
        assert "cannot look at" in (await b.once()).problem
    assert await b.equal() == b.before | {"d0/f0": b"third"}


async def test_a_file_whose_content_has_yet_to_arrive_is_not_left_out_in_silence(b):
    async with await b.ann.tree.create(*await b.place("new")) as handle:
        await handle.write(0, b"new")
        assert list(dict((await b.once()).waiting)) == [b"new"]
    assert (await b.equal())["new"] == b"new"


@pytest.mark.parametrize(("code", "is_paused"), [(errno.ENOSPC, True), (errno.EINVAL, False)])
@pytest.mark.parametrize("synced", ["d0", "d1/f1"])
async def test_it_is_done_only_once_names_and_modes_are_on_the_folders_disk(b, monkeypatch, code, is_paused, synced):
    def fsync(fd):
        if os.path.samestat(os.fstat(fd), (b.folder / synced).stat()):
            raise OSError(code, os.strerror(code))

    await b.remove("d0/f0")
    await b.ann.tree.set_attributes((await b.ann.stat("d1/f1")).node, mode=0o600)
    monkeypatch.setattr(os, "fsync", fsync)
    assert bool((await b.once()).problem) == is_paused


@pytest.mark.parametrize("side", ["folder", "volume"])
async def test_an_older_copy_of_its_state_carries_nothing_twice(b, logged, side):
    async def set_mode_in_volume(mode):
        await b.ann.tree.set_attributes((await b.ann.stat("d0/f0")).node, mode=mode)

    logged.allow("merging the folder")
    older = (b.host.folder / "bridge").read_bytes()
    if side == "folder":
        (b.folder / "d0/f0").chmod(0o666)
    else:
        await set_mode_in_volume(0o666)
    await b.equal()
    await set_mode_in_volume(0o600)
    put(b.folder, {"unsent": b"unsent"})
    (b.host.folder / "bridge").write_bytes(older)
    status = await b.once()
    assert stat.S_IMODE((await b.ann.stat("d0/f0")).mode) == 0o600
    assert "older copy" in status.merged_afresh
    assert await b.equal() == b.before | {"unsent": b"unsent"}


async def test_a_crash_just_after_the_marker_has_advanced_is_not_taken_for_an_older_state(b, monkeypatch):
    def advance_and_fail(*words):
        advanced(*words)
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    advanced = marker.advanced
    (b.folder / "d0/f0").unlink()
    with monkeypatch.context() as patched:
        patched.setattr(marker, "advanced", advance_and_fail)
        assert (await b.once()).problem
    assert "d0/f0" not in await b.equal()
