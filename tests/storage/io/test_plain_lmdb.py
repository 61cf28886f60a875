"""The plain Python engine, held against LMDB itself: the same answers, and files that either can go on with."""

import contextlib
import errno
import importlib
import os
import random
import subprocess
import sys

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.real.lab import needs
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.io import database, plain_lmdb
from roamfs.storage.io.database import Database, scan, scan_backwards
from roamfs.storage.io.plain_lmdb import page_file

TABLES = ["a", "b"]


def opened(path, engine=plain_lmdb, **options):
    options = {"map_size": 1 << 30, "subdir": False, "max_dbs": 8, "mode": 0o600, "readonly": False} | options
    return contextlib.closing(engine.Environment(os.fsencode(path), **options))


def faults(path):
    """LMDB's own check: order, counts, and that each page is used once or else is free."""
    return importlib.import_module("lmdb.verify").verify(str(path), subdir=False)


def fill(db, rows):
    db.write(lambda txn: txn.cursor(db.tables["a"]).putmulti(rows.items()))


def contents(db):
    with db.reading() as txn:
        return dict(scan(txn, db.tables["a"], b""))


def rows_of(count, seed=0, size=100):
    return {b"%06d" % number: noise(size, seed * count + number) for number in range(count)}


@pytest.fixture
def lmdb():
    return importlib.import_module("lmdb")


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "lmdb", plain_lmdb)
    with contextlib.closing(Database(tmp_path / "db", TABLES)) as db:
        yield db


def random_work(txn, tables, rng):
    """Yields each answer. Long keys make the trees deep, and some rounds mostly remove."""
    removing, written = rng.choice([0.1, 0.1, 0.5, 0.95]), set()
    for _ in range(rng.choice([1, 5, 60, 900])):
        table, number = rng.choice(tables), rng.randrange(1500)
        key = (b"%04d" % number).ljust([4, 5, 40, 300, 511][number % 5], b"k")
        value = rng.randbytes(rng.choice([0, 7, 90, 700, rng.randrange(1500, 2100), rng.randrange(4070, 13000)]))
        cursor = txn.cursor(table)
        if rng.random() < removing:
            match rng.randrange(4):
                case 0:
                    yield txn.delete(key, db=table)
                case 1:
                    yield txn.pop(key, db=table)
                case 2:
                    yield cursor.set_range(key) and (cursor.delete(), cursor.key())
                case 3:
                    yield cursor.first() and cursor.delete()
            continue
        if len(txn.get(key, db=table) or b"") > 1500 and key in written:  # see the test of a value that shrinks
            txn.delete(key, db=table)
        written.add(key)
        match rng.randrange(8):
            case 0:
                yield txn.put(key, value, db=table, overwrite=False)
            case 1:
                yield txn.put(key, value, db=table, append=True)
            case 2:
                yield txn.replace(key, value, db=table)
            case 3:
                yield txn.get(key, db=table), txn.stat(table)["entries"], cursor.last(), cursor.key(), cursor.value()
            case 4:
                yield list(scan(txn, table, key[:3], key[3:])), list(scan_backwards(txn, table, key[:3]))
            case _:
                yield txn.put(key, value, db=table)
    if rng.random() < 0.04:
        txn.drop(tables[0], delete=False)
    yield [list(txn.cursor(table).iternext(values=False)) for table in tables]


def answers_of(path, engine, seed):
    rng, answers = random.Random(seed), []
    with opened(path, engine) as env:
        tables = [env.open_db(name.encode(), create=True) for name in TABLES]
        for _ in range(6):
            with contextlib.suppress(InterruptedError), env.begin(write=True) as txn:
                answers += random_work(txn, tables, rng)
                if rng.random() < 0.1:
                    raise InterruptedError
        with env.begin() as txn:
            return answers, [list(txn.cursor(table)) for table in tables]


