"""Whatever a file is called, its name stays text: on a terminal, in a pipe, in JSON and in the logs."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys

import pytest

from rig.real.lab import ROAMFS

NAME = os.fsdecode("a\n\r\x1b]0;x\x07\x7f\x9b\u202e[bold]e\u0301".encode() + b"\xff")
SPELT = r"a\n\r\x1b]0;x\x07\x7f\u009b\u202e[bold]" + "e\u0301" + r"\xff"
PIPED = SPELT.replace(r"\xff", "\udcff")
RAW = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
RICH = re.compile(r"\x1b\[[0-9;?]*[mhlAK]|\r")  # what a line of progress is drawn with


def on_terminal(lab, *words):
    ours, theirs = pty.openpty()
    seen, env = b"", lab.env | {"TERM": "xterm", "COLUMNS": "300"}
    with subprocess.Popen([ROAMFS, *map(str, words)], env=env, stdin=theirs, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):  # the end, on a terminal
            while more := os.read(ours, 1 << 16):
                seen += more
    os.close(ours)
    return RICH.sub("", seen.decode())


@pytest.fixture(scope="module")
def file(shared_lab):
    """In conflict, pinned and in a group."""
    lab, ann, bob = shared_lab
    (ann.point / NAME).write_text("base")
    lab.settle(ann, bob)
    with (bob.point / NAME).open("a") as late:
        (ann.point / NAME).write_text("ann's")
        ann.sync()
        late.write(" and bob's")
    assert "1 conflict;" in bob.lab.run("sync", bob.point).stderr
    lab.run("pin", bob.point / NAME)
    lab.run("group", "add", "odd", bob.point / NAME)
    return bob.point / NAME


def test_on_a_terminal_it_is_spelt_out(shared_lab, file):
    lab, point = shared_lab[0], file.parent
    (stick := lab.root / NAME).mkdir()
    with (point / f"{NAME}.open").open("w") as held:
        os.pwrite(held.fileno(), b"unsent", 1)  # not at the end, or it would be shared as a log
        for words in (
            ("status", file),
            ("history", file),
            ("pins", point),
            ("group", "list", point, "odd"),
            ("sync", point),
            ("device", "add", point, stick),
            ("device", "list", point),
            ("evict", file),  # refused by the mount
            ("status", point, NAME),  # refused by click
        ):
            seen = on_terminal(lab, *words)
            assert SPELT in seen and not RAW.search(seen), words
            assert seen.count("]0;x") == seen.count(SPELT), words


def test_a_pipe_gets_one_line_and_json_gets_every_byte(shared_lab, file):
    lab = shared_lab[0]
    assert lab.run("group", "list", file.parent, "odd").stdout == PIPED + "\n"
    for command in ("history", "pins"):
        text = lab.run(command, file, "--json").stdout
        assert text.isascii() and not RAW.search(text)
        assert {one["path"] for one in json.loads(text)} == {NAME}


def test_a_conflict_is_reported_with_its_name_byte_for_byte_until_cleared(shared_lab, file):
    lab, _, bob = shared_lab
    (conflict,) = bob.conflicts()
    assert conflict["path"] == NAME
    assert re.fullmatch(re.escape(NAME) + r"\.conflict-bob-\d{8}-\d{6}", conflict["copy"])
    assert [(bob.point / path).read_text() for path in (NAME, conflict["copy"])] == ["ann's", "base and bob's"]
    assert SPELT + ": write" in on_terminal(lab, "conflicts", bob.point)
    assert lab.run("conflicts", bob.point, "--clear").stdout.startswith(f"{PIPED}: write")
    assert bob.status()["conflicts"] == 0


def test_a_name_that_is_not_utf8_is_refused_by_the_server_in_a_sentence(shared_lab):
    lab = shared_lab[0]
    lab.refuses("volume", "create", lab.data, NAME, saying="cannot name a volume")


def test_a_log_event_is_one_line_in_both_formats():
    program = f"""
import logging, os, pathlib, structlog
from roamfs.ops.terminal.logs import LogSettings
name = {NAME!a}
for kind in ("readable", "json"):
    LogSettings(kind).apply()
    try:
        raise ValueError(name)
    except ValueError:
        structlog.get_logger().exception(name, text=name, raw=os.fsencode(name), path=pathlib.Path(name))
    logging.getLogger("library").warning("%s", name)
"""
    logged = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, timeout=60, check=True
    ).stderr.decode()
    ours, foreign, ours_json, foreign_json = logged.splitlines()
    assert not RAW.search(logged)
    assert (ours.count(SPELT), foreign.count(SPELT)) == (5, 1)
    assert {json.loads(ours_json)[key] for key in ("event", "text", "raw", "path")} == {NAME}
    assert json.loads(foreign_json)["event"] == NAME
