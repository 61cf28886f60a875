"""A lab upgrades its server first, so the released laptop must work with today's server, beside today's laptop."""

import errno
import functools
import json
import os
import shutil
import time

import pytest

from rig.data import KIB, MIB, fails_with, flip, noise
from rig.real import released
from rig.real.lab import Laptop, needs
from roamfs.storage.times import show_time

pytestmark = needs("lmdb")  # the release cannot do without it
PAGED = noise(3 * MIB)  # more chunks than a manifest holds without pages


@pytest.fixture
def old(lab):
    lab.allowed = ["not connected"]
    lab.serve()
    with released.Laptop(lab, "old") as old:
        yield old.start(lab.invite())


def write(old, path, data):
    old("await client.write_file(path, data)", path=path, data=data)


def read(old, path):
    return old("await client.read_file(path)", path=path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_daily_work_is_shared_both_ways(lab, old):
    new = lab.mount("new")
    old("work = (await client.tree.make(ROOT, b'work', 0o40755)).node")
    write(old, "work/small", b"from old")
    write(old, "work/paged", PAGED)
    old("""
        small = (await client.stat("work/small")).node
        await client.tree.rename((work, b"small"), (work, b"renamed"))
        await client.tree.set_xattr(small, b"user.from", b"old")
        await client.tree.set_attributes(small, mode=0o640)
    """)
    lab.settle(old, new)
    work = new.point / "work"
    assert contents(work) == {"renamed": b"from old", "paged": PAGED}
    assert os.getxattr(work / "renamed", "user.from") == b"old"
    assert (work / "renamed").stat().st_mode == 0o100640

    (work / "renamed").rename(work / "small")
    (work / "small").write_bytes(b"from new")
    os.setxattr(work / "small", "user.from", b"new")
    (work / "other").write_bytes(noise(3 * MIB, 1))
    (work / "paged").unlink()
    (new.point / "link").symlink_to("work")
    lab.settle(new, old)
    assert old("await client.tree.list(work)") == [b"other", b"small"]
    assert read(old, "work/small") == b"from new"
    assert read(old, "work/other") == noise(3 * MIB, 1)
    assert old("dict(await client.tree.xattrs(small))")[b"user.from"] == b"new"
    assert old("await client.tree.readlink((await client.stat('link')).node)") == b"work"

    # History
    versions = old("await client.history('work/small')")
    (first,) = (one["version"] for one in versions if one["laptop"] == "old" and one["size"])
    old("await client.restore('work/small', version)", version=first)
    old("await client.restore('work/paged')")
    lab.settle(old, new)
    assert contents(work) == {"small": b"from old", "paged": PAGED, "other": noise(3 * MIB, 1)}

    # Locks
    old("lock = client.lock('work/small'); lease = await lock.__aenter__()")
    lab.run("lock", work / "small", "--timeout", 0.1, "--", "true", status=1)
    write(old, "work/small", b"1")
    old("await lock.__aexit__(None, None, None)")
    lab.run("lock", work / "small", "--", "sh", "-c", 'printf 2 >>"$0"', work / "small")
    old("async with client.lock('work/small'): seen = await client.read_file('work/small')")
    assert old("seen") == b"12"

    # Groups and hints
    assert old("await client.add_to_group('set', 'work/small', 'work/other')") == 2
    lab.settle(old, new)
    lab.run("group", "add", "set", work / "paged")
    lab.settle(new, old)
    assert old("await client.groups()") == {"set": 3}
    assert old("await client.group_members('set')") == [b"work/small", b"work/other", b"work/paged"]
    old("await client.evict('work'); await client.prefetch('work', wait=True)")
    assert old("await client.path_status('work')")["available_offline"]


def test_pins_and_offline_work_outlast_a_restart_of_the_server_and_a_conflict_keeps_both(lab, old):
    new = lab.mount("new")
    (new.point / "plan").write_bytes(b"first")
    (new.point / "paged").write_bytes(PAGED)
    lab.settle(new, old)
    assert old("await client.pin('', wait=True)")["complete"]
    lab.kill_server()
    assert read(old, "paged") == PAGED
    write(old, "plan", b"on the train")
    write(old, "notes", b"offline")
    old.stop()
    lab.serve()
    (new.point / "plan").write_bytes(b"at the desk")
    new.sync()
    lab.settle(old.start(), new)
    (conflict,) = new.conflicts()
    assert contents(new.point) == {
        "plan": b"at the desk",
        conflict["copy"]: b"on the train",
        "notes": b"offline",
        "paged": PAGED,
    }
    assert old("[one.path for one in client.conflicts() if client.is_mine(one)]") == [b"plan"]
    old("await client.resolve('plan', 'mine')")
    lab.settle(old, new)
    assert new.conflicts() == []

    lab.kill_server()
    write(old, "notes", b"during the restart")
    lab.serve()
    lab.settle(old, new)
    assert contents(new.point) == {"plan": b"on the train", "notes": b"during the restart", "paged": PAGED}


def test_a_device_travels_between_the_two(lab, old):
    stick = lab.root / "stick"
    stick.mkdir()
    write(old, "paged", PAGED)
    old.sync()
    old("await client.devices.add(stick, size_bytes=size_bytes, encrypt=True)", stick=str(stick), size_bytes=32 * MIB)
    old("await client.pin('', device=stick, wait=True)")
    assert old("await client.devices.detach(stick)")["pins_complete"]
    new = lab.mount("new")
    lab.run("device", "attach", new.point, stick)
    (new.point / "more").write_bytes(noise(300 * KIB, 1))
    lab.run("device", "detach", new.point, stick)
    old.sync()
    old("await client.evict(''); await client.devices.attach(stick)")
    lab.kill_server()
    assert read(old, "paged") == PAGED
    assert read(old, "more") == noise(300 * KIB, 1)


def test_after_a_collection_it_lists_again_only_what_has_changed(lab, old):
    new = lab.mount("new")
    for name in ("same", "changed"):
        (new.point / name).mkdir()
        (new.point / name / "a").write_bytes(b"a")
        os.setxattr(new.point / name / "a", "user.note", b"x")
    (new.point / "same/paged").write_bytes(PAGED)
    lab.settle(new, old)
    old("await client.pin('', wait=True)")
    old.stop()
    (new.point / "changed/a").rename(new.point / "changed/b")
    (new.point / "changed/b").chmod(0o600)  # a collection keeps the log's last entry
    new.sync()
    lab.run("gc", lab.data, "--retention", "0s")
    # A digest that differed needlessly would cost only time, so look at which ranges the server objects to.
    old.start(
        before="""
        from roamfs.actors.client.revalidation import Revalidation

        def noting(self, part, list_again=Revalidation._list_again):
            differing.append(part.directory)
            return list_again(self, part)

        differing = []
        Revalidation._list_again = noting
        """
    )
    old.sync()
    assert old("(await client.stat('changed')).node in differing")
    assert old("(await client.stat('same')).node not in differing")
    assert read(old, "changed/b") == b"a"
    with fails_with(errno.ENOENT):
        read(old, "changed/a")


def test_after_a_recovery_it_brings_back_what_the_backup_lacked(lab, old):
    lab.allowed += ["the server has gone back"]
    write(old, "draft", b"first")
    old.sync()
    lab.run("backup", lab.data, lab.root / "backup")
    write(old, "draft", b"second")
    write(old, "paged", PAGED)
    old.sync()
    lab.kill_server()
    shutil.rmtree(lab.data)
    lab.run("recover", lab.root / "backup", lab.data)
    lab.serve()
    old.sync()
    assert contents(lab.mount("new").point) == {"draft": b"second", "paged": PAGED}


def test_todays_laptop_sends_what_the_released_one_left_unsent_once_both_ends_are_upgraded(lab):
    lab.allowed = ["not connected"]
    released.serve(lab)
    with released.Laptop(lab, "old") as old:
        old.start(released.run(lab, "invite", lab.data).strip())
        write(old, "sent", b"sent")
        write(old, "doomed", b"doomed")
        old.sync()
        lab.kill_server()
        write(old, "paged", PAGED)
        old("""
            await client.tree.rename((ROOT, b"sent"), (ROOT, b"renamed"))
            await client.tree.remove(ROOT, b"doomed")
            handle = await client.tree.create(ROOT, b"draft")
            await handle.write(0, b"still open")
            await handle.flush()
        """)
    lab.serve()
    upgraded = Laptop(lab, "old").mount()
    upgraded.sync()
    assert contents(lab.mount("new").point) == {"renamed": b"sent", "paged": PAGED, "draft": b"still open"}
    assert upgraded.conflicts() == []
    changes = json.loads(lab.run("log", upgraded.point / "renamed", "--json").stdout)
    assert [(change["action"], change["path"], change["laptop"]) for change in changes] == [
        ("renamed", "renamed", "old"),
        ("written", "sent", "old"),  # as the released server logged it
        ("created", "sent", "old"),
    ]


def test_todays_laptop_works_with_the_released_server_and_asks_for_its_upgrade(lab):
    lab.allowed = ["the server runs an older roamfs"]
    released.serve(lab)
    ann, bob = lab.mount("ann"), lab.mount("bob")
    (ann.point / "paged").write_bytes(PAGED)
    assert "ask its operator to upgrade" in lab.run("sync", ann.point).stderr
    assert "ask its operator to upgrade" in ann.status()["problem"]
    for command in ("log", "watch"):
        lab.refuses(command, ann.point, saying="cannot list changes; ask its operator to upgrade")
    bob.sync()
    assert contents(bob.point) == {"paged": PAGED}
    then = show_time(time.time_ns(), exactly=True)
    (ann.point / "paged").chmod(0o600)
    (ann.point / "paged").rename(ann.point / "renamed")
    (ann.point / "renamed").write_bytes(b"spoilt")
    lab.refuses("restore", ann.point, "--at", then, saying="older roamfs, which has no `--at`")
    ann.sync()
    lab.kill_server()
    lab.serve()
    ann.sync()
    assert ann.status()["problem"] is None
    lab.run("restore", ann.point, "--at", then)
    assert contents(ann.point) == {"paged": PAGED}
    assert (ann.point / "paged").stat().st_mode != 0o100600


def test_its_reads_find_damage_and_its_saves_mend_it(lab, old):
    lab.allowed += ["stored data is damaged"]
    write(old, "paged", PAGED)
    old.sync()
    old("await client.evict('')")
    (pack,) = (lab.data / "volumes/main/packs").iterdir()
    flip(pack, MIB)
    with fails_with(errno.EIO):
        read(old, "paged")
    assert "paged" in lab.run("cluster", "status", lab.data, status=1).stdout
    write(old, "again", PAGED)
    old.sync()
    assert contents(lab.mount("new").point) == {"paged": PAGED, "again": PAGED}


@pytest.mark.parametrize("first_server", ["released", "today's"])
def test_its_state_folder_can_be_put_back_and_repeats_nothing(lab, first_server):
    lab.allowed = ["not connected"]
    serve = functools.partial(released.serve, lab) if first_server == "released" else lab.serve
    serve()
    with released.Laptop(lab, "old") as old:
        old.start(lab.invite())
        write(old, "one", b"1")
        old.sync()
        lab.kill_server()
        old("await client.tree.rename((ROOT, b'one'), (ROOT, b'two'))")
        write(old, "scratch", b"scratch")
        old.stop()
        shutil.copytree(old.state, lab.root / "copy")
        serve()
        old.start().sync()
        old("await client.tree.rename((ROOT, b'two'), (ROOT, b'one')); await client.tree.remove(ROOT, b'scratch')")
        old.sync()
        old.stop()
        lab.kill_server()
        shutil.rmtree(old.state)
        (lab.root / "copy").rename(old.state)
        lab.serve()
        old.start().sync()
        assert old("await client.tree.list(ROOT)") == [b"one"]
        assert old("client.conflicts()") == []
