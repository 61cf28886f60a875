"""That they run and clear up. How fast is not for a test to say."""

import os

import pytest

from roamfs.fuse_frontend import mount_table
from roamfs.ops.benchmarks.harness import Harness, peak_memory_bytes


def test_the_shard_is_put_under_each_load(lab):
    rows = lab.run("benchmark", "shard", "--laptops", 4, "--seconds", 0.2, "--folder", lab.root).stdout.splitlines()
    assert len(rows) == 6
    assert all(int(row.split()[-4].replace(",", "")) > 0 for row in rows if "writing" in row)


@pytest.mark.parametrize(
    ("words", "first"),
    [(("tree", "--files", 30, "--per-directory", 7), "write 30 files"), (("file", "--size", "2M"), "write 2 MiB")],
    ids=["tree", "file"],
)
def test_mounts_are_measured_and_nothing_is_left(lab, words, first):
    rows = lab.run("benchmark", *words, "--folder", lab.root).stdout.splitlines()
    assert rows[0].startswith(first)
    assert [int(row.split()[-2]) > 0 for row in rows if "memory" in row] == [True] * 3
    assert not list(lab.root.iterdir())
    assert not [mounted for mounted in mount_table.mounts() if mounted.point.is_relative_to(lab.root)]


def test_more_than_the_disk_holds_is_refused_at_once(lab):
    lab.refuses("benchmark", "file", "--size", "900T", saying="measure less")


def test_figures_are_not_given_for_a_process_that_has_died(tmp_path):
    bench = Harness(tmp_path)
    try:
        bench.serve(on_ray=False)
        server = bench._running["server"]
        server.kill()
        os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)
        for measure in (lambda: peak_memory_bytes(server.pid), bench.peak_memory):
            with pytest.raises(OSError, match="ended early"):
                measure()
    finally:
        bench.stop_all()
