import contextlib
import shutil

import pytest

from rig.data import KIB, noise
from rig.trees import create
from roamfs.experiments.disks import SimulatedDisk
from roamfs.storage.content import chunks
from roamfs.storage.journal.items import Entry, Frozen
from roamfs.storage.journal.journal import Journal
from roamfs.storage.tree.model import Delta


def opened(folder, disk=None):
    return contextlib.closing(Journal(disk or SimulatedDisk(), folder, folder.with_suffix(".salvage"), 64 * KIB))


def add(journal, data=b""):
    needs = {}
    journal.staging.add({chunks.identify(data): data} if data else {}, needs)
    journal.append(Entry(journal.last_seq + 1, create(b"f"), Delta(), needs))


def test_a_tail_torn_at_any_byte_leaves_a_prefix_that_can_be_continued(tmp_path):
    with opened(tmp_path / "j") as journal:
        for _ in range(3):
            add(journal)
    (segment,) = (tmp_path / "j").glob("*.log")
    whole, counts = segment.read_bytes(), []
    for size in range(len(whole) + 1):
        segment.write_bytes(whole[:size])
        with opened(tmp_path / "j") as journal:
            counts.append(len(journal.entries))
            add(journal)
        with opened(tmp_path / "j") as journal:
            assert list(journal.entries) == list(range(1, counts[-1] + 2))
    assert counts == sorted(counts)
    assert counts[-2:] == [2, 3]
    assert not (tmp_path / "j.salvage").exists()


def test_damage_in_the_middle_is_set_aside_and_reported(tmp_path, logged):
    logged.allow("the journal")
    with opened(tmp_path / "j") as journal:
        for _ in range(10):
            add(journal)
    (segment,) = (tmp_path / "j").glob("*.log")
    damaged = bytearray(segment.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    segment.write_bytes(damaged)
    with opened(tmp_path / "j") as journal:
        assert 0 < len(journal.entries) < 10
    assert [path.read_bytes() for path in (tmp_path / "j.salvage").rglob("*.log")] == [damaged]
    assert len(logged.seen) == 1


async def test_an_entry_whose_data_did_not_reach_the_disk_ends_the_journal(tmp_path, logged):
    logged.allow("the journal")
    with opened(tmp_path / "j") as journal:
        add(journal, noise(KIB, 1))
        await journal.sync()
        add(journal, noise(KIB, 2))
        add(journal)
    (pack,) = (tmp_path / "j").glob("*.pack")
    pack.write_bytes(pack.read_bytes()[:-100] + bytes(100))
    with opened(tmp_path / "j") as journal:
        assert list(journal.entries) == [1]


@pytest.mark.parametrize("count", [1, 3000])
async def test_numbers_go_on_after_settled_segments_are_deleted(tmp_path, count):
    disk = SimulatedDisk()
    with opened(tmp_path / "j", disk) as journal:
        for _ in range(count):
            add(journal)
        journal.append(Frozen(1, 77, tuple(journal.entries)))
        await journal.settle(1)
        shutil.copytree(tmp_path / "j", tmp_path / "after")
        disk.after_power_loss(tmp_path / "j", tmp_path / "after")
    with opened(tmp_path / "after") as journal:
        assert (journal.entries, journal.last_seq, journal.last_batch) == ({}, count, 1)
    assert sum(path.stat().st_size for path in (tmp_path / "after").iterdir()) < KIB


@pytest.mark.parametrize("is_cancelled", [False, True])
async def test_a_pack_that_was_never_synced_and_is_gone_counts_as_lost_unless_nothing_needs_it(
    tmp_path, logged, is_cancelled
):
    logged.allow("the journal")
    with opened(tmp_path / "j") as journal:
        add(journal)
        add(journal, b"data")
        journal.append(Entry(3, create(b"f"), Delta(), {}, cancels=(2,) * is_cancelled))
    for pack in (tmp_path / "j").glob("*.pack"):
        pack.unlink()
    for again in (False, True):  # the second time, the pack's number has been used again
        with opened(tmp_path / "j") as journal:
            assert list(journal.entries)[:2] == ([1, 3] if is_cancelled else [1, 2] if again else [1])
            add(journal, b"x")


def three_segments(folder, monkeypatch):
    monkeypatch.setattr("roamfs.storage.journal.journal._SEGMENT_BYTES", 1)
    with opened(folder) as journal:
        for number in range(2):
            add(journal, noise(100, number))
    monkeypatch.undo()
    return sorted(folder.glob("*.log"))


@pytest.mark.parametrize("gone", [[0], [1], [0, 1, 2]])
def test_a_segment_that_is_missing_is_noticed_and_the_rest_set_aside(tmp_path, monkeypatch, logged, gone):
    logged.allow("the journal")
    segments = three_segments(tmp_path / "j", monkeypatch)
    for index in gone:
        segments[index].unlink()
    files = {path.name: path.read_bytes() for path in (tmp_path / "j").iterdir()}
    for _ in range(2):
        with opened(tmp_path / "j") as journal:
            assert list(journal.entries) == []
    (kept,) = (tmp_path / "j.salvage").iterdir()
    assert {path.name: path.read_bytes() for path in kept.iterdir()} == files


def test_nothing_is_cut_until_what_is_set_aside_is_durable(tmp_path, monkeypatch, logged):
    logged.allow("the journal")
    segments = three_segments(tmp_path / "j", monkeypatch)
    segments[1].unlink()
    disk = SimulatedDisk()
    disk.fails = "sync salvage".__eq__
    with pytest.raises(OSError, match="Input/output"):
        opened(tmp_path / "j", disk)
    assert segments[2].exists()


def test_staged_data_is_set_aside_when_its_only_segment_has_been_emptied(tmp_path, logged):
    logged.allow("the journal")
    with opened(tmp_path / "j") as journal:
        add(journal, noise(100))
    (segment,) = (tmp_path / "j").glob("*.log")
    segment.write_bytes(b"")
    with opened(tmp_path / "j"):
        assert len(list((tmp_path / "j.salvage").glob("*/*.pack"))) == 1
