"""Calls that the model test does not make, or whose results it cannot compare."""

import errno
import os
import socket
import stat
import subprocess
import unicodedata

from rig.data import MIB, fails_with, noise


def test_names_come_back_byte_for_byte(pair):
    ann, bob, settle = pair
    twins = [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")]
    names = [*twins, "readme", "README", os.fsdecode(b"\xff\xfe"), "line\nbreak", " ", "x" * 255]
    for name in names:
        (ann / name).write_bytes(os.fsencode(name))
    settle()
    assert {path.name: path.read_bytes() for path in bob.iterdir()} == {name: os.fsencode(name) for name in names}
    with fails_with(errno.ENAMETOOLONG):
        (ann / ("x" * 256)).touch()


def test_a_huge_sparse_file_costs_only_what_was_written(pair):
    ann, bob, settle = pair
    with (ann / "sparse").open("wb") as file:
        file.seek(1 << 40)
        file.write(b"end")
    settle()
    assert (bob / "sparse").stat().st_size == (1 << 40) + 3
    assert (bob / "sparse").stat().st_blocks == 1
    with (bob / "sparse").open("rb") as file:
        assert os.pread(file.fileno(), 10, (1 << 40) - 2) == b"\0\0end"
    with fails_with(errno.EFBIG):
        os.truncate(ann / "sparse", 1 << 60)


def test_a_file_stays_usable_after_unlink_and_leaves_no_trace(pair):
    ann, bob, settle = pair
    data = noise(9 * MIB)
    with (ann / "gone").open("w+b", buffering=0) as file:
        (ann / "gone").unlink()
        file.write(data)
        os.fsync(file.fileno())
        os.fchmod(file.fileno(), 0o600)
        settle()
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), len(data), 0) == data
        assert (os.fstat(file.fileno()).st_nlink, os.fstat(file.fileno()).st_mode & 0o777) == (0, 0o600)
    settle()
    assert list(ann.iterdir()) == list(bob.iterdir()) == []


def test_fifos_and_sockets_work_on_one_laptop_and_are_listed_on_the_other(pair):
    ann, bob, settle = pair
    os.mkfifo(ann / "fifo")
    with (ann / "fifo").open("r+b", buffering=0) as fifo:
        fifo.write(b"through")
        assert fifo.read(7) == b"through"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as bound:
        bound.bind(str(ann / "socket"))
        bound.sendto(b"hello", str(ann / "socket"))
        assert bound.recv(5) == b"hello"
    settle()
    assert (bob / "fifo").is_fifo()
    assert (bob / "socket").is_socket()


def test_times_keep_their_nanoseconds_even_before_1970(pair):
    ann, bob, settle = pair
    (ann / "f").write_bytes(b"x")
    os.utime(ann / "f", ns=(-1_000_000_001, 1_234_567_890_123_456_789))
    settle()
    assert ((bob / "f").stat().st_atime_ns, (bob / "f").stat().st_mtime_ns) == (
        -1_000_000_001,
        1_234_567_890_123_456_789,
    )


def test_writing_and_truncating_move_the_modification_time(pair):
    path = pair[0] / "f"
    for change in (lambda: path.write_bytes(b"abc"), lambda: os.truncate(path, 1), lambda: path.open("wb").close()):
        path.touch()
        os.utime(path, (1, 1))
        change()
        assert path.stat().st_mtime > 1


def test_inode_numbers_are_the_same_everywhere_and_dots_are_listed(pair):
    ann, bob, settle = pair
    (ann / "f").touch()
    number = (ann / "f").stat().st_ino
    (ann / "f").rename(ann / "g")
    settle()
    assert [entry.inode() for entry in os.scandir(bob)] == [number]
    assert subprocess.run(["ls", "-a", bob], capture_output=True, text=True, check=True).stdout.split() == [
        ".",
        "..",
        "g",
    ]


def test_a_directory_can_be_emptied_while_it_is_listed(pair):
    ann, bob, settle = pair
    for number in range(700):
        (ann / f"{number:0100}").symlink_to("x")
    settle()
    for entry in os.scandir(bob):
        (bob / entry.name).unlink()
    assert list(bob.iterdir()) == []


def test_the_mount_reports_space_and_is_nosuid_and_nodev(pair):
    figures = os.statvfs(pair[0])
    assert 0 < figures.f_bavail <= figures.f_blocks
    assert figures.f_namemax == 255
    assert figures.f_flag & os.ST_NOSUID
    assert figures.f_flag & os.ST_NODEV


def test_only_user_xattrs_are_kept_and_their_size_is_bounded(pair):
    path = pair[0] / "f"
    path.touch()
    os.setxattr(path, "user.big", bytes(40_000))
    with fails_with(errno.ENOSPC):
        os.setxattr(path, "user.more", bytes(40_000))
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(path, "other.name", b"")
    assert os.listxattr(path) == ["user.big"]
    for number in range(255):
        os.setxattr(path, f"user.{number}", b"")
    with fails_with(errno.ENOSPC):
        os.setxattr(path, "user.more", b"")


def test_chown_clears_setuid(pair):
    path = pair[0] / "f"
    path.touch()
    path.chmod(0o4755)
    os.chown(path, os.getuid(), os.getgid())
    assert stat.S_IMODE(path.stat().st_mode) == 0o755


def test_stored_owners_show_only_with_allow_other(lab):
    lab.serve()
    plain = lab.mount("plain")
    (plain.point / "f").touch()
    if os.getuid():  # only root may give a file away, or allow others without leave from /etc/fuse.conf
        with fails_with(errno.EPERM):
            os.chown(plain.point / "f", 1234, 5678)
        return
    os.chown(plain.point / "f", 1234, 5678)
    plain.sync()
    owners = [(laptop.point / "f").stat()[4:6] for laptop in (plain, lab.mount("open", "--allow-other"))]
    assert owners == [(0, 0), (1234, 5678)]
