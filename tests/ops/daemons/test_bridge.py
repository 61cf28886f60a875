import contextlib
import json
import os
import random
import subprocess
import time

import pytest

from rig.bridges import put, tree_of
from rig.data import noise
from rig.real.exfat import ExfatStick
from rig.real.lab import ROAMFS, Lab, wait_until
from rig.real.nfs import Export

QUICKLY = "--settle", "0.05"


def holds(path, content):
    try:
        return path.read_bytes() == content
    except OSError:
        return False


def test_a_laptop_and_an_nfs_client_share_an_export_and_both_sides_of_a_collision_are_kept():
    with Lab(with_cables=True) as lab:
        put(folder := lab.root / "export", {"old.txt": b"from before"})
        lab.serve("--folder", folder)
        ann = lab.mount("ann")
        with Export(lab, folder) as nfs:
            nfs.write("data.bin", noise(300_000))
            (ann.point / "notes.txt").write_bytes(b"from ann")
            wait_until(lambda: holds(ann.point / "data.bin", noise(300_000)) and nfs.read("notes.txt") == b"from ann")
            assert (ann.point / "old.txt").read_bytes() == b"from before"
            ann.cut()
            for name in ("plan.txt", "old.txt"):
                (ann.point / name).write_bytes(b"on the train")
            (folder / "old.txt").unlink()
            for name in ("plan.txt", "old.txt"):
                nfs.write(name, b"at the desk")
            lab.run("bridge", folder, "--once")
            ann.mend()
            ann.sync()
            lab.run("bridge", folder, "--once")
            conflicts = sorted(ann.conflicts(), key=lambda conflict: conflict["path"])
            assert [(one["path"], one["kind"]) for one in conflicts] == [("old.txt", "write"), ("plan.txt", "create")]
            assert [(nfs.read(one["path"]), nfs.read(one["copy"])) for one in conflicts] == [
                (b"at the desk", b"on the train")
            ] * 2
        assert tree_of(folder) == tree_of(ann.point)
        lab.kill_server()
        wait_until(lambda: "no bridge is running" in lab.run("bridge", folder, "--status", status=None).stderr)


def test_killing_it_in_the_middle_of_passes_loses_and_doubles_nothing(lab):
    def change(root, own, version):
        """Each side has names of its own, so any conflict is the bridge's making."""
        for _ in range(25):
            path, kind = f"d{rng.randrange(3)}/{own}{rng.randrange(40)}", rng.random()
            if path in expected and kind < 0.2:
                (root / path).unlink()
                del expected[path]
            elif path in expected and kind < 0.4:
                (root / path).rename(root / (moved := f"{path}-{version}"))
                expected[moved] = expected.pop(path)
            else:
                expected[path] = noise(rng.choice([10, 5000, 200_000]), f"{path} {version}")
                put(root, {path: expected[path]})

    lab.serve()
    rng, expected, ann, folder = (
        random.Random(os.environ.get("ROAMFS_SEEDS", "1")),
        {},
        lab.mount("ann"),
        lab.root / "folder",
    )
    lab.run("bridge", lab.invite(), folder, "--once", "--state", state := lab.root / "state")
    words = "bridge", folder, "--state", state, "--once", "--confirm", "--settle", "0"
    for version in range(6):
        change(folder, "f", version)
        change(ann.point, "v", version)
        ann.sync()
        size_bytes = (state / "bridge").stat().st_size + rng.randrange(1, 9000)
        with subprocess.Popen([ROAMFS, *words], env=lab.env, stdout=subprocess.DEVNULL) as bridge:
            while bridge.poll() is None and (state / "bridge").stat().st_size < size_bytes:
                time.sleep(0.001)
            bridge.kill()
    lab.run(*words)
    ann.sync()
    assert tree_of(folder) == tree_of(ann.point) == expected | dict.fromkeys(("d0", "d1", "d2"))
    assert (ann.conflicts(), len(list(folder.rglob(".roamfs-*")))) == ([], 1)


def test_a_running_bridge_is_asked_and_answered_from_another_terminal(lab):
    lab.allowed += ["paused"]
    lab.serve()
    put(folder := lab.root / "folder", {f"d/{number}": b"x" for number in range(12)})
    lab.refuses("bridge", folder, saying="has not joined a volume")
    lab.refuses("bridge", folder, "--state", folder / "state", saying="one inside the other")
    bridge = lab.start("bridge", "bridge", lab.invite(), folder, *QUICKLY, ready="bridging")
    assert json.loads(lab.run("bridge", folder, "--once", "--json").stdout)["done"]["volume"] == {"written": 12}
    lab.refuses("bridge", folder, saying="already running")
    (folder / "d").rename(lab.root / "d")
    assert "12 of 12 files have gone from the folder" in lab.run("bridge", folder, "--once", status=1).stderr
    assert "12 deleted" in lab.run("bridge", folder, "--confirm").stdout
    bridge.terminate()
    assert bridge.wait() == 0


@pytest.mark.skipif(os.geteuid() and not os.environ.get("CI"), reason="loop devices need root")
def test_on_exfat_names_that_it_cannot_hold_are_reported_and_remounting_deletes_and_moves_nothing(lab):
    lab.serve()
    ann = lab.mount("ann")
    put(ann.point, {"Readme": b"1", "readme": b"2", "what?": b"3", "d/plain": b"4"})
    put(ann.point, {f"{folder}/{name}": f"{folder}{name}".encode() for folder in "uvwxyz" for name in "ab"})
    for path in ann.point.rglob("*"):  # alike but for their inodes, which exFAT numbers afresh at each mount
        os.utime(path, (1e9, 1e9))
    (ann.point / "link").symlink_to("d")
    ann.sync()
    before = tree_of(ann.point)
    with contextlib.closing(ExfatStick(lab.root)) as stick:
        stick.plug()
        words = stick.point, "--once", "--json", *QUICKLY
        skipped = [
            one["path"] for one in json.loads(lab.run("bridge", lab.invite(), *words, status=1).stdout)["skipped"]
        ]
        assert sorted(map(str.lower, skipped)) == ["link", "readme", "what?"]
        assert (stick.point / "d/plain").read_bytes() == b"4"
        subprocess.run(["umount", stick.point], check=True)
        stick.driver.wait()
        assert "unmounted" in lab.run("bridge", *words, status=1).stderr
        stick.plug()
        assert json.loads(lab.run("bridge", *words, status=1).stdout)["done"] == {"volume": {}, "folder": {}}
    ann.sync()
    assert tree_of(ann.point) == before
