"""Real mounts whose state folder is copied, put back, or left by a kill."""

import shutil
import stat

from rig.data import KIB, noise
from rig.real.lab import Laptop, wait_until


def copy_state(source, target):
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("control"))


def test_a_copy_that_is_put_back_repeats_nothing_and_one_that_is_used_too_becomes_a_new_laptop(lab):
    lab.allowed = ["this state folder is a copy"]
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "keys").write_text("secret")
    (ann.point / "one").write_text("1")
    ann.sync()
    lab.kill_server()
    (ann.point / "keys").chmod(0o666)
    (ann.point / "one").rename(ann.point / "two")
    (ann.point / "scratch").write_text("\n")
    lab.run("unmount", ann.point, "--timeout", 0)
    twin = Laptop(lab, "twin")
    copy_state(ann.state, twin.state)
    twin.mount()
    (twin.point / "unsent").write_text("only in the copy")
    lab.run("unmount", twin.point, "--timeout", 0)

    lab.serve()
    ann.mount().sync()
    (ann.point / "keys").chmod(0o600)
    (ann.point / "two").rename(ann.point / "one")
    (ann.point / "scratch").unlink()
    ann.sync()
    twin.mount()
    lab.settle(twin, ann)
    for laptop in (ann, twin):
        assert sorted(path.name for path in laptop.point.iterdir()) == ["keys", "one", "unsent"]
        assert stat.S_IMODE((laptop.point / "keys").stat().st_mode) == 0o600
        assert laptop.conflicts() == []
    assert "goes on as a new laptop, twin" in lab.run("status", twin.point).stdout
    assert "disconnected" not in [event["event"] for event in lab.log("twin")]
    assert "twin (" in lab.run("client", "revoke", lab.data, "ann").stderr
    lab.allowed += ["refused a connection", "not connected"]
    twin.sync()


def test_a_pin_says_what_is_available_offline_and_that_outlasts_a_kill(lab):
    lab.serve()
    ann = lab.mount("ann")
    for folder in ("pinned/deep", "unseen"):
        (ann.point / folder).mkdir(parents=True)
        (ann.point / folder / "f").write_bytes(noise(300 * KIB, folder))
    ann.sync()
    bob = lab.mount("bob", "--prefetch", "off")
    lab.run("pin", bob.point / "pinned", "--wait")
    bob.kill()
    lab.kill_server()
    bob.mount()
    assert (bob.point / "pinned/deep/f").read_bytes() == noise(300 * KIB, "pinned/deep")
    assert "nothing is available offline yet" in lab.run("pin", bob.point / "unseen").stderr
    assert "nothing is available offline yet" in lab.run("pins", bob.point).stdout
    lab.serve()
    wait_until(lambda: lab.run("pins", bob.point).stdout.count("all on this laptop") == 2)


def test_restoring_a_version_of_a_folder_restores_its_files(pair, shared_lab):
    lab = shared_lab[0]
    here, _, settle = pair
    (here / "d").mkdir()
    (here / "d/f").write_text("good")
    settle()
    shutil.rmtree(here / "d")
    lab.run("restore", here / "d")
    settle()
    (here / "d/f").write_text("spoilt")
    assert "Restored" in lab.run("restore", here / "d", "--version", 1).stderr
    assert (here / "d/f").read_text() == "good"
    assert "already holds" in lab.run("restore", here / "d", "--version", 1).stderr
