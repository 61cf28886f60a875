"""However a mount ends, no program hangs, and no save goes astray."""

import contextlib
import errno
import itertools
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from rig.data import fails_with
from rig.real import unprivileged
from rig.real.lab import wait_until

KILLS = int(os.environ.get("ROAMFS_KILLS", "4"))
# Keeps the directory's lock and some pages' locks busy, until the mount has gone.
BUSY_PROGRAM = """
import errno, itertools, os, sys
os.chdir(sys.argv[1])
print(flush=True)
for turn in itertools.count():
    try:
        with open(f"{sys.argv[2]}{turn % 20}", "w") as file:
            file.write(str(turn) * 1000)
        for name in os.listdir()[turn % 7 :: 7]:
            open(name).read()
    except OSError as error:
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            break
"""


def children_of(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def has_ended(pid):
    """With all its threads. Nobody may be there to collect an orphan, so a zombie counts."""
    try:
        return [task.joinpath("stat").read_text().split()[2] for task in Path(f"/proc/{pid}/task").iterdir()] == ["Z"]
    except (FileNotFoundError, ProcessLookupError):
        return True


@contextlib.contextmanager
def colleague_saving(folder):
    def save():
        for turn in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            (folder / "saving").write_text(str(turn))
            (folder / "saving").rename(folder / f"theirs{turn % 20}")
            time.sleep(0.005)

    done = threading.Event()
    saver = threading.Thread(target=save)
    saver.start()
    try:
        yield
    finally:
        done.set()
        saver.join()


@pytest.mark.timeout(180 + 5 * KILLS)
def test_a_mount_that_is_killed_while_two_laptops_work_leaves_nothing_stuck(lab):
    lab.allowed = ["a call failed"]  # a colleague's new file may have no content yet
    rng = random.Random(1)
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    with colleague_saving(bob.point):
        for _ in range(KILLS):
            words = [sys.executable, "-S", "-c", BUSY_PROGRAM, ann.point]
            programs = [subprocess.Popen([*words, name], stdout=subprocess.PIPE) for name in "abc"]
            for program in programs:
                program.stdout.readline()
            [notifier] = children_of(ann.process)
            time.sleep(rng.uniform(0.05, 0.5))
            ann.process.kill()
            ann.process.wait(30)
            for program in programs:
                program.communicate(timeout=30)
            wait_until(lambda: has_ended(notifier), "the notifier to end")  # noqa: B023
            ann.mount()
    lab.settle(ann, bob)
    assert {path.name: path.read_bytes() for path in ann.point.iterdir()} == {
        path.name: path.read_bytes() for path in bob.point.iterdir()
    }


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_mount_ends_while_a_notification_waits_behind_a_slow_listing(lab, ending):
    lab.serve()
    bob = lab.mount("bob")
    (bob.point / "big").mkdir()
    for number in range(1200):
        (bob.point / "big" / random.Random(number).randbytes(100).hex()).symlink_to("x")
    bob.sync()
    ann = lab.mount("ann", "--max-download", "16K", "--prefetch", "off")
    assert not (ann.point / "big/new").exists()
    [notifier] = children_of(ann.process)
    listing = "import os, sys; os.listdir(os.open(sys.argv[1], os.O_RDONLY))"
    with subprocess.Popen(
        [sys.executable, "-S", "-c", listing, ann.point / "big"], stderr=subprocess.DEVNULL
    ) as lister:
        wait_until(lambda: "request_wait" in Path(f"/proc/{lister.pid}/wchan").read_text())
        (bob.point / "big/new").touch()
        wait_until(lambda: Path(f"/proc/{notifier}/stat").read_text().split()[2] == "D")
        ann.process.send_signal(ending)
        ann.process.wait(30)
        lister.wait(30)
    wait_until(lambda: has_ended(notifier))
    assert (ann.mount().point / "big/new").exists()


def test_a_notifier_that_is_killed_is_replaced(pair, shared_lab):
    (lab, _, laptop), (ann, bob, settle) = shared_lab, pair
    lab.allowed += ["cannot notify the kernel"]
    assert not (bob / "f").exists()
    os.kill(*children_of(laptop.process), signal.SIGKILL)
    (ann / "f").touch()
    settle()
    assert (bob / "f").exists()


def test_an_editor_that_is_signalled_with_the_mount_still_saves_into_the_volume(lab):
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "doc").write_text("old")
    with (ann.point / "doc").open():
        ann.process.terminate()
        wait_until(lambda: lab.log("ann")[-1]["event"] == "waiting for open files")
        (ann.point / "doc.new").write_text("new")
        (ann.point / "doc.new").rename(ann.point / "doc")
    assert ann.process.wait(30) == 0
    assert list(ann.point.iterdir()) == []
    assert (lab.mount("bob").point / "doc").read_text() == "new"


def test_a_second_signal_ends_the_wait_for_open_files(lab):
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "log").write_text("closed")
    fd = os.open(ann.point / "log", os.O_WRONLY | os.O_APPEND)
    ann.process.terminate()
    wait_until(lambda: lab.log("ann")[-1]["event"] == "waiting for open files")
    os.write(fd, b", open")
    ann.process.terminate()
    assert ann.process.wait(30) == 0
    with fails_with(errno.ENOTCONN):
        os.write(fd, b", late")
    with contextlib.suppress(OSError):
        os.close(fd)
    assert (ann.mount().point / "log").read_text() == "closed, open"


def test_the_bare_folder_takes_no_saves_and_status_shows_what_is_in_it(lab):
    lab.serve()
    ann = lab.mount("ann")
    lab.run("unmount", ann.point)
    assert not ann.point.stat().st_mode & 0o222
    if os.getuid():
        with fails_with(errno.EACCES):
            (ann.point / "astray").touch()
    ann.point.chmod(0o755)
    (ann.point / "astray").touch()
    ann.mount()
    assert "it hides astray" in lab.run("status", ann.point).stdout
    ann.kill()
    assert list(ann.mount().point.iterdir()) == []


def test_the_bare_folder_is_guarded_for_a_user_who_is_not_root():
    unprivileged.expect_to_pass(__file__, "takes_no_saves", count=1)
