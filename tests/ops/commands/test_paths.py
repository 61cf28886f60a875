"""Conflicts, pins, history and gc, through the real command. The kernel must show each result at once."""

import errno
import json
import shlex
import subprocess
import time

from rig.data import MIB, fails_with, noise
from rig.real.lab import Laptop, wait_until
from roamfs.storage.times import show_time

BASE, MERGED = "1\n2\n3\n", "ann\n2\nbob\n"


def test_resolving_by_hand_and_by_pattern(lab):
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    names = "auto.md", "merge", "mine", "theirs", "both", "overlap"
    for name in names:
        (ann.point / name).write_text(BASE)
    lab.settle(ann, bob)
    assert {(bob.point / name).read_text() for name in names} == {BASE}
    lab.kill_server()
    for name in names:
        (ann.point / name).write_text("ann\n2\n3\n")
        (bob.point / name).write_text("bob\n2\n3\n" if name == "overlap" else "1\n2\nbob\n")
    lab.run("unmount", bob.point, "--timeout", 0)
    lab.serve()
    ann.sync()
    bob.mount("--auto-merge", "*.md", "--auto-merge", "*.tex")
    wait_until(lambda: (bob.point / "auto.md").read_text() == MERGED)
    assert "5 conflicts" in bob.lab.run("sync", bob.point).stderr
    assert "yours is kept as both.conflict-bob-" in lab.run("conflicts", bob.point).stdout
    with (bob.point / "merge").open() as held:
        assert [(bob.point / name).read_text() for name in names[1:]] == 5 * ["ann\n2\n3\n"]
        for name in names[1:-1]:
            lab.run("resolve", bob.point / name, "--keep", name)
        assert held.read() == "ann\n2\n3\n"
    lab.refuses("resolve", bob.point / "overlap", "--keep", "merge", saying="changed the same lines")
    lab.refuses("resolve", bob.point / "mine", "--keep", "mine", saying="has no conflict")
    lab.refuses("resolve", bob.point / "mine", "--keep", "x", saying="not one of", status=2)
    for laptop in (bob, ann):
        assert [(laptop.point / name).read_text() for name in names[1:4]] == [MERGED, "1\n2\nbob\n", "ann\n2\n3\n"]
        assert sorted(path.name.split(".")[0] for path in laptop.point.glob("*conflict*")) == ["both", "overlap"]
        assert [conflict["path"] for conflict in laptop.conflicts()] == ["overlap"]
        lab.settle(bob, ann)


def test_pins_and_evict(lab):
    def state(path):
        stats = json.loads(lab.run("status", bob.point / path, "--json").stdout)
        return stats["available_offline"], stats["on_server"], stats["pinned"]

    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob", "--cache-size", "8M")
    (ann.point / "d").mkdir()
    for name, size in (("d/f", 2 * MIB), ("big", 7 * MIB)):
        (ann.point / name).write_bytes(noise(size, name))
    lab.settle(ann, bob)
    assert state("d") == (False, True, False)
    assert "1 file, 2.0 MiB, all on this laptop" in lab.run("pin", bob.point / "d", "--wait").stderr
    lab.refuses("pin", bob.point / "big", saying="needs 7.0 MiB, and there is room to pin 5.2 MiB more")
    lab.refuses("pin", bob.point / "nothing", saying="does not exist")
    lab.refuses("evict", bob.point / "d/f", saying="is pinned")
    (ann.point / "d/later").write_text("later")
    lab.settle(ann, bob)
    assert [(pin["path"], pin["files"]) for pin in json.loads(lab.run("pins", bob.point, "--json").stdout)] == [
        ("d", 2)
    ]
    lab.kill_server()
    (bob.point / "d/own").write_text("own")
    assert (state("d/later"), state("d")) == ((True, True, True), (True, False, True))
    assert "does not have its latest changes" in lab.run("status", bob.point / "d/own").stdout
    assert (bob.point / "d/f").read_bytes() == noise(2 * MIB, "d/f")
    lab.run("unpin", bob.point / "d")
    assert "Freed 2.0 MiB" in lab.run("evict", bob.point).stderr
    assert [state(path)[0] for path in ("d/f", "d/own")] == [False, True]
    assert "Nothing is pinned" in lab.run("pins", bob.point).stderr


