"""POSIX ACLs and set-id bits, on a mount that other users may enter."""

import errno
import os
import stat
import subprocess

import pytest

from rig.data import fails_with
from rig.real.lab import OLD_KERNEL, Lab, after, skip_unless_root

FRIEND, STRANGER = 1234, 1235


@pytest.fixture(scope="module")
def open_lab():
    skip_unless_root()
    with Lab() as lab:
        lab.root.chmod(0o755)
        lab.serve()
        new = lab.mount("new", "--allow-other")
        lab.program = after(OLD_KERNEL)
        yield lab, new, lab.mount("old", "--allow-other")


@pytest.fixture(params=["new kernel", "old kernel"])
def folders(open_lab, request):
    lab, *laptops = open_lab
    here, there = laptops if request.param == "new kernel" else reversed(laptops)
    (here.point / request.node.name).mkdir()
    return here.point / request.node.name, there.point / request.node.name, lambda: lab.settle(here, there)


def shell(script, folder, user=0):
    who = {"user": user, "group": user, "extra_groups": []}
    done = subprocess.run(["sh", "-ec", script], cwd=folder, capture_output=True, check=False, **who)
    return done.stdout.decode() if done.returncode == 0 else None


def test_cp_keeps_an_acl_and_another_laptop_enforces_it(folders, tmp_path):
    here, there, settle = folders
    expected = shell(f"echo secret >f; chmod 600 f; setfacl -m u:{FRIEND}:rw f; getfacl f", tmp_path)
    assert shell(f"cp -a {tmp_path}/f .; getfacl f", here) == expected
    settle()
    assert shell("getfacl f", there) == expected
    assert [shell("cat f", there, user) for user in (FRIEND, STRANGER)] == ["secret\n", None]
    assert os.listxattr(there / "f") == ["system.posix_acl_access"]
    with fails_with(errno.EPERM):
        os.setxattr(there / "f", "user.roamfs.acl", b"")
    (here / "f").chmod(0o600)
    settle()
    assert shell("cat f", there, FRIEND) is None


def test_acls_change_and_are_inherited_as_on_a_disk(folders, tmp_path):
    here, there, settle = folders
    script = f"""
        umask 077; mkdir d plain; setfacl -d -m u:{FRIEND}:rwx,g::rx,o::r d; setfacl -d -m o::rx plain
        mkdir d/sub; touch d/f d/sub/g d/bare plain/f masked; mkfifo d/fifo; ln -s f d/link
        chmod 741 d/f; setfacl -b d/bare; setfacl -k d/sub; touch d/sub/later; setfacl -m g::r,o::w masked
    """
    show = "find . -mindepth 1 ! -type l | sort | xargs getfacl"
    expected = shell(script + show, tmp_path)
    assert f"default:user:{FRIEND}:rwx" in expected
    assert shell(script + show, here) == expected
    settle()
    assert shell(show, there) == expected


@pytest.mark.parametrize("change", ["echo x >>f", ": >f", "truncate -s 1 f", "fallocate -l 9 f"])
def test_a_users_change_clears_the_set_id_bits(folders, change):
    here, _, _ = folders
    (here / "f").write_text("abc")
    (here / "f").chmod(0o6777)
    assert shell(change, here, STRANGER) == ""
    assert stat.S_IMODE((here / "f").stat().st_mode) == 0o777


def test_xattrs_are_created_or_replaced_as_asked(folders):
    here, _, _ = folders
    with fails_with(errno.ENODATA):
        os.setxattr(here, "user.a", b"1", os.XATTR_REPLACE)
    os.setxattr(here, "user.a", b"2", os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(here, "user.a", b"3", os.XATTR_CREATE)
    assert os.getxattr(here, "user.a") == b"2"
