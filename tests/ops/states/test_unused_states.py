"""Unsent work in a state folder that no mount uses is found and named."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import threading

import pytest

from rig.trees import create
from roamfs.ops.states import default_paths, mount_records, unused_states
from roamfs.ops.states.mount_records import MountRecord
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.io.disk import Disk
from roamfs.storage.journal.items import Entry
from roamfs.storage.journal.journal import Journal
from roamfs.storage.tree.model import Delta


def suggested(text, command):
    return shlex.split(re.search(rf"`roamfs ({command} [^`]*)`", text)[1])


def snapshot(folder):
    return {path: (path.lstat().st_mtime_ns, path.lstat().st_size) for path in (folder, *folder.rglob("*"))}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return tmp_path


def with_unsent_change(state):
    StateFolder(Disk(), state).claim().release()
    journal = Journal(Disk(), state / "journal", state / "salvage", 1 << 16)
    journal.append(Entry(1, create(b"f"), Delta(), {}))
    journal.close()
    return state


def test_work_left_behind_a_renamed_mount_point_is_named_until_it_is_sent(lab):
    old = lab.root / "old name"
    new = lab.root / "new"
    states = lab.root / ".local/state/roamfs"
    lab.serve()
    lab.run("mount", lab.invite(), old)
    lab.kill_server()
    (old / "f").write_text("unsent")
    lab.run("unmount", old, "--timeout", 0)
    old.rename(new)
    shutil.rmtree(states / "mounts")  # as an earlier release leaves it
    (state,) = states.iterdir()
    before = snapshot(state)
    lab.serve()

    refusal = lab.run("mount", new, status=1).stderr
    assert suggested(refusal, "mount") == ["mount", str(new), "--state", str(state)]
    assert list(states.iterdir()) == [state]
    named = f"{state} (last mounted on {old}), which holds 2 unsent changes (6 B)"
    lab.refuses("status", new, saying=named)
    assert named in lab.run("mount", lab.invite(), new).stderr
    assert named in lab.run("status", new).stdout
    assert named in lab.run("sync", new).stderr
    (unused,) = json.loads(lab.run("status", new, "--json").stdout)["unused_states"]
    assert unused.items() >= {"state": str(state), "point": str(old), "pending_ops": 2, "pending_bytes": 6}.items()
    assert snapshot(state) == before

    lab.run(*shlex.split(unused["command"])[1:])
    lab.run("sync", old)
    assert lab.run("sync", new).stderr == ""
    assert (new / "f").read_text() == "unsent"


def test_a_killed_mount_with_a_state_folder_elsewhere_is_named_and_used_again(lab):
    lab.serve()
    ann = lab.mount("ann")
    lab.kill_server()
    (ann.point / "f").write_text("unsent")
    ann.kill()
    lab.refuses("status", ann.point, saying=f"{ann.state} (last mounted on {ann.point}), which holds")
    assert "2 unsent changes" in lab.run("unmount", ann.point).stderr
    lab.serve()
    lab.run("mount", ann.point)
    assert (ann.point / "f").read_text() == "unsent"
    assert [path.name for path in (lab.root / ".local/state/roamfs").iterdir()] == ["mounts"]


def test_up_on_a_renamed_mount_point_names_the_earlier_server(lab):
    old = lab.root / "old"
    new = lab.root / "new"
    assert lab.run("up", old, "--listen", lab.address).stderr == ""
    (old / "f").write_text("mine")
    lab.run("unmount", old)
    old.rename(new)
    warning = lab.run("up", new, "--listen", lab.address).stderr
    assert "this is a new, empty server" in warning and f"last mounted on {old}" in warning
    lab.run(*suggested(warning, "unmount"))
    lab.run(*suggested(warning, "up"))
    assert (new / "f").read_text() == "mine"


def test_a_record_that_cannot_be_written_does_not_stop_a_mount(lab):
    (lab.root / ".local/state").mkdir(parents=True)
    (lab.root / ".local/state/roamfs").touch()
    lab.serve()
    done = lab.run("mount", lab.invite(), lab.root / "point", "--state", lab.root / "state")
    assert "could not be recorded" in done.stderr
    lab.run("unmount", lab.root / "point")


def test_a_folder_that_cannot_be_read_is_named_and_a_bridges_is_not(home):
    (with_unsent_change(default_paths.state_of_bridge(home / "folder")) / "bridge").touch()
    unreadable = with_unsent_change(default_paths.state_of_mount(home / "a"))
    (unreadable / "journal" / f"{2:012x}.log").mkdir()
    later = with_unsent_change(default_paths.state_of_mount(home / "b"))
    (later / "format").write_text("roamfs laptop state 99\n")
    called_bridge = with_unsent_change(default_paths.state_of_mount(home / "bridge"))
    found = {unused.state: unused.sentence() for unused in unused_states.needing_attention()}
    assert found.keys() == {unreadable, later, called_bridge}
    assert "is unreadable" in found[unreadable] and "upgrade roamfs" in found[later]


def test_a_folder_that_hangs_is_named(home, monkeypatch):
    with_unsent_change(default_paths.state_of_mount(home / "a"))
    released = threading.Event()
    monkeypatch.setattr(unused_states, "_READ_TIMEOUT_S", 0.01)
    monkeypatch.setattr(unused_states, "is_in_use", lambda _: released.wait(60))
    (unused,) = unused_states.needing_attention()
    released.set()
    assert "is unreadable" in unused.problem


def test_a_folder_that_has_gone_with_unsent_work_is_named_until_it_is_mounted_elsewhere(home):
    mount_records.save(MountRecord(home / "sent", home / "a", laptop=1))
    mount_records.save(MountRecord(home / "gone", home / "b", laptop=2, may_hold_unsent=True))
    (unused,) = unused_states.needing_attention()
    assert unused.state == home / "gone" and "cannot be found" in unused.problem
    (home / "moved").mkdir()
    mount_records.save(MountRecord(home / "moved", home / "b", laptop=2))
    assert unused_states.needing_attention() == []


def test_looking_where_there_is_nothing_imports_little(home):
    script = """if True:
        import sys
        from roamfs.ops import cli
        from roamfs.ops.states import unused_states
        unused_states.find_all()
        print(*sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=True)
    assert {"asyncio", "structlog"}.isdisjoint(done.stdout.split())
