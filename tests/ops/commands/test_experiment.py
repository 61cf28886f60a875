import json
import re
import signal
import subprocess
from pathlib import Path

from rig.real.lab import ROAMFS, needs, wait_until
from roamfs.storage.access.traces import read_trace

SMALL = 'title = "<b>$5$"\noperations = 20\ncount = 2\noffline = "20%"\n[sweep]\nwriteback = ["sync", "async"]\n'
FLEET = """
laptops = 6
shards = 2
seconds = 2
count = 3
files = 2
writes = "50%"
pause = "100ms"
offline = "30%"
outage = "300ms"
"""


def results(folder):
    return json.loads((folder / "results.json").read_text())["experiments"]


def catches(pid, number):
    return int(re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())[1], 16) >> (number - 1) & 1


@needs("ray")
def test_a_seed_gives_the_same_results_here_and_on_ray_and_a_fleet_loses_nothing(lab):
    for name, text in (("small", SMALL), ("fleet", FLEET)):
        (lab.root / f"{name}.toml").write_text(text)
    words = "experiment", "run", "bluefs-spin-up", lab.root / "small.toml", "--seed", 7, "--seeds", 1, "--out"
    lab.env["PYTHONHASHSEED"] = "1"
    shown = lab.run(*words, lab.root / "here").stdout
    lab.env["PYTHONHASHSEED"] = "2"
    lab.run(*words, lab.root / "ray", lab.root / "fleet.toml", "--ray", "local")
    *on_ray, fleet = results(lab.root / "ray")
    assert on_ray == results(lab.root / "here")
    assert [(row["writeback"], row["seed"]) for row in on_ray[1]["rows"]] == [("sync", 7), ("async", 7)]
    assert re.search(r"holds +[0-9.]+ ms +Reading 4 KB", shown)
    (row,) = fleet["rows"]
    assert (row["lost"], row["out_of_step"], row["fsck_faults"]) == (0, 0, 0)
    assert min(row["operations_per_s"], row["shards_mb"], row["durable_p50_ms"]) > 0
    page = (lab.root / "here/report.html").read_text()
    assert (
        page.count('src="data:image/png') == page.count("src=") == len(list((lab.root / "here/plots").iterdir())) == 4
    )
    assert "13 ms, against over 800 ms" in page and "&lt;b&gt;$5$" in page


@needs("ray")
def test_mistakes_are_refused_before_anything_runs(lab):
    lab.refuses("experiment", "run", "mfs-prioritys", saying="did you mean mfs-priorities")
    lab.refuses("experiment", "run", "scale", "--out", "/proc/none", saying="cannot write the results")
    lab.refuses("experiment", "run", "scale", "--ray", f"127.0.0.1:{lab.port}", saying="no Ray head answers")
    (lab.root / "log").write_text("precious")
    lab.refuses("trace", "import", lab.root / "trace", lab.root / "log", saying="is not a trace")


def test_what_is_recorded_in_a_mount_replays(lab):
    lab.serve()
    ann, trace = lab.mount("ann"), lab.root / "work.trace"
    (ann.point / "in").write_bytes(bytes(3000))
    script = "mkdir d; cp in 'd/a b'; sleep 0.3; mv d e; ls e; rm in"
    with subprocess.Popen([ROAMFS, "trace", "record", ann.point, lab.root / "other"], stderr=subprocess.PIPE) as other:
        assert b"Recording" in other.stderr.readline()
        lab.refuses("trace", "record", ann.point, trace, saying="already being recorded")
        other.terminate()
    lab.run("trace", "record", ann.point, trace, "--", "sh", "-c", script, cwd=ann.point)
    steps = read_trace(trace)
    assert [(step.call, step.path, step.size_bytes, step.to) for step in steps] == [
        ("mkdir", b"d", None, b""),
        ("read", b"in", 3000, b""),
        ("write", b"d/a b", 3000, b""),
        ("rename", b"d", None, b"e"),
        ("list", b"e", None, b""),
        ("remove", b"in", 3000, b""),
    ]
    lab.run("experiment", "run", trace, "--out", lab.root / "out")
    rows = results(lab.root / "out")[0]["rows"]
    assert [(row["failed_steps"], row["misses"]) for row in rows if row["prefetch"] == "off"] == [(0, 1)] * 3


def test_a_run_in_the_background_of_a_script_can_be_stopped(tmp_path):
    script = 'trap "" INT; exec "$0" experiment run prefetch-grid --out "$1"'
    with subprocess.Popen(["sh", "-c", script, ROAMFS, tmp_path]) as run:
        try:
            wait_until(lambda: catches(run.pid, signal.SIGTERM), "its signal handlers")
            run.terminate()
            assert run.wait(60) == 1
        finally:
            run.kill()
