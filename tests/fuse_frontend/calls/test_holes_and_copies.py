"""`fallocate`, `SEEK_HOLE`, block counts, `copy_file_range` and `O_TMPFILE`."""

import ctypes
import errno
import mmap
import os
import subprocess

from rig.data import KIB, MIB, fails_with, noise

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16


def fallocate(file, mode, offset, size):
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(file.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(size)):
        raise OSError(ctypes.get_errno(), "fallocate")


def data_ranges(path):
    ranges, end = [], 0
    with path.open("rb") as file, fails_with(errno.ENXIO):
        while True:
            start = os.lseek(file.fileno(), end, os.SEEK_DATA)
            end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            ranges.append((start, end))
    return ranges


def link(file, path):
    folder = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(file.fileno()), path, src_dir_fd=folder, follow_symlinks=True)
    finally:
        os.close(folder)


def test_fallocate_grows_zeroes_and_punches(pair):
    ann, bob, settle = pair
    expected = bytearray(noise(3 * MIB))
    with (ann / "f").open("w+b", buffering=0) as file:
        file.write(expected)
        fallocate(file, 0, 0, MIB)
        fallocate(file, KEEP_SIZE, 0, 9 * MIB)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, MIB + 1, MIB)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 3 * MIB - 5, MIB)
        assert os.fstat(file.fileno()).st_size == 3 * MIB
        fallocate(file, ZERO_RANGE, 3 * MIB - 10, 20)
        fallocate(file, 0, 0, 4 * MIB)
        with fails_with(errno.EFBIG):
            fallocate(file, 0, 0, 1 << 60)
    expected[MIB + 1 : 2 * MIB + 1] = bytes(MIB)
    expected[3 * MIB - 10 :] = bytes(MIB + 10)
    settle()
    assert (ann / "f").read_bytes() == expected == (bob / "f").read_bytes()
    assert data_ranges(bob / "f") == [(0, MIB + 1), (2 * MIB + 1, 3 * MIB - 10)]


def test_a_file_of_many_holes_has_a_true_block_count_and_is_copied_sparse(pair, tmp_path):
    ann, bob, settle = pair
    ranges = [(number * MIB, number * MIB + 4 * KIB) for number in range(1, 600)]
    with (ann / "f").open("wb", buffering=0) as file:
        for start, end in ranges:
            os.pwrite(file.fileno(), noise(end - start, start), start)
        assert os.fstat(file.fileno()).st_blocks == 8 * len(ranges)
    settle()
    assert (bob / "f").stat().st_blocks == 8 * len(ranges)
    assert data_ranges(bob / "f") == ranges
    subprocess.run(["cp", bob / "f", tmp_path], check=True)
    assert data_ranges(tmp_path / "f") == ranges
    with (bob / "f").open("r+b") as file:
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 0, 500 * MIB)
    settle()
    assert (ann / "f").stat().st_blocks == 8 * 100


def test_what_a_mapping_has_written_is_not_a_hole(pair):
    path = pair[0] / "f"
    with path.open("w+b") as file:
        file.truncate(MIB)
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[8 * KIB] = 1
            [(start, end)] = data_ranges(path)
            assert start <= 8 * KIB < end
            mapped[64 * KIB] = 1
            assert os.lseek(file.fileno(), 64 * KIB, os.SEEK_DATA) == 64 * KIB


def test_a_copy_of_an_uncached_file_moves_only_its_manifest(lab):
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    data = noise(30 * MIB)
    (ann.point / "f").write_bytes(data)
    lab.settle(ann, bob)
    subprocess.run(["cp", bob.point / "f", bob.point / "copy"], check=True)
    (bob.point / "f").unlink()
    lab.settle(bob, ann)
    status = bob.status()
    assert status["sent_bytes"] + status["devices"][1]["read_bytes"] < 200 * KIB
    lab.run("gc", lab.data, "--retention", "0")
    assert (bob.point / "copy").read_bytes() == data == (ann.point / "copy").read_bytes()


def test_any_range_can_be_copied_even_of_what_is_still_being_written(pair):
    ann, bob, settle = pair
    data, expected = noise(5 * MIB), bytearray(b"x" * 10)
    with (ann / "source").open("w+b", buffering=0) as source, (ann / "copy").open("w+b", buffering=0) as copy:
        source.write(data)
        copy.write(expected)
        assert os.copy_file_range(source.fileno(), copy.fileno(), 9 * MIB, 1001, 20) == 5 * MIB - 1001
        assert os.copy_file_range(copy.fileno(), copy.fileno(), 7, 30, 1) == 7
        assert os.copy_file_range(source.fileno(), copy.fileno(), 1, 6 * MIB, 0) == 0
        (ann / "source").unlink()
    expected += bytes(10) + data[1001:]
    expected[1:8] = expected[30:37]
    settle()
    assert (bob / "copy").read_bytes() == expected


def test_an_unnamed_file_appears_whole_when_it_is_linked_and_otherwise_never(pair):
    ann, bob, settle = pair
    (ann / "taken").touch()
    with (
        open(os.open(ann, os.O_TMPFILE | os.O_RDWR, 0o600), "r+b", buffering=0) as kept,  # noqa: PTH123
        open(os.open(ann, os.O_TMPFILE | os.O_RDWR), "r+b", buffering=0) as dropped,  # noqa: PTH123
    ):
        for file in (kept, dropped):
            file.write(noise(MIB))
        os.fchmod(kept.fileno(), 0o640)
        os.setxattr(kept.fileno(), "user.note", b"kept")
        before = os.fstat(kept.fileno())
        with fails_with(errno.EEXIST):
            link(kept, ann / "taken")
        link(kept, ann / "f")
        settle()
        assert (before.st_nlink, os.fstat(kept.fileno()).st_nlink) == (0, 1)
        assert (bob / "f").read_bytes() == noise(MIB)
        after = (bob / "f").stat()
        assert (after.st_ino, after.st_mode, after.st_mtime_ns) == (before.st_ino, 0o100640, before.st_mtime_ns)
        assert os.getxattr(bob / "f", "user.note") == b"kept"
        kept.write(b"more")
    settle()
    assert {path.name: path.stat().st_size for path in bob.iterdir()} == {"taken": 0, "f": MIB + 4}
