"""Tab, and the help that goes with it."""

import os
import re
import socket
import subprocess
from pathlib import Path

import click
import pytest

from rig.real.lab import ROAMFS
from roamfs.fuse_frontend import mount_table
from roamfs.ops.cli import completion, roamfs
from roamfs.ops.cli.shells import SHELLS
from roamfs.ops.control.mount_client import socket_path


def offered(line, shell="bash"):
    *before, typed = line.split(" ")
    found = SHELLS[shell](roamfs, {}, "roamfs", "_").get_completions(before, typed)
    return [item.value if item.type == "plain" else f"<{item.type}>" for item in found]


def leaves(group=roamfs, prefix=""):
    for name, command in group.commands.items():
        yield from leaves(command, f"{name} ") if isinstance(command, click.Group) else [(prefix + name, command)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("un", ["unmount", "unpin", "unshare"]),
        ("device d", ["detach"]),
        ("mount --write", ["--writeback"]),
        ("mount --priorities m", ["mfs", "mafs"]),
        ("mount roamfs1:abc /", ["<dir>"]),
        ("up --config /", ["<file>"]),
        ("device add / / --profile f", ["flash"]),
        ("resolve / --keep m", ["mine", "merge"]),
        ("pin / /", ["<file>"]),
        ("sync / --timeout ", []),
        ("status --verb", ["--verbose"]),
        ("status ", ["<file>"]),
        ("experiment run mfs-pr", ["mfs-priorities", "mfs-prefetch"]),
        ("experiment run ./", ["<file>"]),
    ],
)
def test_what_is_offered(line, expected):
    assert offered(line) == expected


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_a_flag_is_kept_where_the_whole_word_is_replaced(shell):
    assert offered("resolve / --keep=th", shell) == ["--keep=theirs"]


def test_the_shell_is_kept_away_from_a_mount_that_does_not_answer(tmp_path, monkeypatch):
    for name in ("lab", "late", "other"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(mount_table, "mounts", lambda: [mount_table.Mounted(tmp_path / "lab", tmp_path)])
    monkeypatch.setattr(completion, "_TIMEOUT_S", 0.01)
    with socket.socket(socket.AF_UNIX) as silent, socket_path(tmp_path) as path:
        silent.bind(path)
        silent.listen()
        assert offered(f"pin {tmp_path}/lab/") == []
        assert offered(f"unmount {tmp_path}/la") == [f"{tmp_path}/lab", f"{tmp_path}/late"]
        assert offered(f"pin {tmp_path}/other/") == ["<file>"]


def test_the_script_works_in_bash_which_splits_addresses_and_flags():
    script = """
        eval "$(roamfs completion bash)"
        COMP_WORDS=(roamfs serve --listen 127.0.0.1 : 7700 --log-format = j) COMP_CWORD=8
        _roamfs_completion roamfs
        echo "${COMPREPLY[@]}"
    """
    env = os.environ | {"PATH": f"{Path(ROAMFS).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True, timeout=60, check=True)
    assert (done.stdout, done.stderr) == ("json\n", "")


def test_every_command_and_flag_has_help_and_is_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/commands.md").read_text()
    shared = manual[manual.index("## Flags of") : manual.index("## Config file")]
    for name, command in leaves():
        *group, last = name.split()
        start = group[0] + r" (?:\w+\\\|)*" if group else ""
        rows = re.findall(rf"^\|.*`{start}{last}\b.*", manual, re.MULTILINE)
        assert rows and command.help, name
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                is_shared = name in ("mount", "up") or option.name.startswith("log_")
                assert option.help, (name, option.name)
                assert option.opts[-1] in "".join(rows) + shared * is_shared, (name, option.name)
