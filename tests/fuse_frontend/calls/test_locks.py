"""`flock` and `fcntl` locks, and the programs that rest on them, on two real mounts."""

import contextlib
import errno
import fcntl
import json
import mmap
import os
import signal
import sqlite3
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rig.real.lab import TIMEOUT_S, wait_until

FLOCK = struct.Struct("hhqqi4x")
PRELUDE = """
import fcntl, os, signal, sqlite3, sys
path = sys.argv[1]
def pause(word="ready"):
    print(word, flush=True)
    sys.stdin.readline()
"""


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def files(pair):
    """One file, as each laptop sees it."""
    ann, bob, settle = pair
    (ann / "file").write_bytes(b"first")
    settle()
    return ann / "file", bob / "file"


@pytest.fixture(params=["one laptop", "two laptops"])
def rivals(request, files):
    return files if request.param == "two laptops" else (files[0], files[0])


@pytest.fixture
def opened(closing):
    return lambda path, mode="r+b": closing.enter_context(path.open(mode, buffering=0))


@pytest.fixture
def start(closing):
    """Runs a script as another program, up to its first `pause`."""

    def start(script, path):
        words = [sys.executable, "-I", "-S", "-c", PRELUDE + script, path]
        program = closing.enter_context(subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        closing.callback(program.kill)
        assert program.stdout.readline() == b"ready\n"
        return program

    return start


@pytest.fixture
def connect(closing):
    def connect(path, *pragmas, timeout_s=TIMEOUT_S):
        database = sqlite3.connect(path, timeout_s, isolation_level=None, check_same_thread=False)
        closing.callback(database.close)
        for pragma in pragmas:
            database.execute(f"pragma {pragma}").fetchall()
        return database

    return connect


def take_flock(file, *, is_exclusive=True):
    fcntl.flock(file, (fcntl.LOCK_EX if is_exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


def take_range(file, first=0, length=0, *, is_exclusive=True):
    """It belongs to the open file, so that one process can stand for several."""
    kind = fcntl.F_WRLCK if is_exclusive else fcntl.F_RDLCK
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, FLOCK.pack(kind, os.SEEK_SET, first, length, 0))


def is_granted(take, *words, **more):
    try:
        take(*words, **more)
    except BlockingIOError:
        return False
    return True


def in_the_way(file, first=0, length=0):
    answer = fcntl.fcntl(file, fcntl.F_GETLK, FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, first, length, 0))
    kind, _, first, length, pid = FLOCK.unpack(answer)
    return None if kind == fcntl.F_UNLCK else (kind, first, length, pid)


def await_waiting(program):
    wait_until(lambda: "request_wait_answer" in Path(f"/proc/{program.pid}/wchan").read_text(), "it to wait")


def go_on(program):
    program.stdin.write(b"\n")
    program.stdin.flush()


@contextlib.contextmanager
def stopped_server(lab):
    lab.server.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        lab.server.send_signal(signal.SIGCONT)


def at_the_same_moment(lab, *folders):
    """Neither laptop hears of what the other makes meanwhile. With its folder listed, it need not ask."""
    assert not any(list(folder.iterdir()) for folder in folders)
    return stopped_server(lab)


def rows_of(database):
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    return sorted(row for (row,) in database.execute("select x from t"))


@pytest.mark.parametrize("take", [take_flock, take_range])
def test_readers_share_a_lock_and_a_writer_has_it_alone_until_it_closes(rivals, opened, take):
    readers = [opened(path, "rb") for path in rivals]
    writer = opened(rivals[1])
    for reader in readers:
        take(reader, is_exclusive=False)
    readers[1].close()
    assert not is_granted(take, writer)
    readers[0].close()
    take(writer)
    late = opened(rivals[0], "rb")
    assert not is_granted(take, late, is_exclusive=False)
    writer.write(b"second")
    writer.close()
    take(late, is_exclusive=False)
    assert late.read() == b"second"


def test_ranges_are_settled_on_a_laptop_and_another_laptop_finds_the_whole_file_locked(files, opened, start):
    holder = start("file = open(path, 'r+'); fcntl.lockf(file, fcntl.LOCK_EX, 10, 20); pause()", files[0])
    near, far = map(opened, files)
    assert in_the_way(near) == (fcntl.F_WRLCK, 20, 10, holder.pid)
    assert in_the_way(near, 30) is None
    assert in_the_way(far, 30) == (fcntl.F_WRLCK, 0, 0, 0)
    assert not is_granted(take_range, near, 29, 1)
    assert not is_granted(take_range, far, 30, 1)
    assert is_granted(take_range, near, 30, 1)
    assert is_granted(take_flock, near)
    near.close()
    holder.communicate(timeout=TIMEOUT_S)
    assert in_the_way(far) is None


def test_closing_any_descriptor_ends_the_programs_fcntl_locks_and_no_others(rivals, opened):
    mine, theirs = map(opened, rivals)
    fcntl.lockf(mine, fcntl.LOCK_EX)
    assert not is_granted(take_range, theirs)
    rivals[0].read_bytes()
    take_range(theirs)
    rivals[1].read_bytes()
    assert not is_granted(take_range, mine)


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_a_waiter_gets_the_lock_and_the_writes_of_a_holder_that_is_killed(rivals, start, call):
    lock = f"fcntl.{call}(file, fcntl.LOCK_EX)"
    holder = start(f"file = open(path, 'r+b', 0); {lock}; file.write(b'second'); pause()", rivals[0])
    waiter = start(f"file = open(path, 'r+'); pause(); {lock}; print(file.read())", rivals[1])
    go_on(waiter)
    await_waiting(waiter)
    holder.kill()
    assert waiter.communicate(timeout=TIMEOUT_S)[0] == b"second\n"


def test_a_signal_ends_a_wait_and_leaves_no_lock_behind(rivals, opened, start):
    holder = opened(rivals[0])
    take_flock(holder)
    script = """
file = open(path)
signal.signal(signal.SIGUSR1, signal.default_int_handler)
pause()
try:
    fcntl.flock(file, fcntl.LOCK_EX)
except KeyboardInterrupt:
    pause("interrupted")
"""
    waiter = start(script, rivals[1])
    go_on(waiter)
    await_waiting(waiter)
    waiter.send_signal(signal.SIGUSR1)
    assert waiter.stdout.readline() == b"interrupted\n"
    holder.close()
    assert is_granted(take_flock, opened(rivals[1]))


def test_a_deadlock_is_refused_and_a_wait_that_is_over_is_not_taken_for_one(files, opened, start):
    mine = opened(files[0])
    script = """
file = open(path, 'r+')
fcntl.lockf(file, fcntl.LOCK_EX, 1, 1)
pause()
fcntl.lockf(file, fcntl.LOCK_EX, 1, 0)
"""
    for _ in range(3):
        fcntl.lockf(mine, fcntl.LOCK_EX, 1, 0)
        other = start(script, files[0])
        go_on(other)
        await_waiting(other)
        with pytest.raises(OSError, match=os.strerror(errno.EDEADLK)):
            fcntl.lockf(mine, fcntl.LOCK_EX, 1, 1)
        for _ in range(20):  # so that the mount is serving calls back to back
            in_the_way(mine)
        fcntl.lockf(mine, fcntl.LOCK_UN, 1, 0)
        fcntl.lockf(mine, fcntl.LOCK_EX, 1, 1)
        assert other.wait(TIMEOUT_S) == 0
        fcntl.lockf(mine, fcntl.LOCK_UN)


@pytest.mark.parametrize(
    "step",
    [
        "flock lock sh -c 'n=$(cat count); echo $((n + 1)) >count'",
        "(flock 9; n=$(cat count); echo $((n + 1)) >new; mv new count) 9>lock",
        "flock count sh -c 'n=$(cat count); echo $((n + 1)) >count'",
    ],
)
def test_no_step_of_a_counter_is_lost_though_both_laptops_make_the_lock_file(pair, step):
    ann, bob, settle = pair
    (ann / "count").write_text("0\n")
    settle()
    script = f"for i in 1 2 3; do {step}; done"
    programs = [subprocess.Popen(["sh", "-ec", script], cwd=folder) for folder in (ann, bob, ann, bob)]
    assert [program.wait(TIMEOUT_S) for program in programs] == [0] * 4
    settle()
    assert [(folder / "count").read_text() for folder in (ann, bob)] == ["12\n", "12\n"]
    assert {path.name for path in ann.iterdir()} <= {"count", "lock"}


@pytest.mark.parametrize("mode", ["ab", "xb"])
def test_lock_files_that_are_made_at_once_exclude_each_other_and_later_programs(shared_lab, pair, opened, mode):
    ann, bob, settle = pair
    with at_the_same_moment(shared_lab[0], ann, bob):
        made = [opened(folder / "lock", mode) for folder in (ann, bob)]
    settle()
    for holder in made:
        take_flock(holder)
        settle()
        others = [opened(folder / "lock", "ab") for folder in (ann, bob)] + made
        assert [other for other in others if is_granted(take_flock, other)] == [holder]
        fcntl.flock(holder, fcntl.LOCK_UN)


def test_a_database_that_two_laptops_make_at_once_is_one_database(shared_lab, pair, connect):
    ann, bob, settle = pair
    with at_the_same_moment(shared_lab[0], ann, bob):
        databases = [connect(folder / "db") for folder in (ann, bob)]
    for row in range(4):
        databases[row % 2].executescript(f"create table if not exists t(x); insert into t values ({row})")
    assert [rows_of(database) for database in databases] == [[0, 1, 2, 3]] * 2
    settle()
    assert [path.name for folder in (ann, bob) for path in folder.iterdir()] == ["db", "db"]


def test_what_is_written_through_a_mapping_reaches_the_next_holder(pair, files, opened, closing):
    _, _, settle = pair

    def add_one(file, memory):
        fcntl.flock(file, fcntl.LOCK_EX)
        memory[0] += 1
        fcntl.flock(file, fcntl.LOCK_UN)

    mapped = []
    for path in (*files, files[0]):  # the last is opened on a later version than the first
        settle()
        file = opened(path)
        mapped.append((file, closing.enter_context(mmap.mmap(file.fileno(), 0))))
        add_one(*mapped[-1])
        os.fsync(file.fileno())
    for turn in (0, 2, 0, 1, 2, 0):
        add_one(*mapped[turn])
    with files[1].open("rb") as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)
        assert reader.read(1)[0] == ord("f") + 9