def test_a_spoilt_folder_is_looked_at_and_put_back_and_so_is_what_one_rm_removed(lab):
    def shell(script):
        subprocess.run(["sh", "-ec", script], cwd=ann.point, timeout=60, check=True)
        ann.sync()

    def texts(top):
        return {str(path.relative_to(top)): path.read_text() for path in top.rglob("*") if path.is_file()}

    lab.serve()
    ann = lab.mount("ann")
    folder = ann.point / "d"
    shell("mkdir -p d/e; echo cat >d/a; echo cat >d/e/b; echo cat >d/unwanted; ln -s a d/link")
    good = texts(folder)
    then = show_time(time.time_ns(), exactly=True)
    shell("sed -i s/cat/dog/ d/a d/e/b; rm d/link; echo new >d/new")
    spoilt = texts(folder)

    past = Laptop(lab, "past")
    past.state = ann.state
    past.mount("--at", then)
    assert texts(past.point / "d") == good
    with fails_with(errno.EROFS):
        (past.point / "d/a").unlink()
    lab.run("unmount", past.point)

    listed = lab.run("restore", folder, "--at", then, "--dry-run").stdout
    assert listed.split() == ["written", "d/a", "written", "d/e/b", "created", "d/link", "deleted", "d/new"]
    assert texts(folder) == spoilt
    said = lab.run("restore", folder, "--at", then).stderr
    assert texts(folder) == good
    lab.run(*shlex.split(said.split("To undo: roamfs")[1]))
    assert texts(folder) == spoilt

    shell("rm d/unwanted; rm -r d")
    lab.run("restore", folder)
    assert texts(folder) == {"a": "dog\n", "e/b": "dog\n", "new": "new\n"}
    lab.refuses("restore", folder, "--at", "2200-01-01", saying="in the future", status=2)


def test_history_restore_and_gc(lab):
    lab.serve()
    ann, name = lab.mount("ann"), "d/caf\udce9.bin"
    (ann.point / "d").mkdir()
    for number in (1, 2, 3):
        (ann.point / name).write_bytes(noise(number * MIB, number))
        ann.sync()
    versions = json.loads(lab.run("history", ann.point / name, "--json").stdout)
    assert [(v["version"], v["size"] // MIB, v["path"]) for v in versions] == [(n, n, name) for n in (1, 2, 3)]
    lab.run("restore", ann.point / name, "--version", 1)
    assert (ann.point / name).read_bytes() == noise(MIB, 1)
    (ann.point / name).unlink()
    (ann.point / "d").rmdir()
    assert not (ann.point / "d").exists()
    assert f"deleted  {name}" in lab.run("history", ann.point / "d").stdout
    lab.run("restore", ann.point / "d")
    assert (ann.point / name).read_bytes() == noise(MIB, 1)
    lab.refuses("restore", ann.point / name, "--version", 9, saying="has no version 9")
    (ann.point / "link").write_text("a file")
    ann.sync()
    (ann.point / "link").unlink()
    (ann.point / "link").symlink_to(name)
    lab.run("restore", ann.point / "link", "--to", ann.point / "was")
    assert (ann.point / "was").read_text() == "a file"
    lab.refuses("history", ann.point / "never", saying="no earlier version")
    lab.refuses("gc", lab.data, "--retention", "soon", saying="not an age", status=2)
    ann.sync()
    assert "freed 0 B" in lab.run("gc", lab.data).stdout
    assert "freed 5.0 MiB" in lab.run("gc", lab.data, "--retention", 0).stdout
    assert (lab.mount("bob").point / name).read_bytes() == noise(MIB, 1)
    (ann.point / name).unlink()
    ann.sync()
    lab.kill_server()
    lab.refuses("history", ann.point / name, saying="history is kept on the server")
    assert "freed 1.0 MiB" in lab.run("gc", lab.data, "--retention", "0s").stdout
