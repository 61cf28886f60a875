"""Prefetching in real mounts. These count fetches, not time."""

import json
import os
import random
import shutil
import subprocess

from rig.data import KIB, MIB, noise
from rig.real.lab import wait_until


def put(laptop, sizes):
    for name, size_bytes in sizes.items():
        (laptop.point / name).parent.mkdir(parents=True, exist_ok=True)
        (laptop.point / name).write_bytes(noise(size_bytes, name))
    laptop.sync()


def test_a_scripts_routine_is_known_again_after_a_remount_with_no_cache(lab):
    files = {f"a{n % 4}/b{n % 20}/f{n}": 2 * KIB for n in range(200)}
    routine = random.Random(1).sample(list(files), 30)
    lab.serve()
    put(lab.mount("ann"), files)
    bob, script = lab.mount("bob"), "; ".join(f"cat {name}; sleep 0.02" for name in routine)
    for is_cold in (False, False, True):
        if is_cold:
            lab.run("unmount", bob.point)
            bob.process.wait()
            shutil.rmtree(bob.state / "cache")
            bob.mount()
        done = subprocess.run(["sh", "-c", script], cwd=bob.point, capture_output=True, timeout=60, check=True)
        assert done.stdout == b"".join(noise(2 * KIB, name) for name in routine)
    assert bob.status()["prefetch"]["hits"] >= 20
    assert "s saved" in lab.run("status", bob.point, "--verbose").stdout


def test_a_look_at_the_start_of_every_photo_fetches_nothing_ahead(shared_lab):
    _, ann, bob = shared_lab
    put(ann, {f"photos/{number:02}.jpg": MIB for number in range(12)})
    bob.sync()
    before = bob.status()
    for path in sorted((bob.point / "photos").iterdir()):
        with path.open("rb", buffering=0) as photo:
            assert photo.read(4 * KIB) == noise(MIB, f"photos/{path.name}")[: 4 * KIB]
    after = bob.status()
    assert after["prefetch"]["used_bytes"] == before["prefetch"]["used_bytes"]
    assert after["prefetch"]["waiting_bytes"] == before["prefetch"]["waiting_bytes"]
    assert after["cache_bytes"] - before["cache_bytes"] < MIB


def test_groups_and_hints_from_the_command_line(shared_lab):
    def is_here(path):
        return json.loads(lab.run("status", bob.point / path, "--json").stdout)["available_offline"]

    lab, ann, bob = shared_lab
    put(ann, dict.fromkeys(["paper/main.tex", "paper/fig/1.pdf", "refs.bib", "hinted/a", "hinted/b/c"], 100 * KIB))
    lab.run("group", "add", "paper", ann.point / "refs.bib", ann.point / "paper")
    lab.settle(ann, bob)
    assert lab.run("group", "list", bob.point, "paper").stdout.split() == [
        "refs.bib",
        "paper/fig/1.pdf",
        "paper/main.tex",
    ]
    assert os.getxattr(bob.point / "refs.bib", "user.roamfs.group").startswith(b"paper ")
    (bob.point / "refs.bib").read_bytes()
    wait_until(lambda: is_here("paper"))

    assert not is_here("hinted")
    lab.run("prefetch", bob.point / "hinted", "--wait")
    assert is_here("hinted")

    lab.run("group", "remove", "paper", bob.point / "paper")
    assert json.loads(lab.run("group", "list", bob.point, "--json").stdout) == [{"name": "paper", "files": 1}]
    lab.refuses("group", "list", bob.point, "none", saying="there is no group")
    lab.refuses("group", "add", "a/b", bob.point / "refs.bib", saying="cannot name a group")
    lab.refuses("prefetch", bob.point / "nothing", saying="does not exist")
    lab.refuses("prefetch", bob.point, ann.point, saying="one mount at a time")
