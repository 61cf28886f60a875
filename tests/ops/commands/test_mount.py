"""The commands, as a person uses them."""

import errno
import json
import os
import re
import stat
from pathlib import Path

from rig.data import MIB, fails_with, noise
from rig.real.lab import Laptop


def test_up_then_a_second_laptop_then_down_and_up_again(lab):
    first, second = lab.root / "my files", lab.root / "second"
    words = lab.run("up", first, "--listen", lab.address).stdout
    assert f"roamfs unmount '{first}'" in words
    (first / "note").write_text("hello")
    assert "already mounted" in lab.run("up", first).stdout
    lab.run("sync", first)
    data = re.search(r"roamfs invite (\S+)", words)[1]
    lab.run("mount", "-", second, input=lab.run("invite", data).stdout)
    assert (second / "note").read_text() == "hello"
    assert re.search(r"phase +connected", lab.run("status", second / "note").stdout)
    for point in (second, first):
        assert "Everything is on the server" in lab.run("unmount", point).stderr
        assert list(point.iterdir()) == []
    assert lab.address in lab.run("up", first).stdout
    lab.run("mount", second)
    assert (second / "note").read_text() == "hello"
    assert "clean" in lab.run("fsck", data).stdout


def test_unmount_straight_after_a_write_drains_the_queue(lab):
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "f").write_bytes(noise(20 * MIB))
    lab.run("unmount", ann.point)
    assert ann.process.wait(10) == 0
    assert (lab.mount("bob").point / "f").read_bytes() == noise(20 * MIB)


def test_with_the_server_gone_sync_and_unmount_say_what_is_left_and_it_goes_next_time(lab):
    lab.serve()
    ann = lab.mount("ann")
    list(ann.point.iterdir())
    lab.kill_server()
    (ann.point / "f").write_bytes(bytes(range(100)))
    lab.refuses("sync", ann.point, saying="2 changes are safe on this laptop but not yet on the server")
    assert ann.status().items() >= {"phase": "disconnected", "pending_ops": 2, "pending_bytes": 100}.items()
    assert "Left for the next mount: 2 changes (100 B)" in lab.run("unmount", ann.point).stderr
    lab.serve()
    ann.mount().sync()
    assert (lab.mount("bob").point / "f").read_bytes() == bytes(range(100))


def test_a_signal_unmounts_and_drains(lab):
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "f").write_text("x")
    ann.process.terminate()
    assert ann.process.wait(60) == 0
    assert list(ann.point.iterdir()) == []
    assert (lab.mount("bob").point / "f").read_text() == "x"


def test_a_busy_mount_stays_and_a_dead_one_is_cleared(lab):
    lab.serve()
    ann = lab.mount("ann")
    with (ann.point / "f").open("w"):
        lab.refuses("unmount", ann.point, saying="is busy")
        assert "Still open for writing, and sent when closed or fsynced: f" in ann.lab.run("sync", ann.point).stderr
    ann.kill()
    lab.refuses("status", ann.point, saying="has died")
    assert "dead mount" in lab.run("unmount", ann.point).stderr
    assert list(ann.point.iterdir()) == []


def test_a_read_only_invite_gives_a_read_only_mount(lab):
    lab.serve()
    guest = Laptop(lab, "guest").mount(lab.invite("--read-only"))
    with fails_with(errno.EROFS):
        (guest.point / "f").touch()


def test_secrets_are_private_and_never_logged(lab):
    lab.serve()
    invite = lab.invite()
    ann = Laptop(lab, "ann").mount(invite)
    for secret in (lab.data / "server.pem", lab.data / "invite.key", ann.state / "membership.json"):
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    logs = "".join(map(Path.read_text, lab.root.glob("*.log")))
    assert invite not in logs
    assert json.loads((ann.state / "membership.json").read_text())["credential"] not in logs


def test_fsck_names_a_damaged_file_and_reading_it_is_an_error(lab):
    lab.allowed, lab.expect_clean = ["a call failed", "stored data is damaged"], False
    lab.serve()
    ann, name = lab.mount("ann"), os.fsdecode(b"\xff")
    (ann.point / name).write_bytes(noise(1000))
    ann.sync()
    ann.kill()  # or it would mend the file
    (pack,) = lab.data.rglob("*.pack")
    with pack.open("r+b") as file:
        file.seek(500)
        file.write(b"rot")
    assert f"main: {name}: its content is damaged" in lab.run("fsck", lab.data, status=1).stdout
    with fails_with(errno.EIO):
        (lab.mount("bob").point / name).read_bytes()


def test_a_damaged_journal_is_reported_when_mounting_and_in_status(lab):
    lab.serve()
    ann = lab.mount("ann")
    lab.kill_server()
    for number in range(20):
        ann.point.chmod(0o700 + number)
    ann.kill()
    (segment,) = (ann.state / "journal").glob("*.log")
    damaged = bytearray(segment.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    segment.write_bytes(damaged)
    lab.serve()
    assert "Warning: some recent changes were lost" in lab.run("mount", ann.point, "--state", ann.state).stderr
    assert "salvage" in ann.status()["problem"]
    assert "the journal is cut short" in (ann.state / "roamfs.log").read_text()
