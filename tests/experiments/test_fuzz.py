"""Any log gives a trace that can be read back, or one of our errors."""

import os
import random
import tracemalloc
from pathlib import Path

import pytest

from rig.fuzzing import check_mutants
from roamfs.experiments.workloads.strace import read_strace
from roamfs.storage.access.traces import can_hold

WORK = Path("/nowhere/work")
FIRST = '1 mkdir("first", 0777) = 0\n'
LOG = b"""\
10 23:59:59.0 openat(AT_FDCWD</nowhere/work>, "a", O_RDWR) = 3</nowhere/work/a>
10 23:59:59.0 fstat(3</nowhere/work/a>, {st_mode=S_IFREG|0644, st_size=5, ...}) = 0
10 23:59:59.0 vfork( <unfinished ...>
11 00:00:00.5 pwrite64(3, "x\\"y"..., 70, 9strace: Process 12 attached
) = 70
10 00:00:00.5 <... vfork resumed>) = 11
11 00:00:00.5 link("a", "caf\\303\\251") = 0
10 00:00:01.0 renameat2(AT_FDCWD, "a", AT_FDCWD, "d/b", 0) = 0
"""


def paths_in(folder, log):
    (folder / "log").unlink(missing_ok=True)
    (folder / "log").write_bytes(os.fsencode(log))
    steps, _ = read_strace(folder / "log", WORK, WORK)
    assert all(map(can_hold, steps))
    return [step.path for step in steps]


def test_strace_logs(tmp_path, seed):
    assert paths_in(tmp_path, LOG) == [b"a", "café".encode(), b"a"]
    check_mutants(lambda log: paths_in(tmp_path, log), [LOG], random.Random(seed), 300)


@pytest.mark.parametrize("call", ['rename("a", ".") = 0', f'mkdir("{"a/" * 201}", 0777) = 0'], ids=["root", "deep"])
def test_a_call_that_a_trace_cannot_hold_is_left_out(tmp_path, call):
    assert paths_in(tmp_path, f"{FIRST}1 {call}\n") == [b"first"]


@pytest.mark.parametrize(
    ("start", "repeated", "end"),
    [
        ("strace: Process ", "aaaa", ""),
        ("1 open(", ") = 1<", ""),
        ("1 open(", ", 1<", ") = 3"),
        ('1 open("', '\\"\\"', ") = 3"),
    ],
)
def test_a_long_line_is_read_in_one_pass(tmp_path, start, repeated, end):
    """A pattern that starts over at each repeat would outlast the suite's timeout."""
    assert paths_in(tmp_path, f"{FIRST}{start}{repeated * 150_000}{end}\n") == [b"first"]


def test_the_descriptors_of_processes_that_have_ended_are_not_kept(tmp_path):
    opens = "".join(f'1 open("/etc/a", O_PATH) = {fd}\n' for fd in range(500))
    children = "".join(f"1 fork() = {pid}\n{pid} close(3) = 0\n" for pid in range(2, 500))
    tracemalloc.start()
    try:
        assert paths_in(tmp_path, FIRST + opens + children) == [b"first"]
        assert tracemalloc.get_traced_memory()[1] < 3 << 20
    finally:
        tracemalloc.stop()
