"""Ordinary programs on real mounts, beside a colleague's open and unsent files.

Most of the time here is waiting, so all the cases are set going at once.
"""

import contextlib
import os
import subprocess
import tarfile

from rig.data import KIB, noise
from rig.real.lab import TIMEOUT_S, wait_until

# A shell and its commands close copies of its output, each of which might have been the last.
REWRITE = 'exec >"$0"; echo half; /bin/echo way; echo >&2; read -r _'


def run(*words):
    subprocess.run(words, check=True, timeout=TIMEOUT_S)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def check_copies(folder, scratch, allowed):
    """Each program must succeed, and take each file in one of its allowed states. None stands for being left out."""
    run("cp", "-r", folder, scratch / "copy")
    run("git", "init", "-q", scratch)
    git = "git", "--git-dir", scratch / ".git", "--work-tree", folder
    run(*git, "add", "-A")
    run(*git, "checkout-index", "-a", f"--prefix={scratch}/added/")
    for copy in (contents(scratch / "copy"), contents(scratch / "added")):
        assert copy.keys() <= allowed.keys()
        for name, states in allowed.items():
            assert copy.get(name) in states, name


def test_open_files_are_followed_copied_and_kept_through_a_crash(lab, tmp_path):
    lab.serve()
    ann = lab.mount("ann", "--max-upload", "200K")
    bob = lab.mount("bob")
    for name in ("work", "sent"):
        (ann.point / name).mkdir()
    for name in ("job.log", "paper.txt", "work/done"):
        (ann.point / name).write_bytes(b"old\n")
    lab.settle(ann, bob)
    assert contents(bob.point / "work") == {"done": b"old\n"}

    with (
        (bob.point / "job.log").open("rb", buffering=0) as tail,
        subprocess.Popen(
            ["sh", "-c", REWRITE, ann.point / "paper.txt"], stdin=subprocess.PIPE, stderr=subprocess.PIPE
        ) as shell,
    ):
        shell.stderr.readline()
        assert tail.read() == b"old\n"
        job = os.open(ann.point / "job.log", os.O_WRONLY | os.O_APPEND)
        new = os.open(ann.point / "work/new", os.O_WRONLY | os.O_CREAT)
        try:
            os.write(job, b"line\n")
            os.write(new, b"new\n")

            # A new file that is held open is in nobody's way, and is never read as empty.
            (ann.point / "created").mkdir()
            wait_until((bob.point / "created").exists)
            check_copies(bob.point / "work", tmp_path, {"done": [b"old\n"], "new": [None, b"new\n"]})

            # A file that is still being sent is archived whole.
            data = noise(400 * KIB)
            (ann.point / "sent/big").write_bytes(data)
            wait_until(lambda: list((bob.point / "sent").iterdir()))
            run("tar", "-cf", tmp_path / "sent.tar", "-C", bob.point / "sent", "big")
            with tarfile.open(tmp_path / "sent.tar") as archive:
                assert archive.extractfile("big").read() == data

            # An open log grows under a handle, and a rewritten document does not.
            wait_until(lambda: os.fstat(tail.fileno()).st_size > len(b"old\n"))
            assert tail.read() == b"line\n"
            assert (bob.point / "paper.txt").read_bytes() == b"old\n"

            # The new file comes once it has been open for 5 s. So all the writes above are that old at the crash.
            wait_until(lambda: "new" in contents(bob.point / "work"))
            assert contents(bob.point / "work")["new"] == b"new\n"
        finally:
            ann.kill()
            for descriptor in (job, new):
                with contextlib.suppress(OSError):  # its mount has gone
                    os.close(descriptor)

    lab.settle(ann.mount(), bob)
    (part,) = bob.point.glob("paper.partial-ann-*.txt")
    assert part.read_bytes() == b"half\nway\n"
    assert (bob.point / "paper.txt").read_bytes() == b"old\n"
    assert (bob.point / "job.log").read_bytes() == b"old\nline\n"