def test_the_commands_agree_with_a_programs_lock(shared_lab, files, opened):
    lab, _, _ = shared_lab
    holder = opened(files[0])
    take_flock(holder)
    assert json.loads(lab.run("status", files[1], "--json").stdout)["locked_by"] == "ann"
    assert "ann" in lab.run("lock", "--timeout", "0", files[1], "--", "true", status=None).stderr
    holder.close()
    lab.run("lock", files[1], "--", "flock", "--nonblock", "--conflict-exit-code", 42, files[0], "true", status=42)


def test_a_file_that_is_locked_as_hdf5_does_has_one_writer_at_a_time(pair, opened):
    """It opens, notes the size, locks without waiting, marks its header, adds to the end, and closes."""
    ann, bob, settle = pair
    expected = b""
    for number, (here, there) in enumerate([(ann, bob), (bob, ann), (ann, bob)]):
        file = opened(here / "data.h5", "r+b" if number else "w+b")
        size = os.fstat(file.fileno()).st_size
        take_flock(file)
        assert file.read() == expected
        os.pwrite(file.fileno(), b"open", 0)
        os.pwrite(file.fileno(), b"%4d" % number, max(size, 4))
        wait_until((there / "data.h5").exists)
        for mode in ("r+b", "rb"):
            with (there / "data.h5").open(mode) as other:
                assert not is_granted(take_flock, other, is_exclusive=mode == "r+b")
        os.pwrite(file.fileno(), b"shut", 0)
        file.close()
        expected = b"shut" + expected[4:] + b"%4d" % number
    settle()
    assert {path.name: path.read_bytes() for path in bob.iterdir()} == {"data.h5": expected}