@needs("lmdb")
def test_it_answers_as_lmdb_does_and_each_goes_on_from_the_others_file(tmp_path, lmdb, seed):
    for turn, engine in enumerate([plain_lmdb, plain_lmdb, lmdb] * 3):
        work = 100 * seed + turn
        assert answers_of(tmp_path / "mixed", engine, work) == answers_of(tmp_path / "real", lmdb, work)
        assert faults(tmp_path / "mixed") == []


@needs("lmdb")
def test_a_value_that_shrinks_within_one_of_lmdbs_commits_gives_up_all_its_pages(tmp_path, lmdb):
    with opened(tmp_path / "db", lmdb) as env, env.begin(env.open_db(b"a"), write=True) as txn:
        txn.put(b"key", noise(20 * KIB))
        txn.put(b"key", b"small")
    assert faults(tmp_path / "db")  # LMDB keeps the pages, which its own check takes for a fault
    with opened(tmp_path / "db") as env, env.begin(env.open_db(b"a", create=False), write=True) as txn:
        assert txn.pop(b"key") == b"small"
    assert faults(tmp_path / "db") == []


@needs("lmdb")
def test_a_copy_is_one_commit_that_lmdb_can_go_on_from(db, lmdb, tmp_path):
    for seed in range(2):  # either head may be the later one
        fill(db, rows_of(500, seed))
        with (tmp_path / "copy").open("wb") as copy:
            db.copy_to(copy.fileno())
        assert faults(tmp_path / "copy") == []
        with opened(tmp_path / "copy", lmdb) as env, env.begin(env.open_db(b"a"), write=True) as txn:
            assert dict(txn.cursor()) == rows_of(500, seed)
            txn.put(b"more", b"")
        assert faults(tmp_path / "copy") == []


@needs("lmdb")
def test_freed_pages_are_used_again_however_many_there_are(db):
    def rewrite_and_measure():
        for seed in range(3):
            fill(db, {b"large": noise(6 * MIB, seed)} | rows_of(300, seed))
            db.write(lambda txn: txn.drop(db.tables["a"], delete=False))
            for number in range(20):
                fill(db, {b"small": noise(5 * KIB, number)})
            assert faults(db.path) == []
        return db.path.stat().st_size

    assert rewrite_and_measure() + 7 * MIB > rewrite_and_measure()
    size_bytes = db.path.stat().st_size
    for seed in range(200):
        fill(db, rows_of(30, seed))
    assert db.path.stat().st_size == size_bytes


@needs("lmdb")
def test_it_and_lmdb_never_have_one_file_open_together(tmp_path, lmdb):
    script = "import lmdb, sys; env = lmdb.open(sys.argv[1], subdir=False); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", script, tmp_path / "db"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline()
        with pytest.raises(plain_lmdb.Error, match="another Python"):
            opened(tmp_path / "db", readonly=True)
    with opened(tmp_path / "db"):
        for readonly in (True, False):
            with pytest.raises(lmdb.InvalidParameterError):  # which is not taken for damage
                opened(tmp_path / "db", lmdb, readonly=readonly)
        with pytest.raises(plain_lmdb.Error, match="another process is writing"):
            opened(tmp_path / "db")


@pytest.mark.parametrize("is_apart", [False, True], ids=["in the writer's process", "opened apart"])
def test_a_reader_keeps_its_commit_while_the_writer_goes_on(db, monkeypatch, is_apart):
    monkeypatch.setattr(page_file, "_CACHED_BYTES", 0)
    fill(db, rows_of(400))
    with contextlib.closing(Database(db.path, TABLES, readonly=True)) as apart:
        reader = apart if is_apart else db
        with reader.reading() as txn:
            for seed in range(1, 8):
                fill(db, rows_of(400, seed))
            assert contents(reader) == rows_of(400, 7)
            assert dict(scan(txn, reader.tables["a"], b"")) == rows_of(400)
        size_bytes = db.path.stat().st_size
        for seed in range(8, 16):
            fill(db, rows_of(400, seed))
            assert contents(reader) == rows_of(400, seed)
        assert db.path.stat().st_size == size_bytes


