"""Inode numbers, and directories that a program is in."""

import contextlib
import os
import signal
import subprocess

from roamfs.fuse_frontend.inodes import st_ino_of
from roamfs.storage.ids import ID_END


@contextlib.contextmanager
def sitting_in(folder):
    """Gives a function that asks the kernel where a program is. Unlike `pwd`, it does not search for the answer."""
    with subprocess.Popen(["cat"], cwd=folder, stdin=subprocess.PIPE) as program:
        yield lambda: os.readlink(f"/proc/{program.pid}/cwd")  # noqa: PTH115


def test_runs_of_ids_that_differ_only_in_their_top_bits_get_distinct_small_numbers():
    ids = [top + low for top in range(0, ID_END, 1 << 53) for low in range((1 << 53) - 100, 1 << 53)]
    numbers = set(map(st_ino_of, ids))
    assert len(numbers) == len(ids)
    assert max(numbers) < 1 << 53


def test_inode_numbers_are_distinct_as_doubles_and_outlast_saves_and_remounts(lab):
    def numbers(laptop):
        return {entry.name: (float(entry.stat().st_ino), entry.inode()) for entry in os.scandir(laptop.point)}

    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    for name in "abcde":
        (ann.point / name).write_text(name)
    before = numbers(ann)
    assert len({as_double for as_double, listed in before.values() if as_double == listed < 1 << 53}) == 5
    lab.settle(ann, bob)
    with (ann.point / "a").open():
        (bob.point / "a").write_text("saved in place")
        lab.settle(bob, ann)
        assert numbers(ann) == numbers(bob) == before
    ann.kill()
    assert numbers(ann.mount()) == before


def test_a_program_follows_its_directory_when_a_colleague_moves_it(pair):
    ann, bob, settle = pair
    for folder in ("a/inner", "b", "unseen/deep"):
        (ann / folder).mkdir(parents=True)
    settle()
    with sitting_in(bob / "a") as outer, sitting_in(bob / "a/inner") as inner, sitting_in(bob / "b") as other:
        assert not (bob / "new").exists()  # so the kernel remembers that name as absent
        (ann / "a").rename(ann / "new")
        settle()
        assert (outer(), inner()) == (f"{bob}/new", f"{bob}/new/inner")
        (ann / "new").rename(ann / "spare")
        (ann / "b").rename(ann / "new")
        (ann / "spare").rename(ann / "b")
        settle()
        assert (outer(), other()) == (f"{bob}/b", f"{bob}/new")
        (ann / "b/inner").rename(ann / "unseen/deep/inner")
        (bob / "new").rename(bob / "mine")
        settle()
        assert (inner(), other()) == (f"{bob}/unseen/deep/inner", f"{bob}/mine")
        (ann / "mine").rmdir()
        settle()
        assert other() == f"{bob}/mine (deleted)"
    assert sorted(path.name for path in bob.iterdir()) == ["b", "unseen"]


def test_a_program_keeps_its_directory_when_the_laptop_returns_after_a_gc(lab):
    lab.serve()
    ann = lab.mount("ann")
    for folder in ("stays/inner", "moves"):
        (ann.point / folder).mkdir(parents=True)
    ann.sync()
    bob = lab.mount("bob")
    with sitting_in(bob.point / "stays/inner") as stays, sitting_in(bob.point / "moves") as moves:
        bob.process.send_signal(signal.SIGSTOP)
        lab.kill_server()
        lab.serve()
        (ann.point / "moves").rename(ann.point / "stays/moved")
        (ann.point / "later").touch()
        ann.sync()
        lab.run("gc", lab.data, "--retention", "0")
        bob.process.send_signal(signal.SIGCONT)
        bob.sync()
        assert (stays(), moves()) == (f"{bob.point}/stays/inner", f"{bob.point}/stays/moved")
        assert not (bob.point / "moves").exists()
