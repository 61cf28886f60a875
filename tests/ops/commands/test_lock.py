import contextlib
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from rig.real.lab import ROAMFS, wait_until

INSERT = """
import sqlite3, sys
with sqlite3.connect(sys.argv[1]) as db:
    db.execute("create table if not exists t(x)")
    db.execute("insert into t values (?)", sys.argv[2:])
"""


def rows(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("pragma integrity_check").fetchone() == ("ok",)
        return sorted(row for (row,) in db.execute("select x from t"))


def test_under_the_lock_every_row_survives_and_without_it_nothing_is_blended(lab):
    def insert(laptop):
        for number in range(6):
            db = laptop.point / "db"
            lab.run("lock", db, "--", sys.executable, "-c", INSERT, db, f"{laptop.name}{number}")

    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    with ThreadPoolExecutor() as pool:
        list(pool.map(insert, (ann, bob)))
    lab.settle(ann, bob)
    both = sorted(f"{name}{number}" for name in ("ann", "bob") for number in range(6))
    assert rows(ann.point / "db") == rows(bob.point / "db") == both
    assert [path.name for path in ann.point.iterdir()] == ["db"]

    lab.kill_server()
    for laptop in (ann, bob):
        subprocess.run([sys.executable, "-c", INSERT, laptop.point / "db", laptop.name], check=True)
    lab.serve()
    lab.settle(ann, bob)
    assert sorted(map(rows, ann.point.iterdir())) == [sorted([*both, name]) for name in ("ann", "bob")]


def test_exit_statuses_timeouts_and_a_killed_holder(lab):
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    lab.run("lock", ann.point / "f", "--", "sh", "-c", "exit 7", status=7)
    lab.refuses("lock", ann.point / "f", "--", "no-such-command", saying="cannot run the command")
    with subprocess.Popen([ROAMFS, "lock", ann.point, "--", "sh", "-c", "echo; read _"], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        lab.refuses("lock", bob.point / "f", "--timeout", 0.2, "--", "true", saying="ann still holds the lock")
        holder.kill()
    lab.run("lock", bob.point / "f", "--timeout", 60, "--", "true")


def test_a_holder_that_loses_its_lease_is_stopped_with_its_children_and_told(lab):
    lab.serve()
    ann = lab.mount("ann")
    command = [ROAMFS, "lock", ann.point / "f", "--", "sh", "-c", "echo; sleep 600; true"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as holder:
        holder.stdout.readline()
        lab.server.send_signal(signal.SIGSTOP)
        assert "the lock was lost" in holder.communicate(timeout=60)[1]
    assert holder.returncode == 1
    lab.server.send_signal(signal.SIGCONT)
    wait_until(lambda: ann.status()["phase"] == "connected")
