"""Missing packs and rotten bytes, as an operator meets them beside real mounts."""

import errno
import json
import shutil

from rig.data import KIB, MIB, fails_with, flip, noise
from rig.real.lab import wait_until
from rig.real.web import get


def stored(lab, **files):
    """Returns a laptop that holds nothing of them, and the pack."""
    lab.allowed = ["stored data is damaged", "a shard is not serving", "the server has gone back"]
    ann = lab.mount("ann")
    for name, data in files.items():
        (ann.point / name).write_bytes(data)
        ann.sync()
    lab.run("evict", ann.point)
    (pack,) = (lab.data / "volumes/main/packs").iterdir()
    return ann, pack


def test_a_server_whose_packs_are_not_there_yet_refuses_to_serve_and_harms_nothing(lab):
    lab.serve()
    ann, pack = stored(lab, big=noise(3 * MIB))
    lab.kill_server()
    pack.rename(lab.root / "late")
    assert f"lacks {pack.name}" in lab.run("serve", lab.data, "--listen", lab.address, status=1).stderr
    checked = lab.run("fsck", lab.data, status=1)
    assert f"{pack} is missing" in checked.stdout
    assert "--repair" in checked.stderr
    (lab.root / "late").rename(pack)
    lab.serve()
    (ann.point / "small").write_text("small")
    ann.sync()
    assert (ann.point / "big").read_bytes() == noise(3 * MIB)


def test_damage_that_fsck_finds_is_shown_everywhere_and_mended_by_a_save(lab):
    lab.serve("--shards", 2, "--listen", "127.0.0.1:0")
    lab.port = int((lab.data / "address").read_text().rpartition(":")[2])
    ann, pack = stored(lab, thesis=noise(3 * MIB), other=b"other")
    flip(pack, MIB)
    assert "main: thesis: its content is damaged" in lab.run("fsck", lab.data, status=1).stdout

    shown = lab.run("cluster", "status", lab.data, status=1)
    assert "thesis" in shown.stdout
    assert "main: 1 file is damaged" in shown.stderr
    stats = json.loads(lab.run("cluster", "status", lab.data, "--json", status=1).stdout)
    assert not stats["healthy"]
    assert (stats["volumes"][0]["damaged_chunks"], stats["volumes"][0]["damaged_paths"]) == (1, ["thesis"])
    secret = "Bearer " + (lab.data / "operator.secret").read_text().strip()
    assert "<td>thesis</td>" in get(lab, "/", secret)[1]
    metrics = get(lab, "/metrics", secret)[1]
    assert 'roamfs_volume_damaged_chunks{volume="main"} 1.0' in metrics
    assert 'roamfs_volume_damaged_file{path="thesis",volume="main"} 1.0' in metrics
    assert ["thesis"] in [event.get("paths") for event in lab.log("server")]

    lab.refuses("volume", "move", lab.data, "main", 1, saying="main stays on shard 0")
    assert "incomplete" in lab.run("backup", lab.data, lab.root / "backup", status=1).stdout

    (ann.point / "copy").write_bytes(noise(3 * MIB))
    ann.sync()
    lab.run("evict", ann.point)
    assert (ann.point / "thesis").read_bytes() == noise(3 * MIB)
    lab.run("cluster", "status", lab.data)
    lab.run("backup", lab.data, lab.root / "backup")
    lab.run("fsck", lab.root / "backup")


def test_a_pack_that_is_lost_for_good_is_given_up_and_mended_from_a_laptop_and_a_backup(lab):
    lab.serve()
    ann, pack = stored(lab, held=noise(300 * KIB), unheld=noise(300 * KIB, 1))
    lab.run("backup", lab.data, lab.root / "backup")
    (ann.point / "held").read_bytes()
    pack.unlink()
    lab.run("fsck", lab.data, "--repair", status=1)
    wait_until(lambda: ann.status()["phase"] == "connected")
    wait_until(lambda: "1 file is damaged" in lab.run("cluster", "status", lab.data, status=1).stderr)
    lab.allowed.append("a call failed")
    with fails_with(errno.EIO):
        (ann.point / "unheld").read_bytes()
    assert "on the server from this backup" in lab.run("backup", lab.data, lab.root / "backup", status=1).stdout
    assert (ann.point / "unheld").read_bytes() == noise(300 * KIB, 1)
    lab.run("backup", lab.data, lab.root / "backup")
    lab.run("fsck", lab.root / "backup")


def test_an_incomplete_backup_replaces_nothing_and_an_emptied_volume_replaces_no_backup(lab):
    kept = lab.root / "backup"
    lab.serve()
    ann, _ = stored(lab, f=noise(300 * KIB))
    lab.run("unmount", ann.point)
    lab.run("backup", lab.data, kept)
    (pack,) = (kept / "volumes/main/packs").iterdir()
    pack.rename(lab.root / "away")
    assert "lacks packs" in lab.run("recover", kept, lab.root / "new", status=1).stderr
    assert "cut short" in lab.run("serve", lab.root / "new", status=1).stderr
    assert "it is recovered" in lab.run("recover", kept, lab.root / "new", "--allow-damage", status=1).stderr
    (lab.root / "away").rename(pack)
    flip(pack, 1000)
    assert "nothing was replaced" in lab.run("recover", kept, lab.data, "--volume", "main", status=1).stderr
    flip(pack, 1000)

    shutil.rmtree(lab.data / "volumes/main")
    lab.run("volume", "rebuild", lab.data, "main")
    assert "the earlier copy is kept" in lab.run("backup", lab.data, kept).stderr
    (earlier,) = kept.glob("volumes/main.replaced-*")
    assert (earlier / "packs" / pack.name).stat().st_size > 300 * KIB


def test_versions_lost_in_a_recovery_reach_the_user(lab):
    lab.serve()
    lab.run("backup", lab.data, lab.root / "backup")
    ann, _ = stored(lab, results=noise(300 * KIB))
    lab.allowed.append("some files had newer versions")
    lab.run("recover", lab.root / "backup", lab.data, "--volume", "main")
    assert "1 file has lost its latest version" in lab.run("sync", ann.point, "--timeout", 60).stderr
    assert "1 file has lost its latest version" in lab.run("status", ann.point).stdout
    assert lab.run("conflicts", ann.point).stdout.startswith("results: lost: its version of ")
    lab.run("resolve", ann.point / "results", "--keep", "both")
    assert (ann.conflicts(), ann.status()["problem"]) == ([], None)
