import contextlib

import pytest
from msgspec.structs import replace

from rig.data import MIB, noise
from rig.trees import create, store
from roamfs.experiments.disks import SimulatedDisk
from roamfs.storage.content import chunks
from roamfs.storage.ids import ROOT, to_key
from roamfs.storage.io.database import Database
from roamfs.storage.maintenance import fsck
from roamfs.storage.tree.model import Extent
from roamfs.storage.volume.batches import Batch, Lacks
from roamfs.storage.volume.tables import TABLES, LaptopRecord
from roamfs.storage.volume.volume import CheckedChunk, Volume, Work, create_volume

ANN = LaptopRecord(1, "ann", False, b"", 0)


@pytest.fixture
def disk():
    return SimulatedDisk()


@pytest.fixture
def volume(tmp_path, disk):
    create_volume(disk, tmp_path / "v", 1, 0)
    with contextlib.closing(Volume(disk, tmp_path / "v")) as volume:
        yield volume


def new_file(name, number=1, token=1):
    data, created = noise(1000, name), create(name)
    chunk = CheckedChunk.of(chunks.identify(data), chunks.compress(data))
    return Work([chunk], Batch(ANN, number, token, 0, [created, store(created, content=(Extent(chunk.id, 1000),))]))


def names(volume):
    with volume.reading() as tables:
        return [name for name, _ in tables.children(ROOT)]


def test_a_batch_sent_again_gets_its_first_outcome_and_changes_nothing(volume):
    work = new_file(b"f")
    first = volume.commit([work, work], 1, 0)
    again = volume.commit([work], 2, 0)
    assert first.outcomes == 2 * again.outcomes
    assert (again.head, names(volume)) == (first.head, [b"f"])


def test_new_work_under_an_old_number_is_applied(volume):
    volume.commit([new_file(b"f"), new_file(b"g", token=2)], 1, 0)
    assert names(volume) == [b"f", b"g"]


def test_a_batch_that_lacks_data_is_sent_back_until_its_laptop_has_been_asked_since_the_last_sweep(volume):
    batch, volume.sweeps = new_file(b"f").batch, 1
    works = [Work(batch=replace(batch, asked_at_sweep=sweep)) for sweep in (None, 0, 1)]
    assert [outcome is Lacks.DATA for outcome in volume.commit(works, 1, 0).outcomes] == [True, True, False]
    assert (names(volume), fsck.check(volume).problems) == ([], [])


@pytest.mark.parametrize("step", ["open pack", "write pack", "sync pack"])
def test_a_failed_step_commits_nothing_and_the_retry_works(volume, disk, step):
    work, disk.fails = new_file(b"f"), step.__eq__
    with pytest.raises(OSError, match="Input/output"):
        volume.commit([work], 1, 0)
    assert names(volume) == []
    disk.fails = lambda _: False
    volume.commit([work], 1, 0)
    assert (names(volume), fsck.check(volume).problems) == ([b"f"], [])


def test_fsck_names_a_file_whose_chunk_is_damaged(volume):
    volume.commit([new_file(b"f"), new_file(b"g", 2)], 1, 0)
    pack = volume.packs.path(1)
    pack.write_bytes(pack.read_bytes()[:-10] + bytes(10))
    assert [path for path, _ in fsck.check(volume).problems] == [b"g", None]


@pytest.mark.parametrize("table", ["nodes", "entries", "chunks", "log"])
def test_fsck_notices_a_row_missing_from_any_table(tmp_path, disk, volume, table):
    volume.commit([new_file(b"f")], 1, 0)
    volume.close()
    with contextlib.closing(Database(tmp_path / "v" / "tree.lmdb", TABLES)) as database:

        def delete_last(txn):
            cursor = txn.cursor(database.tables[table])
            return cursor.last() and cursor.delete()

        assert database.write(delete_last)
    with contextlib.closing(Volume(disk, tmp_path / "v")) as damaged:
        assert fsck.check(damaged).problems


def test_the_map_grows_as_needed(tmp_path):
    with contextlib.closing(Database(tmp_path / "db", ["t"], map_bytes=MIB)) as database:
        database.write(lambda txn: [txn.put(to_key(n), bytes(MIB), db=database.tables["t"]) for n in range(9)])
        assert database.get(database.tables["t"], to_key(8)) == bytes(MIB)