def test_a_power_cut_at_any_write_leaves_the_old_commit_or_the_new(db, tmp_path, monkeypatch, seed):
    """Of the sectors that were written since the last sync, any may have reached the disk."""
    rng, sector = random.Random(seed), 512
    synced = db.path.read_bytes()

    def cut_power(_):
        nonlocal synced
        written = db.path.read_bytes()
        either = (synced.ljust(len(written), b"\0"), written)
        torn = b"".join(rng.choice(either)[at : at + sector] for at in range(0, len(written), sector))
        (tmp_path / "torn").write_bytes(torn)
        assert contents_of(tmp_path / "torn") in (old, new)
        synced = written

    def contents_of(path):
        with contextlib.closing(Database(path, TABLES, readonly=True)) as after:
            return contents(after)

    monkeypatch.setattr(os, "fdatasync", cut_power)
    new = {}
    for turn in range(12):
        change = rows_of(rng.randrange(1, 60), turn, rng.choice([50, 900, 5000]))
        old, new = new, new | change
        fill(db, change)
        assert db.path.read_bytes() == synced
        assert contents_of(db.path) == new


def test_a_full_disk_costs_only_that_commit_and_a_failed_head_stops_all_writing(db, monkeypatch):
    def failing(code, after):
        calls = iter(range(after))

        def sync(_):
            if next(calls, None) is None:
                raise OSError(code, os.strerror(code))

        return sync

    fill(db, rows_of(100))
    with monkeypatch.context() as patch, fails_with(errno.ENOSPC):
        patch.setattr(os, "fdatasync", failing(errno.ENOSPC, after=0))
        fill(db, rows_of(200, 1))
    assert contents(db) == rows_of(100)
    fill(db, rows_of(100, 2))
    with monkeypatch.context() as patch, fails_with(errno.EIO):
        patch.setattr(os, "fdatasync", failing(errno.EIO, after=1))
        fill(db, rows_of(100, 3))
    assert contents(db) == rows_of(100, 2)
    with pytest.raises(RoamfsError, match="start roamfs again"):
        fill(db, rows_of(1))


def test_damage_anywhere_is_an_error_of_ours_or_goes_unnoticed(db, tmp_path, monkeypatch, seed):
    rng, noticed = random.Random(seed), 0
    monkeypatch.setattr(os, "fdatasync", lambda _: None)
    for turn in range(3):
        fill(db, rows_of(150, turn) | {b"large": noise(9 * KIB)})
    whole = db.path.read_bytes()
    for _ in range(150):
        data = bytearray(whole)
        for _ in range(4):  # mostly in the headers of pages and of nodes
            at = rng.randrange(0, len(data), 4 * KIB) + rng.choice([rng.randrange(160), rng.randrange(4 * KIB)])
            data[at] = rng.randrange(256)
        (tmp_path / "damaged").write_bytes(data)
        try:
            with contextlib.closing(Database(tmp_path / "damaged", TABLES)) as damaged:
                contents(damaged)
                fill(damaged, rows_of(150, 9) | {b"large": b""})
                damaged.write(lambda txn: [txn.delete(key, db=damaged.tables["a"]) for key in rows_of(150)])
        except OSError as error:
            noticed += isinstance(error, Damaged)
    assert noticed > 10


def test_keys_that_lmdb_refuses_are_refused_and_an_ended_transaction_is_of_no_use(db):
    for key in (b"", bytes(512)):
        with pytest.raises(RoamfsError, match="a key"):
            fill(db, {b"fine": b"", key: b""})
    assert contents(db) == {}
    with db.reading() as txn, pytest.raises(plain_lmdb.Error, match="only read"):
        txn.put(b"key", b"", db=db.tables["a"])
    with pytest.raises(plain_lmdb.Error, match="has ended"):
        txn.get(b"key", db=db.tables["a"])
