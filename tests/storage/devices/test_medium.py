import errno
import os
import stat

import pytest

from rig.data import fails_with
from roamfs.storage.devices.medium import Medium


@pytest.fixture
def medium(tmp_path):
    medium = Medium(tmp_path)
    medium.create()
    return medium


def test_a_new_file_never_replaces_one(medium):
    medium.write("label", b"first", is_new=True)
    with fails_with(errno.EEXIST):
        medium.write("label", b"second", is_new=True)
    assert medium.listing() == {"label": len(b"first")}


def test_a_write_fails_if_its_name_cannot_be_synced_unless_no_name_can(medium, monkeypatch):
    def fsync(fd):
        if stat.S_ISDIR(os.fstat(fd).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    code = errno.EINVAL
    medium.write("pins", b"")
    code = errno.EIO
    for step in (medium.create, medium.sync, lambda: medium.write("pins", b"")):
        with fails_with(errno.EIO):
            step()
