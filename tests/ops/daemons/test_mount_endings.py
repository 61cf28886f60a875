"""A mount ends promptly, and what is said then is true."""

import errno

from rig.data import fails_with
from rig.real.lab import Laptop, after, wait_until

HANGING_RESOLVER = """
import pathlib, socket, threading
def hang(*_, **__):
    (pathlib.Path.home() / "asked").touch()
    threading.Event().wait()
socket.getaddrinfo = hang
"""
FAILING_STEP = """
import errno, pathlib
from roamfs.storage.io.disk import Disk
usual = Disk.{step}
def failing(self, *words):
    if words[-1] in ("journal", "staging") and (pathlib.Path.home() / "failing").exists():
        raise OSError(errno.EIO, "Input/output error")
    return usual(self, *words)
Disk.{step} = failing
"""


def test_a_resolver_that_never_answers_does_not_keep_the_process_from_ending(lab):
    lab.serve()
    ann = Laptop(lab, "ann").mount(lab.invite("--host", f"localhost:{lab.port}"))
    lab.run("unmount", ann.point)
    lab.program = after(HANGING_RESOLVER)
    ann.mount()
    wait_until((lab.root / "asked").exists)
    lab.run("unmount", ann.point)
    assert ann.process.wait(60) == 0


def test_unmount_fails_if_what_is_left_cannot_be_made_durable(lab):
    lab.allowed = ["cannot update the state folder", "roamfs: unmounted, but"]
    lab.serve()
    lab.program = after(FAILING_STEP.format(step="sync"))
    ann = lab.mount("ann")
    lab.kill_server()
    (lab.root / "failing").touch()
    (ann.point / "f").write_text("x")
    lab.refuses("unmount", ann.point, "--timeout", 0, saying="the journal could not be synced")
    assert ann.process.wait(60) == 1


def test_unmount_fails_if_a_last_close_could_not_be_saved(lab):
    lab.allowed = ["cannot update the state folder", "roamfs: unmounted, but", "a call failed", "what was written"]
    lab.serve()
    lab.program = after(FAILING_STEP.format(step="write"))
    ann = lab.mount("ann")
    (ann.point / "f").write_text("x")
    ann.sync()
    (lab.root / "failing").touch()
    with fails_with(errno.EIO):
        (ann.point / "f").write_text("y")
    lab.refuses("unmount", ann.point, saying="what was last written to f could not be saved")


def test_a_mount_whose_state_folder_was_moved_is_not_called_dead(lab):
    lab.allowed = ["cannot update the state folder"]
    lab.serve()
    ann = lab.mount("ann")
    ann.state.rename(lab.root / "moved")
    lab.refuses("status", ann.point, saying="has lost its state folder")
    lab.refuses("unmount", ann.point, saying="has gone, with any unsent changes")


def test_lock_names_what_it_could_not_send(lab):
    lab.serve()
    ann = lab.mount("ann")
    with (ann.point / "f").open("w"), (ann.point / "other").open("w"):
        assert lab.run("lock", ann.point / "f", "--", "true").stderr.endswith("was let go: f\n")
