"""Everyday programs, on two real mounts."""

import contextlib
import os
import sqlite3
import subprocess
import sys

import pytest

from rig.data import KIB, MIB, noise, snapshot
from rig.real import unprivileged
from rig.real.lab import wait_until

GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "gc.autoDetach=false"]


def run(*words, cwd=None):
    done = subprocess.run([*map(str, words)], cwd=cwd, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    root = tmp_path / "source"
    for number in range(60):
        path = root / f"d{number % 5}" / f"e{number % 3}" / f"file {number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(number * number * 50, number))
        path.chmod(0o444 if number % 7 == 0 else 0o750)
    with (root / "sparse").open("wb") as sparse:
        sparse.seek(3 * MIB)
        sparse.write(noise(KIB))
    (root / "hard").hardlink_to(root / "sparse")
    (root / "soft").symlink_to("d1/e1")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "sparse", "user.origin", b"test")
    return root


@pytest.mark.parametrize(
    "command",
    [
        "tar -C {source} --format=posix --xattrs -cf - . | tar -C {target} --xattrs -xpf -",
        "cp -a {source}/. {target}",
        "rsync -aHX --modify-window=-1 {source}/ {target}",
    ],
)
def test_a_copied_tree_arrives_whole_with_its_times(pair, source, command):
    ann, bob, settle = pair
    run("bash", "-o", "pipefail", "-c", command.format(source=source, target=ann))
    assert snapshot(ann, times=True) == snapshot(source, times=True)
    settle()
    assert snapshot(bob, times=True) == snapshot(source, times=True)


def test_a_git_repository_passes_fsck_on_the_other_laptop_once_nothing_is_pending(shared_lab, pair, source):
    (_, laptop, other), (ann, bob, settle) = shared_lab, pair
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "first"]):
        run(*GIT, *words, cwd=source)
    run(*GIT, "clone", "-q", source, ann / "clone")
    (ann / "clone" / "new").write_text("new")
    for words in (["add", "."], ["commit", "-qm", "second"], ["gc", "-q", "--prune=now"]):
        run(*GIT, *words, cwd=ann / "clone")
    wait_until(lambda: not laptop.status()["pending_ops"])
    other.sync()
    assert run(*GIT, "fsck", "--full", "--strict", cwd=bob / "clone") == ""
    assert run(*GIT, "status", "--porcelain", cwd=bob / "clone") == ""
    run(*GIT, "commit", "-qm", "third", "--allow-empty", cwd=bob / "clone")
    settle()
    assert run(*GIT, "log", "--format=%s", cwd=ann / "clone").split() == ["third", "second", "first"]


def test_sqlite_in_wal_mode_takes_turns_between_laptops(pair):
    ann, bob, settle = pair
    for turn, folder in enumerate([ann, bob, ann]):
        with (
            contextlib.closing(sqlite3.connect(folder / "db", isolation_level=None)) as writer,
            contextlib.closing(sqlite3.connect(folder / "db")) as reader,
        ):
            assert writer.execute("pragma journal_mode=wal").fetchone() == ("wal",)
            writer.execute("create table if not exists t(x)")
            for row in range(100):
                writer.execute("insert into t values (?)", [noise(20 * KIB, row)])
            assert reader.execute("select count(*) from t").fetchone() == (100 * (turn + 1),)
            assert reader.execute("pragma integrity_check").fetchone() == ("ok",)
        settle()
    assert [path.name for path in bob.iterdir()] == ["db"]


def test_a_c_program_compiles_and_runs_on_both_laptops(pair):
    ann, bob, settle = pair
    for greeting in ("hello", "hello again"):
        (ann / "main.c").write_text(f'#include <stdio.h>\nint main(void) {{ puts("{greeting}"); }}\n')
        run("cc", "-o", "main", "main.c", cwd=ann)
        assert run(ann / "main") == f"{greeting}\n"
        settle()
        assert run(bob / "main") == f"{greeting}\n"


def test_all_of_this_works_for_a_user_who_is_not_root():
    unprivileged.expect_to_pass(__file__, "not is_not_root", count=7)


def test_programs_keep_their_own_environment_and_save_across_the_boundary(shared_lab, pair):
    (lab, laptop, _), (ann, bob, settle) = shared_lab, pair
    assert "is local-only" in lab.run("ignore", ann / ".venv").stderr
    settle()
    for folder in (ann, bob):
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / ".venv"], check=True)
    with (ann / ".venv" / "draft").open("w") as draft:
        draft.write("shared")
        draft.flush()
        (ann / ".venv" / "draft").rename(ann / "notes")
        draft.write(" now")
    (ann / "cache").mkdir()
    (ann / "cache" / "a").write_text("a")
    (ann / "cache").rename(ann / ".venv" / "cache")
    (ann / ".venv" / "cache" / "b").write_text("b")
    settle()
    assert sorted(path.name for path in bob.iterdir()) == [".roamfsignore", ".venv", "notes"]
    assert (bob / "notes").read_text() == "shared now"
    assert {path.read_text() for path in (ann / ".venv" / "cache").iterdir()} == {"a", "b"}
    assert all(str(folder) in (folder / ".venv" / "pyvenv.cfg").read_text() for folder in (ann, bob))
    assert laptop.status()["conflicts"] == 0
    assert "no other copy" in lab.run("status", ann / ".venv").stdout
    assert f"{ann.name}/.venv" in lab.run("ignore", ann, "--list").stdout
