"""Each mistake gets one clear line, and harms nothing."""

import io
import socket
import subprocess

import pytest

from rig.real.lab import ROAMFS, Lab, Laptop, free_port
from roamfs.ops.cli import values
from roamfs.ops.terminal import failures
from roamfs.storage.sizes import parse_size


def test_second_users_of_a_folder_or_a_port_are_refused(lab):
    lab.serve()
    ann, elsewhere = lab.mount("ann"), lab.root / "elsewhere"
    lab.refuses("serve", lab.data, "--listen", f"127.0.0.1:{free_port()}", saying="another server is using")
    lab.refuses("up", elsewhere, "--data", lab.data, saying="another server is using")
    lab.refuses("serve", lab.root / "new", "--listen", lab.address, saying="already in use")
    lab.refuses("mount", elsewhere, "--state", ann.state, saying="another mount is using")
    lab.refuses("mount", ann.point, "--state", lab.root / "new", saying="already mounted")
    assert not (lab.root / "new").exists()
    (ann.point / "f").touch()
    ann.sync()


def test_wrong_invites_are_refused_and_a_good_one_is_not_spent(lab):
    lab.allowed = ["refused a connection"]
    lab.serve()
    used, good, point = lab.invite(), lab.invite(), lab.root / "point"
    ann = Laptop(lab, "ann").mount(used)
    lab.run("unmount", ann.point)
    with Lab() as other, socket.create_server(("127.0.0.1", 0)) as closed:
        nobody = f"127.0.0.1:{closed.getsockname()[1]}"
        closed.close()
        other.serve()
        lab.refuses("mount", other.invite("--host", lab.address), point, saying="certificate")
        lab.refuses("mount", other.invite(), point, "--state", ann.state, saying="belongs to another volume")
    lab.refuses("mount", used, point, saying="already been used")
    lab.refuses("mount", good[:-5], point, saying="cut short")
    lab.refuses("mount", lab.invite("--host", nobody), point, saying="cannot reach")
    lab.refuses("mount", point, saying="has not joined")
    lab.refuses("mount", good, point, "--state", point / "state", saying="inside the mount point")
    lab.refuses("mount", good, lab.data / "format", saying="not a folder")
    lab.run("mount", good, point)
    ann.mount().sync()


def test_folders_that_are_not_ours_or_are_newer_are_left_alone(lab):
    (thesis := lab.root / "thesis").mkdir()
    (thesis / "draft").touch()
    lab.refuses("serve", thesis, "--listen", lab.address, saying="holds other files")
    lab.refuses("mount", lab.root / "point", "--state", thesis, saying="holds other files")
    for command in ("invite", "fsck"):
        lab.refuses(command, thesis, saying="not a roamfs data folder")
    for command in ("status", "sync", "unmount", "conflicts"):
        lab.refuses(command, thesis, saying="not a roamfs mount")
    assert [path.name for path in thesis.iterdir()] == ["draft"]
    (thesis / "format").write_text("roamfs server data 2\n")
    lab.refuses("serve", thesis, "--listen", lab.address, saying="format 2")
    (thesis / "format").write_text("roamfs laptop state 2\n")
    lab.refuses("mount", lab.root / "point", "--state", thesis, saying="format 2")


def test_a_missing_fuse_device_is_explained(lab):
    without_device = 'mount -t tmpfs none /dev && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", without_device, "sh", ROAMFS, "up", lab.root / "m"]
    done = subprocess.run(command, env=lab.env, capture_output=True, text=True, timeout=60, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "modprobe fuse" in done.stderr
    assert list(lab.root.iterdir()) == []


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("mount m --cache-size lots", "not a size"),
        ("mount m --cache-size 1K", "too small"),
        ("mount m --name a/b", "cannot name a laptop"),
        ("mount roamfs1:abc", "then the folder"),
        ("serve d --listen 7700", "not an address"),
        ("sync m --timeout nan", "roamfs: --timeout: 'nan' is not a time"),
        ("stauts", "roamfs: no such command 'stauts'; did you mean 'status'?"),
        ("resolve f", "roamfs: missing option '--keep'; choose from mine, theirs, both, merge"),
        ("unmount", "roamfs: missing argument 'MOUNT'; see `roamfs unmount --help`"),
    ],
)
def test_wrong_usage_exits_2(lab, words, saying):
    lab.refuses(*words.split(), saying=saying, status=2)


@pytest.mark.parametrize(
    ("error", "saying"),
    [
        (FileNotFoundError(2, "No such file", "/a"), "roamfs: No such file: /a; check the path"),
        (KeyError("a"), "roamfs: an internal error stopped it (KeyError: 'a'); run it again with"),
    ],
)
def test_errors_that_are_not_ours_get_a_next_step(capfd, error, saying):
    with pytest.raises(SystemExit, match="1"), failures.explained():
        raise error
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith(saying)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_an_invite_is_read_however_it_was_saved(monkeypatch, encoding):
    saved = "\u201croamfs1:ab-\r\nc_\u201d\r\n".encode(encoding)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(saved)))
    assert values.read_invite() == "roamfs1:ab-c_"


@pytest.mark.parametrize(
    ("text", "size"), [("512M", 1 << 29), ("10G", 10 << 30), ("1.5GiB", 3 << 29), (" 2 mb", 1 << 21)]
)
def test_sizes(text, size):
    assert parse_size(text) == size
