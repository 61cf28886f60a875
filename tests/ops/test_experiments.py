import json
import re
import subprocess

from rig.lab import ROAMFS
from roamfs.storage.traces import read_trace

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
