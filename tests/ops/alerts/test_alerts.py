"""The desktop and the hook are stand-in programs here. Names must reach them as data, and a burst must stay small."""

import asyncio
import json
import os
import sys
from pathlib import Path

import pytest

from rig.real.lab import wait_until
from roamfs.actors.client import Notice
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.ops.alerts import desktop, hook
from roamfs.ops.alerts.throttle import Throttle
from roamfs.storage.errors import Invalid

ODD = "-x $(touch made) `id`; <b>&'\"\\n\n caf\udce9"
RECORDER = """\
import json, os, sys
with open(sys.argv[0] + ".calls", "a") as calls:
    print(json.dumps([sys.argv[1:], dict(os.environ), sys.stdin.read()]), file=calls)
"""


def notice(path):
    return Notice(kind="write", message=f"{path}: both", laptop="bob", first_laptop="ann", path=os.fsencode(path))


def stand_in(program):
    """Returns a function that gives the arguments, environment and input of each call so far."""
    program.write_text(f"#!{sys.executable} -IS\n{RECORDER}")
    program.chmod(0o755)
    calls = Path(f"{program}.calls")
    calls.touch()
    return lambda: [json.loads(line) for line in calls.read_text().split("\n")[:-1]]


@pytest.fixture
def no_desktop(tmp_path, monkeypatch):
    for name in ("DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "WAYLAND_DISPLAY", "XDG_RUNTIME_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.mark.looptime
async def test_a_few_notices_go_singly_and_a_flood_goes_in_few_deliveries():
    async def deliver(notices):
        deliveries.append(notices)

    deliveries = []
    throttle = Throttle(deliver, burst=3, interval_s=30)
    running = asyncio.create_task(throttle.run())
    throttle.add([0, 1])
    for number in range(2, 1000):
        await asyncio.sleep(0.1)
        throttle.add([number])
    await throttle.flush(1)
    await cancel_all([running])
    assert deliveries[:3] == [[0], [1], [2]]
    assert len(deliveries) == 3 + 3 + 1
    assert [number for delivery in deliveries for number in delivery] == list(range(1000))


@pytest.mark.usefixtures("no_desktop")
async def test_a_notification_needs_a_desktop_and_shows_names_as_text(tmp_path, monkeypatch):
    by_gdbus = stand_in(tmp_path / "gdbus")
    await desktop.notify(tmp_path, [notice(ODD)])
    assert by_gdbus() == []
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", f"unix:path={tmp_path}/none")
    await desktop.notify(tmp_path, [notice(ODD)])
    shown = "-x $(touch made) `id`; &lt;b&gt;&amp;'\"\\n\\n caf\\xe9: both"
    assert json.loads(by_gdbus()[0][0][-4]) == f"{shown}\nSee: roamfs conflicts {tmp_path}"
    by_notify_send = stand_in(tmp_path / "notify-send")
    await desktop.notify(tmp_path, 700 * [notice(ODD)])
    ((words, _, _),) = by_notify_send()
    assert words[-3:-1] == ["--", "roamfs: 700 things need your attention"]
    assert words[-1].split("\n")[2:4] == [shown.replace("\\", "\\\\"), "and 697 more"]


async def test_a_hook_that_fails_or_hangs_is_logged_and_stopped(tmp_path, monkeypatch, logged):
    logged.allow("the --on-conflict command failed")
    await hook.run(["sh", "-c", "exit 3"], tmp_path, 5000 * [notice("f")])
    await hook.run([str(tmp_path / "gone")], tmp_path, [notice("f")])
    monkeypatch.setattr(hook, "_TIMEOUT_S", 0.05)
    await hook.run(["sleep", "600"], tmp_path, [notice("f")])
    await asyncio.sleep(0.05)  # for the loop to reap it
    failed, missing, hung = (event["cause"] for event in logged.seen)
    assert (failed, hung) == ("sh exited with status 3", "sleep was stopped after 0.05 s")
    assert "No such file" in missing


def test_a_hook_that_could_never_run_is_refused(tmp_path):
    stand_in(tmp_path / "hook")
    with pytest.raises(Invalid, match="is inside the mount point"):
        hook.located([str(tmp_path / "hook")], tmp_path)
    with pytest.raises(Invalid, match="is not a program"):
        hook.located([str(tmp_path / "hook.calls")], tmp_path / "mount")


def test_a_conflict_on_a_mount_is_logged_shown_and_passed_to_the_hook_once(lab):
    def logged_texts(name):
        return [event["text"] for event in lab.log(name) if event["event"] == "needs attention"]

    hook_calls, notifications = stand_in(lab.root / "hook"), stand_in(lab.root / "notify-send")
    lab.serve()
    ann = lab.mount("ann")
    lab.env |= {"PATH": f"{lab.root}:{lab.env['PATH']}", "DBUS_SESSION_BUS_ADDRESS": f"unix:path={lab.root}/none"}
    flags = "--on-conflict", "hook 'two words'"
    bob = lab.mount("bob", *flags)

    def conflict_on(name):
        (bob.point / name).write_text("old")
        lab.settle(bob, ann)
        with (bob.point / name).open("r+b", buffering=0) as late:
            late.write(b"bob")
            (ann.point / name).write_text("ann")
            ann.sync()
        lab.settle(bob, ann)

    conflict_on(ODD)
    wait_until(lambda: hook_calls() and notifications() and logged_texts("ann"), "the notices")
    (conflict,) = bob.conflicts()
    ((words, env, lines),) = hook_calls()
    assert words == ["two words"]
    passed = [env[f"ROAMFS_{name}"] for name in ("MOUNT", "PATH", "COPY", "FIRST_LAPTOP", "LAPTOP", "COUNT")]
    assert passed == [str(bob.point), ODD, conflict["copy"], "ann", "bob", "1"]
    assert json.loads(lines)["path"] == ODD
    assert "bob and ann" in notifications()[0][0][-1]
    assert logged_texts("bob") == logged_texts("ann")

    wait_until((bob.state / "told.json").exists)
    bob.kill()
    bob.mount("--no-notify", *flags)
    conflict_on("second")
    wait_until(lambda: len(hook_calls()) > 1, "the second notice")
    assert [env["ROAMFS_PATH"] for _, env, _ in hook_calls()] == [ODD, "second"]
    assert (len(logged_texts("bob")), len(notifications())) == (2, 1)
    lab.run("resolve", bob.point, "--keep", "mine")
    assert {path.name: path.read_text() for path in bob.point.iterdir()} == {ODD: "bob", "second": "bob"}
