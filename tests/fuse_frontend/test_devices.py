"""A real exFAT stick, carried between real mounts."""

import contextlib
import errno
import json
import os
import signal

import pytest

from rig.data import KIB, MIB, fails_with, noise
from rig.real.exfat import ExfatStick
from rig.real.lab import wait_until

FILES = {f"work/d{n % 5}/f{n}": noise(20 * KIB, n) for n in range(50)} | {"work/big": noise(3 * MIB)}


@pytest.fixture
def stick(lab):
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("a loop device needs root")
    with contextlib.closing(ExfatStick(lab.root)) as stick:
        stick.plug()
        yield stick


def packed(lab, stick, *words):
    """Bob has joined first, and has seen nothing."""
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob", "--read-from", "devices")
    lab.run("unmount", bob.point)
    bob.process.wait()
    for name, data in FILES.items():
        (ann.point / name).parent.mkdir(parents=True, exist_ok=True)
        (ann.point / name).write_bytes(data)
    lab.run("device", "add", ann.point, stick.point, *words)
    lab.run("pin", ann.point / "work", "--device", stick.point, "--wait")
    assert "can be removed" in lab.run("device", "detach", ann.point, stick.point).stderr
    return ann, bob


def contents(laptop):
    return {str(p.relative_to(laptop.point)): p.read_bytes() for p in laptop.point.rglob("*") if p.is_file()}


def state_of(lab, laptop):
    return json.loads(lab.run("device", "list", laptop.point, "--json").stdout)[0]["state"]


def test_work_is_read_from_the_stick_with_no_server_and_what_changed_comes_back_new(lab, stick):
    ann, bob = packed(lab, stick, "--encrypt")
    (ann.point / "work/d1/f1").write_text("newer")
    ann.sync()
    lab.kill_server()
    bob.mount("--read-from", "devices")
    lab.run("device", "attach", bob.point, stick.point)
    assert contents(bob) == FILES
    with fails_with(errno.EHOSTUNREACH):
        (bob.point / "work/d1/f1").write_text("not yet")
    lab.serve()
    bob.sync()
    assert contents(bob) == FILES | {"work/d1/f1": b"newer"}
    (bob.point / "work/d2/f2").write_text("now it can")
    _, server, device = bob.status()["devices"]
    assert (server["read_bytes"] < KIB, device["read_bytes"] > 3 * MIB) == (True, True)
    assert "J (modelled)" in lab.run("status", bob.point, "--verbose").stdout
    assert "work" in lab.run("pins", bob.point, "--device", stick.point).stdout
    lab.run("device", "flush", bob.point)
    lab.refuses("device", "add", bob.point, stick.point, saying="is a device already")
    lab.refuses("device", "add", bob.point, bob.point / "work", saying="inside a roamfs mount")
    lab.refuses("device", "attach", bob.point, lab.root, saying="is not a roamfs device")
    lab.refuses("device", "add", bob.point, lab.root, "--profile", "tape", saying="there is no profile")
    lab.refuses("pin", bob.point / "work", "--device", lab.root, saying="is not attached")


def test_a_stick_that_hangs_and_is_then_pulled_out_costs_no_read_and_comes_back_by_itself(lab, stick):
    lab.allowed = ["a device has gone", "cannot write to the cache"]
    _, bob = packed(lab, stick)
    bob.mount("--read-from", "devices")
    lab.run("device", "attach", bob.point, stick.point)
    stick.driver.send_signal(signal.SIGSTOP)
    assert (bob.point / "work/big").read_bytes() == FILES["work/big"]
    assert state_of(lab, bob) == "stalled"
    stick.pull()
    assert contents(bob) == FILES
    wait_until(lambda: state_of(lab, bob) == "missing")
    assert list(stick.point.iterdir()) == []
    stick.plug()
    wait_until(lambda: state_of(lab, bob) == "ready")
    lab.run("device", "detach", bob.point, stick.point)
