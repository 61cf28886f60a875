"""Real mounts, on real links that drop every packet."""

import contextlib
import errno
import os
import signal
import subprocess
import sys

import pytest

from rig.data import KIB, MIB, fails_with, noise, snapshot
from rig.real.lab import Lab, Laptop, wait_until


@pytest.fixture
def lab():
    with Lab(with_cables=True) as lab:
        lab.serve()
        yield lab


def git(repository, *words):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "gc.auto=0"]
    command = ["git", "-C", repository, *identity, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout.strip()


def test_two_laptops_that_append_or_commit_apart_both_keep_their_work(lab):
    laptops = ann, bob = lab.mount("ann"), lab.mount("bob")
    (ann.point / "log.txt").write_text("base\n")
    git(ann.point, "init", "-b", "main", "repo")
    (ann.point / "repo/shared").write_text("base\n")
    git(ann.point / "repo", "add", ".")
    git(ann.point / "repo", "commit", "-m", "base")
    ann.sync()
    bob.sync()
    lab.run("pin", bob.point, "--wait")
    commits = []
    for laptop in laptops:
        laptop.cut()
        with (laptop.point / "log.txt").open("a") as log:
            log.write(f"{laptop.name}\n")
        for name, text in ((laptop.name, laptop.name), ("same", "the same on both")):
            (laptop.point / "repo" / name).write_text(text)
        git(laptop.point / "repo", "add", ".")
        git(laptop.point / "repo", "commit", "-m", laptop.name)
        commits.append(git(laptop.point / "repo", "rev-parse", "HEAD"))
    for laptop in laptops:
        laptop.mend()
        laptop.sync()
    ann.sync()
    for laptop in laptops:
        (conflict,) = (conflict for conflict in laptop.conflicts() if conflict["path"] == "log.txt")
        texts = [(laptop.point / conflict[side]).read_text() for side in ("path", "copy")]
        assert (texts, conflict["mine"]) == (["base\nann\n", "base\nbob\n"], laptop is bob)
        assert laptop.status()["conflicts"] == len(laptop.conflicts())
        assert set(commits) < set(git(laptop.point / "repo", "rev-list", "--branches").split())
        assert "missing" not in git(laptop.point / "repo", "fsck", "--full")
        assert not [c for c in laptop.conflicts() if "/objects/" in c["path"] or c["path"].endswith(".lock")]


def test_a_laptop_that_pinned_nothing_keeps_what_it_held_and_makes_files_anywhere(lab):
    ann, bob = lab.mount("ann"), lab.mount("bob", "--metered")
    (ann.point / "doc").mkdir()
    (ann.point / "doc/taken").write_text("ann's")
    (bob.point / "notes").write_text("mine\n")
    lab.settle(bob, ann)
    with (ann.point / "notes").open("a") as file:
        file.write("theirs\n")
    lab.settle(ann, bob)
    assert (bob.point / "notes").stat().st_size == 12
    lab.kill_server()
    assert (bob.point / "notes").read_text() == "mine\n"
    subprocess.run(
        ["sh", "-ec", "sed -i s/mine/edit/ notes; cp notes doc/new; touch doc/taken"], cwd=bob.point, check=True
    )
    with fails_with(errno.EHOSTUNREACH):
        list((bob.point / "doc").iterdir())
    lab.serve()
    lab.settle(bob, ann)
    copies = {conflict["path"]: (ann.point / conflict["copy"]).read_text() for conflict in ann.conflicts()}
    assert copies == {"notes": "edit\n", "doc/taken": ""}
    assert [(bob.point / path).read_text() for path in ("notes", "doc/new", "doc/taken")] == [
        "mine\ntheirs\n",
        "edit\n",
        "ann's",
    ]


def test_everything_works_without_the_server_across_restarts(lab, tmp_path):
    def work(root):
        (root / "d/sub").mkdir()
        (root / "d/sub/new").write_bytes(noise(300 * KIB))
        with (root / "d/cached").open("r+b") as file:
            file.write(file.read(3)[::-1])
        (root / "d/cached").rename(root / "d/sub/moved")
        os.link(root / "d/sub/moved", root / "hard")
        (root / "soft").symlink_to("hard")
        (root / "d/doomed").unlink()
        (root / "d/empty").rmdir()
        (root / "hard").chmod(0o600)
        os.setxattr(root / "hard", "user.x", b"y")

    ann, bob = lab.mount("ann"), lab.mount("bob")
    for root in (ann.point, tmp_path):
        (root / "d/empty").mkdir(parents=True)
        for name in ("cached", "doomed"):
            (root / "d" / name).write_text(name)
    lab.settle(ann, bob)
    snapshot(bob.point)
    (ann.point / "uncached").write_text("x")
    lab.settle(ann, bob)
    bob.cut()
    assert "bob" in os.listdir(lab.root)  # noqa: PTH208 - as `ls` does it
    assert sorted(path.name for path in bob.point.iterdir()) == ["d", "uncached"]
    with fails_with(errno.EHOSTUNREACH):
        (bob.point / "uncached").read_text()
    bob.kill()
    bob.mount()
    assert bob.status()["phase"] == "disconnected"
    (bob.point / "uncached").unlink()
    work(bob.point)
    work(tmp_path)
    assert "safe on this laptop but not yet on the server" in lab.run("sync", bob.point, status=1).stderr
    assert "Left for the next mount" in lab.run("unmount", bob.point).stderr
    assert snapshot(bob.mount().point) == snapshot(tmp_path)
    bob.mend()
    wait_until(lambda: bob.status()["phase"] == "connected")
    ann.sync()
    assert snapshot(ann.point) == snapshot(bob.point) == snapshot(tmp_path)
    assert ann.conflicts() == []


def test_an_open_writer_never_notices_that_the_server_has_gone(lab):
    ann, lines = lab.mount("ann"), []
    with (ann.point / "log").open("wb", buffering=0) as log:

        def write_until(phase):
            lines.append(b"%d\n" % len(lines))
            log.write(lines[-1])
            os.fsync(log.fileno())
            return ann.status()["phase"] == phase

        lab.server.send_signal(signal.SIGSTOP)
        wait_until(lambda: write_until("disconnected"))
        lab.kill_server()
        write_until("")
        lab.serve()
        wait_until(lambda: write_until("connected"))
    ann.sync()
    assert (lab.mount("bob").point / "log").read_bytes() == b"".join(lines)


def test_a_disk_full_of_unsent_work_refuses_more_and_drains_after_a_restart(lab):
    ann, kept, lab.allowed = Laptop(lab, "ann"), {}, ["a call failed"]
    ann.state.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m,mode=700", "none", ann.state], check=True)
    try:
        ann.mount(lab.invite()).cut()
        with fails_with(errno.ENOSPC):
            for number in range(100):
                (ann.point / f"f{number}").write_bytes(noise(MIB, number))
                kept[f"f{number}"] = noise(MIB, number)
        ann.kill()
        ann.mount()
        assert len(kept) > 15
        assert {name: (ann.point / name).read_bytes() for name in kept} == kept
        ann.mend()
        ann.sync()
        (ann.point / "more").write_bytes(noise(10 * MIB, -1))
        bob = lab.mount("bob")
        assert {name: (bob.point / name).read_bytes() for name in kept} == kept
    finally:
        ann.kill()
        subprocess.run(["umount", "-l", ann.state], check=True)


MANY_CHANGES = """
import asyncio, sys
from roamfs.actors.client import ROOT, Client

async def main():
    async with Client.start(sys.argv[1]) as client:
        for d in range(50):
            directory = await client.tree.make(ROOT, b"%d" % d, 0o40755)
            for f in range(500):
                async with await client.tree.create(directory.node, b"%d" % f) as handle:
                    await handle.write(0, b"%d/%d" % (d, f))

asyncio.run(main())
"""


def test_a_mount_starts_with_50_000_unsent_changes_and_works_while_they_drain(lab):
    ann = lab.mount("ann")
    lab.run("unmount", ann.point)
    ann.cut()
    subprocess.run([*lab.inside("ann"), sys.executable, "-c", MANY_CHANGES, ann.state], check=True, timeout=120)
    assert ann.mount().status()["pending_ops"] == 50_050
    assert (ann.point / "49/499").read_text() == "49/499"
    ann.mend()
    wait_until(lambda: ann.status()["phase"] != "disconnected")
    (ann.point / "0/0").write_text("during")
    ann.sync()
    bob = lab.mount("bob")
    assert [(bob.point / name).read_text() for name in ("0/0", "25/250", "49/499")] == ["during", "25/250", "49/499"]


def test_a_shell_in_a_new_directory_stays_in_it_when_it_is_merged(lab):
    ann, bob = lab.mount("ann"), lab.mount("bob")
    bob.cut()
    for laptop in (ann, bob):
        (laptop.point / "new").mkdir()
        (laptop.point / "new" / laptop.name).write_text(laptop.name)
    with contextlib.chdir(bob.point / "new"):
        number = os.stat(".").st_ino  # noqa: PTH116 - of the working directory itself
        assert not os.access("ann", os.F_OK)
        ann.sync()
        bob.mend()
        bob.sync()
        subprocess.run("cat ann bob > both", shell=True, check=True)
        (ann.point / "new/ann").unlink()
        lab.settle(ann, bob)
        assert (sorted(os.listdir()), os.getcwd()) == (["bob", "both"], str(bob.point / "new"))  # noqa: PTH109, PTH208
        assert not os.access("ann", os.F_OK)
    assert ((bob.point / "new").stat().st_ino, (ann.point / "new/both").read_text()) == (number, "annbob")
    assert bob.conflicts() == []


def test_a_mount_that_was_stopped_for_a_while_connects_afresh(lab):
    ann = lab.mount("ann")
    ann.process.send_signal(signal.SIGSTOP)
    subprocess.run(["sleep", "9.1"], check=True)
    ann.process.send_signal(signal.SIGCONT)
    wait_until(lambda: [event["event"][:4] for event in lab.log("ann")][-2:] == ["woke", "conn"])
    assert ann.status()["phase"] == "connected"