@pytest.mark.parametrize("pragma", ["journal_mode=delete", "journal_mode=persist", "mmap_size=1000000"])
def test_sqlite_keeps_every_row_of_two_laptops_in_turn_and_racing(pair, connect, pragma):
    ann, bob, settle = pair
    connect(ann / "db").execute("create table t(x, padding)")
    settle()
    databases = [connect(folder / "db", pragma) for folder in (ann, bob)]

    def insert(rows):
        for row in rows:
            databases[row % 2].execute("insert into t values (?, zeroblob(3000))", [row])

    insert(range(4))
    with ThreadPoolExecutor() as pool:
        list(pool.map(insert, [range(4, 12, 2), range(5, 12, 2)]))
    assert [rows_of(database) for database in databases] == [list(range(12))] * 2
    settle()
    assert {path.name for path in bob.iterdir()} <= {"db", "db-journal"}


def test_one_lock_brings_all_of_a_programs_connections_up_to_date(pair, connect):
    """SQLite takes no lock for a connection while another in the same process has one."""
    ann, bob, settle = pair
    theirs = connect(bob / "db")
    theirs.execute("create table t(x)")
    mine = []
    for row in range(2):
        settle()
        mine.append(connect(ann / "db"))
        theirs.execute("insert into t values (?)", [row])
    mine[0].execute("begin")
    assert [rows_of(database) for database in mine] == [[0, 1], [0, 1]]


