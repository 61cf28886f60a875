import errno
import os
from pathlib import Path

from rig.data import fails_with
from roamfs.storage.access.traces import Step, read_trace, write_trace
from roamfs.storage.io import durable


def test_a_file_and_every_new_folder_above_it_are_synced(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino))
    durable.make_folder(tmp_path / "a/b")
    durable.write_file(tmp_path / "a/b/c", b"c")
    assert synced == {(tmp_path / name).stat().st_ino for name in ("", "a", "a/b", "a/b/c")}


def test_a_replaced_file_keeps_its_mode_and_the_symlinks_to_it(tmp_path):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "link").symlink_to("real")
    durable.write_file(tmp_path / "link", b"new")
    assert (tmp_path / "link").readlink() == Path("real")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode == 0o100640


def test_a_trace_that_cannot_be_finished_leaves_the_old_one(tmp_path):
    def steps():
        yield Step("mkdir", b"new")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_trace(tmp_path / "trace", [Step("mkdir", b"old")])
    with fails_with(errno.ENOSPC):
        write_trace(tmp_path / "trace", steps())
    assert read_trace(tmp_path / "trace") == [Step("mkdir", b"old")]
    assert [path.name for path in tmp_path.iterdir()] == ["trace"]
