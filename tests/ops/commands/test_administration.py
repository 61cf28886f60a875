"""An operator's commands, beside real mounts."""

import errno
import json
import os
import shutil

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.real.lab import Laptop, wait_until


def listed(lab, noun, key):
    return {row[key]: row for row in json.loads(lab.run(noun, "list", lab.data, "--json").stdout)}


def test_a_volume_is_made_filled_to_its_quota_and_moved_and_its_laptop_revoked(lab):
    lab.allowed = ["refused a connection", "not connected"]
    lab.serve("--shards", 2, "--listen", "127.0.0.1:0")
    assert "on shard 1" in lab.run("volume", "create", lab.data, "small", "--quota", "2M").stdout
    ann = Laptop(lab, "ann").mount(lab.invite("--volume", "small"))
    (ann.point / "a").write_bytes(noise(1536 * KIB))
    with fails_with(errno.EDQUOT):
        (ann.point / "b").write_bytes(noise(MIB))
    (ann.point / "b").unlink()
    ann.sync()
    space = os.statvfs(ann.point)
    assert (space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize) == (2 * MIB, 512 * KIB)

    lab.run("volume", "quota", lab.data, "small", "off")
    lab.run("volume", "move", lab.data, "small", 0)
    ann.sync()
    (ann.point / "b").write_bytes(noise(MIB))
    ann.sync()
    small = listed(lab, "volume", "name")["small"]
    assert (small["shard"], small["quota_bytes"], small["used_bytes"]) == (0, None, 2560 * KIB)

    lab.run("client", "revoke", lab.data, "ann")
    wait_until(lambda: "revoked" in (ann.status()["problem"] or ""))
    (ann.point / "late").write_text("still mine")
    assert listed(lab, "client", "name")["ann"]["phase"] == "revoked"
    assert "Left for the next mount" in lab.run("unmount", ann.point).stderr
    ann.process.wait()
    ann.mount(lab.invite("--volume", "small")).sync()
    bob = Laptop(lab, "bob").mount(lab.invite("--volume", "small"))
    assert (bob.point / "late").read_text() == "still mine"

    assert json.loads(lab.run("cluster", "status", lab.data, "--json").stdout)["healthy"]
    lab.run("cluster", "stop", lab.data)
    assert lab.server.wait(60) == 0


@pytest.mark.parametrize("loss", ["the server", "a volume"])
def test_after_a_recovery_laptops_bring_back_what_the_backup_lacked(lab, loss):
    lab.allowed = ["the server has gone back", "a shard is not serving", "not connected"]
    kept = lab.root / "backup"
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "big").write_bytes(noise(4 * MIB))
    (ann.point / "draft").write_text("first")
    ann.sync()
    lab.refuses("backup", lab.data, ann.point / "backup", saying="laptops could read the server's keys")
    assert "MiB copied" in lab.run("backup", lab.data, kept).stdout
    (ann.point / "more").write_text("little")
    ann.sync()
    assert "KiB copied" in lab.run("backup", lab.data, kept).stdout
    (ann.point / "draft").write_text("second")
    (ann.point / "new").write_bytes(noise(300 * KIB, 1))
    ann.sync()

    if loss == "the server":
        lab.kill_server()
        shutil.rmtree(lab.data)
        lab.run("recover", kept, lab.data)
        lab.serve()
    else:
        shutil.rmtree(lab.data / "volumes/main")
        assert "is missing" in lab.run("cluster", "status", lab.data, status=1).stderr
        lab.run("recover", kept, lab.data, "--volume", "main")
    ann.sync()
    bob = lab.mount("bob")
    assert {path.name: path.read_bytes() for path in bob.point.iterdir()} == {
        "big": noise(4 * MIB),
        "draft": b"second",
        "more": b"little",
        "new": noise(300 * KIB, 1),
    }

    pack = max(kept.glob("volumes/main/packs/*"), key=lambda path: path.stat().st_size)
    with pack.open("r+b") as file:
        file.seek(MIB)
        file.write(bytes(100))
    assert "main: big:" in lab.run("fsck", kept, status=1).stdout
    assert "main: big:" in lab.run("recover", kept, lab.root / "other", status=1).stdout
    lab.run("backup", lab.data, kept, "--verify")
    assert "clean" in lab.run("fsck", kept).stdout


def test_a_volume_with_no_backup_is_rebuilt_from_its_laptop_and_a_server_ends_when_its_folder_goes(lab):
    lab.allowed = ["the server has gone back", "a shard is not serving", "not connected", "roamfs: "]
    lab.serve("--shards", 2, "--listen", "127.0.0.1:0")
    lab.run("volume", "create", lab.data, "fresh")
    ann = Laptop(lab, "ann").mount(lab.invite("--volume", "fresh"))
    (ann.point / "d").mkdir()
    (ann.point / "d/f").write_bytes(noise(300 * KIB))
    ann.sync()
    lab.refuses("volume", "rebuild", lab.data, "fresh", saying="is being served")
    shutil.rmtree(lab.data / "shards/1")
    lab.run("volume", "rebuild", lab.data, "fresh")
    ann.sync()
    bob = Laptop(lab, "bob").mount(lab.invite("--volume", "fresh"))
    assert (bob.point / "d/f").read_bytes() == noise(300 * KIB)
    shutil.rmtree(lab.data)
    assert lab.server.wait(60) == 1


def test_a_shard_that_has_outlived_its_server_gives_its_volumes_to_the_recovered_one(lab):
    lab.allowed, kept = ["the server has gone back"], lab.root / "backup"
    lab.serve("--shards", 2, "--listen", "127.0.0.1:0")
    lab.run("volume", "create", lab.data, "far")
    lab.run("backup", lab.data, kept)
    assert (kept / "server-placement.json").read_text() == (lab.data / "placement.json").read_text()
    ann = Laptop(lab, "ann").mount(lab.invite("--volume", "far"))
    (ann.point / "newer").write_text("than the backup")
    lab.run("unmount", ann.point)
    lab.kill_server()
    (lab.data / "shards/1").rename(lab.root / "worker")
    shutil.rmtree(lab.data)
    lab.run("recover", kept, lab.data)
    lab.run("recover", lab.root / "worker", lab.data, "--volume", "far")
    assert listed(lab, "volume", "name")["far"]["used_bytes"] == len("than the backup")


def test_commands_work_with_no_server_running_and_refuse_what_makes_no_sense(lab):
    kept = lab.root / "backup"
    lab.serve()
    lab.run("cluster", "stop", lab.data)
    address = (lab.data / "address").read_text()
    lab.run("volume", "create", lab.data, "second")
    lab.run("backup", lab.data, kept)
    assert list(listed(lab, "volume", "name")) == ["main", "second"]
    assert (lab.data / "address").read_text() == address
    assert "No server" in lab.run("cluster", "stop", lab.data).stdout
    for words, saying in [
        (("cluster", "status", lab.data), "no server is running"),
        (("volume", "create", lab.data, "second"), "already"),
        (("volume", "create", lab.data, "../up"), "cannot name a volume"),
        (("volume", "move", lab.data, "second", 1), "there is no shard 1"),
        (("volume", "quota", lab.data, "third", "1G"), "there is no volume"),
        (("client", "revoke", lab.data, "nobody"), "there is no laptop"),
        (("backup", lab.data, lab.data / "inside"), "inside the other"),
        (("recover", kept, lab.data), "holds a server already"),
        (("recover", lab.data, lab.root / "new"), "not a roamfs"),
        (("serve", kept), "backup"),
    ]:
        lab.refuses(*words, saying=saying)
    assert not (lab.root / "new").exists()
