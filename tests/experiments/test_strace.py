import subprocess
from pathlib import Path

import pytest

from rig.saving import WAYS
from roamfs.experiments.workloads.strace import read_strace
from roamfs.storage.access.traces import Step
from roamfs.storage.errors import Invalid

LOG = """\
10  23:59:59.0 openat(AT_FDCWD, "a", O_RDONLY|O_CLOEXEC) = 3
10  23:59:59.0 newfstatat(3, "", {st_mode=S_IFREG|0644, st_size=5, ...}, AT_EMPTY_PATH) = 0
10  23:59:59.0 chdir("sub") = 0
10  23:59:59.0 vfork( <unfinished ...>
11  23:59:59.5 openat(AT_FDCWD, "caf\\303\\251", O_WRONLY|O_CREAT|O_TRUNC <unfinished ...>
10  23:59:59.5 <... vfork resumed>) = 11
11  00:00:00.5 <... openat resumed>, 0666) = 4
11  00:00:00.5 dup2(4, 1) = 1
11  00:00:00.5 close(4) = 0
11  00:00:00.5 write(1, "x) = 3, \\"y"..., 70 <unfinished ...>
10  00:00:00.5 openat(AT_FDCWD, "none", O_RDONLY) = -1 ENOENT (No such file or directory)
11  00:00:00.5 <... write resumed>) = 70
11  00:00:00.5 openat(AT_FDCWD, "/etc/passwd", O_RDONLY) = 3
11  00:00:00.5 +++ exited with 0 +++
10  00:00:00.5 --- SIGCHLD {si_signo=SIGCHLD} ---
10  00:00:01.0 renameat2(AT_FDCWD, "caf\\303\\251", AT_FDCWD, "../b", RENAME_NOREPLACE) = 0
10  00:00:01.0 openat(AT_FDCWD, "..", O_RDONLY|O_DIRECTORY) = 5
10  00:00:01.0 unlinkat(5, "sub", AT_REMOVEDIR) = 0
"""
STEPS = [
    Step("read", b"a", 5, 0, (10,)),
    Step("write", "sub/café".encode(), 70, 1.5, (11, 10)),
    Step("rename", "sub/café".encode(), 70, 0.5, (10,), b"b"),
    Step("list", b"", None, 0, (10,)),
    Step("remove", b"sub", None, 0, (10,)),
]
WORK = Path("/nowhere/work")


@pytest.mark.parametrize("way", WAYS)
def test_the_output_reads_the_same_however_it_was_saved(tmp_path, way):
    (tmp_path / "log").write_bytes(WAYS[way](LOG))
    assert read_strace(tmp_path / "log", WORK, WORK) == (STEPS, [])


def test_lines_that_are_not_whole_are_named(tmp_path):
    (tmp_path / "log").write_text(f'make: Nothing to be done\n{LOG}10  00:00:01.0 openat(AT_FDCWD, "a')
    assert read_strace(tmp_path / "log", WORK, WORK) == (
        STEPS,
        ["Skipped lines that strace did not write whole: 2, from line 1."],
    )
    with pytest.raises(Invalid, match="no use of a file under /elsewhere"):
        read_strace(tmp_path / "log", Path("/elsewhere"), WORK)
    (tmp_path / "log").write_text("\nDear diary\n")
    with pytest.raises(Invalid, match="line 2: this is not strace's output"):
        read_strace(tmp_path / "log", WORK, WORK)


@pytest.mark.parametrize("flags", ["-o LOG", "", "-y -ttt -o LOG", "-yy -tt -T -i", "-r -xx -o LOG"])
def test_real_output_gives_the_same_steps_with_any_flags(tmp_path, flags):
    (work := tmp_path / "work").mkdir()
    (work / "in").write_bytes(bytes(3000))
    (work / "log").write_bytes(bytes(500))
    script = "mkdir d; cd d; cat ../in > 'a b'; echo more >> 'a b'; mv 'a b' c; "
    script += "cd ..; ln in out; unlink in; echo x >> log"
    with (tmp_path / "log").open("w") as log:
        words = ["strace", "-f", *flags.replace("LOG", log.name).split(), "sh", "-c", script]
        subprocess.run(words, cwd=work, stderr=log, check=True)
    steps, skipped = read_strace(tmp_path / "log", work, work)
    assert [(step.call, step.path, step.size_bytes, step.to) for step in steps if step.call != "stat"] == [
        ("mkdir", b"d", None, b""),
        ("write", b"d/a b", 3000, b""),
        ("read", b"in", 3000, b""),
        ("write", b"d/a b", 3005, b""),
        ("rename", b"d/a b", 3005, b"d/c"),
        ("rename", b"in", 3000, b"out"),
        ("write", b"log", 502, b""),
    ]
    assert not skipped
