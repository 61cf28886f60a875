"""What a restore must leave alone."""

import stat

from roamfs.actors.client.history.restore_plan import leave_out, plan
from roamfs.storage.tree.model import Node


def objects(*paths):
    found = {}
    for number, path in enumerate(paths, 2):
        mode = stat.S_IFDIR if path.endswith("/") else stat.S_IFREG
        found[tuple(path.encode().rstrip(b"/").split(b"/"))] = Node(number, mode, 0, 0, 0, 0, 0, ((1, b"x"),))
    return found


def test_a_spared_path_keeps_all_under_it_and_the_directories_above_it():
    then = objects("top/", "top/mine", "top/gone")
    now = objects("top/", "top/mine/", "top/mine/f", "top/new/", "top/new/mine", "top/new/other")
    leave_out({(b"top", b"mine"), (b"top", b"new", b"mine")}, then, now)
    steps = [(step.action, b"/".join(step.names)) for step in plan(then, now, {}).steps]
    assert steps == [("deleted", b"top/new/other"), ("created", b"top/gone")]
