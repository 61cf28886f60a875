"""Runs a command as `nobody`, able to use FUSE. Start it as root, in a mount namespace of its own."""

import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

NOBODY = 65534


def mount(*words):
    subprocess.run(["mount", *map(str, words)], check=True)


def open_the_way(needed, scratch):
    """Lay an open folder over each closed one that is above something needed, with only that inside."""
    for number, path in enumerate(needed):
        (scratch / str(number)).mkdir()
        mount("--bind", path, scratch / str(number))
    for number, path in enumerate(needed):
        for parent in reversed(path.parents):
            if parent.exists() and not parent.stat().st_mode & stat.S_IXOTH:
                mount("-t", "tmpfs", "-o", "mode=755", "none", parent)
        if not path.exists():
            path.mkdir(parents=True)
            mount("--bind", scratch / str(number), path)


def expect_to_pass(test_file, selection, *, count):
    """Runs some tests of a file again, as `nobody`."""
    if os.getuid():
        assert Path("/dev/fuse").stat().st_uid != os.getuid()  # this run has just shown it
        return
    tests = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test_file, "-k", selection]
    with tempfile.TemporaryDirectory() as scratch:
        isolated = ["unshare", "--mount", "--propagation", "private", sys.executable, __file__, scratch]
        done = subprocess.run([*isolated, *tests], capture_output=True, text=True, timeout=170, check=False)
    assert (done.returncode, f"{count} passed" in done.stdout) == (0, True), done.stdout + done.stderr


def main(scratch, *command):
    scratch = Path(scratch)
    os.umask(0o022)
    mount("-t", "tmpfs", "-o", "dev,mode=755", "none", scratch)
    os.mknod(scratch / "fuse", stat.S_IFCHR, Path("/dev/fuse").stat().st_rdev)
    (scratch / "fuse").chmod(0o666)
    mount("--bind", scratch / "fuse", "/dev/fuse")
    project = Path(__file__).resolve().parents[3]
    open_the_way(sorted({Path(sys.base_prefix).resolve(), Path(sys.prefix).resolve(), project}), scratch)
    os.chdir(project)
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    os.execve(command[0], command, {"PATH": os.environ["PATH"], "HOME": "/nonexistent", "LANG": "C.UTF-8"})


if __name__ == "__main__":
    main(*sys.argv[1:])
