"""`roamfs salvage`, on the state folder of a real mount that has unsent work."""

import json
import shutil

import pytest

from rig.data import MIB, noise
from rig.real.lab import Lab, Laptop
from roamfs.ops.commands import salvage as salvage_commands
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io.disk import Disk
from roamfs.storage.journal.items import Entry, unframe
from roamfs.storage.journal.reading import JournalReading
from roamfs.storage.salvage.names import path_of
from roamfs.storage.tree.model import Cursor
from roamfs.storage.tree.records import Store

DATA = noise(4 * MIB)
SENT = DATA[:MIB]
BIG = DATA[MIB:]
UNSENT = {"a/b/first": b"first words", "a/b/big": BIG, "a/renamed": b"last words", "sent": SENT + b"more"}


@pytest.fixture(scope="module")
def unmounted():
    with Lab() as lab:
        lab.allowed = ["the journal is cut short"]
        lab.serve()
        ann = lab.mount("ann")
        (ann.point / "a/b").mkdir(parents=True)
        (ann.point / "sent").write_bytes(SENT)
        (ann.point / "old").write_text("old")
        ann.sync()
        lab.run("unmount", ann.point)
        lab.kill_server()
        ann.mount()
        ann.point.chmod(0o750)
        (ann.point / "a/b/first").write_bytes(UNSENT["a/b/first"])
        (ann.point / "a/b/big").write_bytes(BIG)
        (ann.point / "a/last").write_bytes(UNSENT["a/renamed"])
        (ann.point / "a/last").rename(ann.point / "a/renamed")
        (ann.point / "old").unlink()
        with (ann.point / "sent").open("ab") as file:
            file.write(b"more")
        lab.run("unmount", ann.point, "--timeout", 0)
        yield lab, ann


@pytest.fixture
def state(unmounted, tmp_path):
    """A copy, with the whole journal as a set."""
    state = shutil.copytree(unmounted[1].state, tmp_path / "state")
    (state / "salvage/.journal-unfinished").mkdir(parents=True)
    (state / "journal").rename(state / "salvage/journal-x")
    return state


def recover(state, **more):
    salvage_commands.salvage(state, **{"to": state.parent / "out", "only": (), "clear": False, "as_json": False} | more)
    return files_in(state.parent / "out")


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def spoil(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x40
    path.write_bytes(data)


def test_what_a_damaged_journal_lost_is_recovered_with_the_help_of_the_server(unmounted):
    lab, ann = unmounted
    bob = Laptop(lab, "bob")
    shutil.copytree(ann.state, bob.state)
    (segment,) = (bob.state / "journal").glob("*.log")
    spoil(segment, [end for item, end in unframe(segment.read_bytes()) if isinstance(item, Entry)][-11] - 1)
    lab.serve()
    bob.mount().sync()
    lab.run("evict", bob.point)
    assert "set aside" in lab.run("unmount", bob.point).stderr
    shutil.rmtree(bob.state / "cache/chunks")
    for pack in (bob.state / "salvage").glob("*/000000000001.pack"):
        pack.unlink()

    assert ".partial" in lab.run("salvage", bob.state, "--to", lab.root / "offline", "--clear", status=1).stderr
    assert "sent" not in files_in(lab.root / "offline")
    bob.mount()
    (listed,) = json.loads(lab.run("salvage", bob.point, "--json").stdout)
    assert {"action": "rename", "path": "a/last", "detail": "to a/renamed"} in listed["changes"]
    assert {"action": "remove", "path": "old", "detail": ""} in listed["changes"]
    assert listed["damaged_journal_bytes"]
    lab.run("salvage", bob.point, "--to", lab.root / "out", "--clear")
    assert files_in(lab.root / "out").items() >= UNSENT.items()
    assert bob.status()["notices"] == []


def test_damage_at_any_byte_of_a_journal_costs_one_item(state):
    folder = state / "salvage/journal-x"
    (segment,) = folder.glob("*.log")
    whole = segment.read_bytes()
    items = [item for item, _ in unframe(whole)]
    for offset in range(0, len(whole), 5):
        spoil(segment, offset)
        assert len(list(JournalReading(folder).items())) == len(items) - 1
        segment.write_bytes(whole)


def test_nothing_is_overwritten_or_followed_and_a_second_run_adds_nothing(state, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "out/sent").write_text("mine")
    (tmp_path / "out/a").symlink_to(tmp_path / "elsewhere")
    found = recover(state)
    assert found["sent"] == b"mine" and found["sent.salvaged-1"] == UNSENT["sent"]
    assert found["a.salvaged-1/b/big"] == BIG
    assert files_in(tmp_path / "elsewhere") == {}
    assert recover(state) == found


def test_all_that_is_recovered_is_synced_before_the_set_is_cleared(state, monkeypatch):
    synced = set()

    def sync(self, path, label):
        if (state / "salvage/journal-x").exists():
            synced.add(path.stat().st_ino)

    monkeypatch.setattr(Disk, "sync", sync)
    assert recover(state, clear=True).items() >= UNSENT.items()
    out = state.parent / "out"
    assert {path.stat().st_ino for path in (state.parent, out, *out.rglob("*"))} <= synced
    assert [path.name for path in (state / "salvage").iterdir()] == [".journal-unfinished"]


def test_a_damaged_pack_costs_only_the_chunk_that_is_hit(state):
    pack = max((state / "salvage/journal-x").glob("*.pack"), key=lambda path: path.stat().st_size)
    spoil(pack, pack.read_bytes().index(BIG[:64]) - 2)  # its length
    with pytest.raises(RoamfsError, match="1 file could not be recovered whole"):
        recover(state, clear=True)
    found = files_in(state.parent / "out")
    assert "a/b/big" not in found and found["a/b/big.partial"].endswith(BIG[MIB // 4 :])
    assert len(found["a/b/big.partial"]) == len(BIG)
    assert (state / "salvage/journal-x").exists()


def test_data_is_recovered_from_a_set_with_no_journal_segment(state):
    for segment in (state / "salvage/journal-x").glob("*.log"):
        segment.unlink()
    found = recover(state)
    assert all(name.startswith("unnamed-data/journal-x/") for name in found)
    assert b"first words" in found.values()
    assert BIG in b"".join(found[name] for name in sorted(found))


def test_a_new_file_whose_items_are_lost_is_said_to_be_and_its_data_is_kept(state):
    (segment,) = (state / "salvage/journal-x").glob("*.log")
    for item, end in unframe(segment.read_bytes()):
        store = getattr(item, "record", None) or getattr(item, "store", None)
        if isinstance(store, Store) and store.place[1] == b"first":
            spoil(segment, end - 1)
    with pytest.raises(RoamfsError, match="1 file could not"):
        recover(state)
    assert b"first words" in files_in(state.parent / "out").values()


def test_caches_that_were_set_aside_are_recovered(state):
    (state / "salvage/journal-x").rename(state / "journal")
    StateFolder(Disk(), state).set_cache_aside(Cursor(1, 1))
    shutil.copytree(next((state / "salvage").glob("cache-*")), state / "salvage/cache-second")
    shutil.rmtree(state / "cache")
    found = recover(state)
    assert found.items() >= (UNSENT | {"old": b"old", "sent.salvaged-1": SENT}).items()
    assert "sent.salvaged-2" not in found


def test_a_path_never_leads_out():
    assert path_of(lambda _: None, (0xABC, b"..")) == b"unknown-folder-abc/invalid-name"