def test_the_transaction_of_a_killed_program_is_rolled_back_by_the_other_laptop(pair, connect, start):
    ann, bob, settle = pair
    database = connect(bob / "db")
    database.execute("create table t(x, padding)")
    database.executemany("insert into t values (?, zeroblob(30000))", [[0], [1]])
    settle()
    script = """
database = sqlite3.connect(path, isolation_level=None)
database.executescript("insert into t values (2, ''); pragma cache_size=1; begin")
database.execute("update t set x = -1, padding = randomblob(60000)")
pause()
"""
    start(script, ann / "db").kill()
    assert rows_of(database) == [0, 1, 2]
    database.execute("insert into t values (3, '')")
    assert rows_of(connect(ann / "db")) == [0, 1, 2, 3]
    settle()
    assert [path.name for path in ann.iterdir()] == ["db"]


def test_every_committed_row_outlives_a_mount_that_is_killed_in_a_transaction(shared_lab, pair, connect, start):
    lab, laptop, _ = shared_lab
    ann, bob, settle = pair
    script = """
database = sqlite3.connect(path, isolation_level=None)
database.executescript("pragma journal_mode=wal; create table t(x, padding); insert into t values (0, '')")
pause()
database.executescript("insert into t values (1, randomblob(300000)); pragma cache_size=1; begin")
database.execute("update t set x = -1, padding = randomblob(60000)")
pause()
"""
    program = start(script, ann / "db")
    settle()
    with stopped_server(lab):
        go_on(program)
        assert program.stdout.readline() == b"ready\n"
        laptop.kill()
        program.kill()
        program.wait()
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(rows_of, connect(bob / "db"))
        laptop.mount()
        assert rows.result() == [0, 1]
    settle()
    assert not [path for path in bob.iterdir() if "conflict" in path.name]


@pytest.mark.parametrize("ending", ["closes", "is killed"])
def test_a_wal_database_is_busy_for_the_second_laptop_until_the_first_has_done(pair, connect, start, ending):
    ann, bob, settle = pair
    script = """
database = sqlite3.connect(path, isolation_level=None)
database.executescript("pragma journal_mode=wal; create table t(x); insert into t values (0)")
pause()
database.close()
"""
    first = start(script, ann / "db")
    neighbour = connect(ann / "db")
    neighbour.execute("insert into t values (1)")
    neighbour.close()
    settle()
    second = connect(bob / "db", timeout_s=0)
    with pytest.raises(sqlite3.OperationalError, match="database is locked"):
        rows_of(second)
    if ending == "is killed":
        first.kill()
    first.communicate(timeout=TIMEOUT_S)
    second.execute("insert into t values (2)")
    second.close()
    third = connect(ann / "db")
    assert rows_of(third) == [0, 1, 2]
    third.close()
    settle()
    assert [path.name for path in bob.iterdir()] == ["db"]
