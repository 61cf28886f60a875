"""The commands, as a person uses them."""

import errno
import json
import os
import re
import signal
import stat
import subprocess
from pathlib import Path

from rig.data import MIB, fails_with, noise
from rig.real.lab import Laptop
from roamfs.ops.commands.mount_users import programs_using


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
    assert re.search(r"Server +Connected", lab.run("status", second / "note").stdout)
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
    shown = lab.run("status", ann.point).stdout
    assert "only on this laptop" in shown and "2 changes (100 B) to send" in shown and "Not connected" in shown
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
    ann = lab.mount("ann", "--live", "off")  # else the file is sent once it has been open for a while
    with (ann.point / "f").open("w"):
        lab.refuses("unmount", ann.point, saying=f"(pid {os.getpid()})")
        assert "Still open for writing, with changes that are not sent yet: f" in lab.run("sync", ann.point).stderr
    ann.kill()
    lab.refuses("status", ann.point, saying="has died")
    assert "dead mount" in lab.run("unmount", ann.point).stderr
    assert list(ann.point.iterdir()) == []


def test_the_programs_that_use_a_mount_are_found_even_while_it_is_stuck(lab):
    lab.serve()
    ann = lab.mount("ann")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=ann.point) as inside:
        lab.refuses("unmount", ann.point, saying=f"is busy: it is in use by cat (pid {inside.pid});")
        ann.process.send_signal(signal.SIGSTOP)
        try:
            assert programs_using(ann.point, mount_pid=ann.process.pid) == [("cat", inside.pid)]
        finally:
            ann.process.send_signal(signal.SIGCONT)


def test_status_is_plain_unless_asked_and_commands_find_the_mount_that_they_are_run_in(lab):
    lab.serve()
    ann = lab.mount("ann")
    folder = ann.point / "folder"
    folder.mkdir()
    lab.run("sync", cwd=folder)
    plain = lab.run("status", cwd=folder).stdout
    assert plain.splitlines() == [
        "Your work  All of it is on the server.",
        f"Server     Connected to {lab.address} (volume main, as ann).",
        "Needs you  Nothing.",
    ]
    verbose = lab.run("status", "--verbose", cwd=folder).stdout
    assert verbose.startswith(plain) and "priorities mfs" in verbose
    for words in (["conflicts"], ["pins"], ["device", "list"], ["group", "list"]):
        assert lab.run(*words, "--json", cwd=folder).stdout == "[]\n"
    outside = lab.run("status", cwd=lab.root, status=2).stderr
    assert "not in a roamfs mount" in outside and str(ann.point) in outside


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
