"""At each limit a call works, and past it is refused. docs/limits.md lists them."""

import contextlib
import errno
import os
import signal
import subprocess
import sys

import pytest

from rig.data import MIB, fails_with, noise
from rig.real.lab import wait_until
from roamfs.storage import limits

COUNTING_MOUNT = """
import gc, signal, structlog
from roamfs.fuse_frontend import inodes
from roamfs.ops.cli import main
inodes.MOST_INODES = 100
count = lambda: sum(isinstance(one, inodes.Inode) for one in gc.get_objects())
signal.signal(signal.SIGUSR1, lambda *_: structlog.get_logger().info("inodes", count=count()))
main()
"""


@contextlib.contextmanager
def descending(top, levels, *, making):
    fd = os.open(top, os.O_RDONLY)
    try:
        for _ in range(levels):
            if making:
                os.mkdir("d", dir_fd=fd)
            above, fd = fd, os.open("d", os.O_RDONLY, dir_fd=fd)
            os.close(above)
        yield fd
    finally:
        os.close(fd)


def test_a_tree_far_deeper_than_a_path_can_name_reaches_another_laptop(pair):
    ann, bob, settle = pair
    (ann / "moved").mkdir()
    with descending(ann, limits.TREE_DEPTH - 1, making=True) as bottom:
        os.symlink("deep", "link", dir_fd=bottom)
        with fails_with(errno.ENAMETOOLONG):
            os.mkdir("deeper", dir_fd=bottom)
        with fails_with(errno.ENAMETOOLONG):
            os.rename(ann / "moved", "moved", dst_dir_fd=bottom)
    settle()
    with descending(bob, limits.TREE_DEPTH - 1, making=False) as bottom:
        assert os.readlink("link", dir_fd=bottom) == "deep"


def test_a_symlink_and_the_links_to_a_file_are_bounded(pair):
    ann, bob, settle = pair
    (ann / "symlink").symlink_to(target := "x" * limits.SYMLINK_BYTES)
    with fails_with(errno.ENAMETOOLONG):
        (ann / "longer").symlink_to(target + "x")
    (ann / "0").touch()
    for number in range(1, limits.LINKS_PER_FILE):
        os.link(ann / "0", ann / str(number))
    with fails_with(errno.EMLINK):
        os.link(ann / "0", ann / "more")
    settle()
    assert (str((bob / "symlink").readlink()), (bob / "0").stat().st_nlink) == (target, limits.LINKS_PER_FILE)


def test_the_kernel_is_made_to_forget_old_files_but_not_open_ones(lab):
    def inodes_held():
        def counts():
            return [event["count"] for event in lab.log("ann") if event["event"] == "inodes"]

        before = len(counts())
        ann.process.send_signal(signal.SIGUSR1)
        wait_until(lambda: os.statvfs(ann.point) and len(counts()) > before)
        return counts()[-1]

    lab.serve()
    lab.program = [sys.executable, "-c", COUNTING_MOUNT]
    ann = lab.mount("ann")
    with (ann.point / "open").open("w") as file:
        for number in range(400):
            (ann.point / str(number)).write_text(str(number))
        wait_until(lambda: inodes_held() <= 100)
        assert os.readlink(f"/proc/self/fd/{file.fileno()}") == str(ann.point / "open")  # noqa: PTH115
    assert [(ann.point / str(number)).read_text() for number in range(400)] == [str(number) for number in range(400)]


@pytest.mark.skipif(os.geteuid() and not os.environ.get("CI"), reason="mounting a tmpfs needs root")
def test_a_full_server_says_so_keeps_room_to_be_cleared_and_then_takes_the_rest(lab):
    lab.allowed, old, new = ["cannot send changes"], noise(10 * MIB), noise(24 * MIB, 1)
    (disk := lab.root / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "none", disk], check=True)
    try:
        lab.data = disk / "data"
        lab.serve()
        ann, bob = lab.mount("ann"), lab.mount("bob")
        (ann.point / "old").write_bytes(old)
        ann.sync()
        (ann.point / "new").write_bytes(new)
        lab.refuses(
            "sync", ann.point, saying="safe on this laptop but not yet on the server: the server says: its disk"
        )
        assert "its disk is full" in ann.status()["problem"]
        assert (bob.point / "old").read_bytes() == old
        (bob.point / "note").write_text("I am making room")
        (bob.point / "old").unlink()
        bob.sync()
        lab.run("gc", lab.data, "--retention", "0")
        lab.settle(ann, bob)
        assert (bob.point / "new").read_bytes() == new

        with (disk / "filler").open("wb", buffering=0) as filler, fails_with(errno.ENOSPC):
            while filler.write(bytes(4096)):
                pass
        (ann.point / "late").write_text("kept")
        lab.kill_server()
        lab.serve()
        wait_until(lambda: "is full" in (ann.status()["problem"] or ""))
        (disk / "filler").unlink()
        lab.settle(ann, bob)
        assert ((bob.point / "late").read_text(), bob.conflicts()) == ("kept", [])
        assert "clean" in lab.run("fsck", lab.data).stdout
    finally:
        subprocess.run(["umount", "-l", disk], check=True)
