"""What each release has stored must open, whole, in this one."""

import subprocess
from pathlib import Path

import pytest

from rig.sticks import Stick
from roamfs.actors.client import ROOT

SAMPLES = sorted(Path(__file__).parent.glob("*.tar.xz"))
FIRST, PAGED = b"first " * 100, b"".join((b"piece %02d" % n).ljust(1 << 14, b"\0") for n in range(20)).rstrip(b"\0")
DOCS = {b"docs/notes": b"second", b"docs/plan": b"ann's", b"docs/old name": FIRST, b"docs/paged": PAGED}
ON_THE_SERVER = DOCS | {b"hard link": b"second", b"doomed": FIRST, b"caf\xe9\n": FIRST}
UNSENT = {
    b"in flight": b"frozen in a batch",
    b"new/draft": b"only here",
    b"still open": b"closed once",
    b"docs/new name": FIRST,
    b"docs/paged": PAGED.replace(b"piece 05", b"patched!"),
}
pytestmark = pytest.mark.looptime(noop_cycles=0)


@pytest.fixture(params=SAMPLES, ids=lambda sample: sample.name)
def unpack(request, world, tmp_path):
    world.rng.seed("not the ids that are in the sample")
    return lambda *folders: subprocess.run(["tar", "-xf", request.param, "-C", tmp_path, *folders], check=True)


async def read_all(laptop, files):
    return {name: await laptop.read_file(name) for name in files}


async def expect_unsent_changes(laptop):
    docs = (await laptop.stat("docs")).node
    assert await read_all(laptop, UNSENT) == UNSENT
    assert await laptop.tree.xattrs(docs) == {b"user.unsent": b"yes"}
    assert [await laptop.tree.lookup(*place) for place in ((ROOT, b"doomed"), (docs, b"old name"))] == [None, None]


def test_the_first_format_has_its_sample():
    assert SAMPLES[0].name == "format-1.tar.xz"


async def test_a_server_folder_has_its_files_history_conflicts_and_groups(world, unpack):
    unpack("server")
    async with world:
        carl = await world.laptop("carl")
        assert await read_all(carl, ON_THE_SERVER) == ON_THE_SERVER
        notes = await carl.stat("docs/notes")
        assert (notes.mode, notes.nlink, notes.mtime_ns) == (0o100600, 2, 10**18)
        assert await carl.tree.xattrs(notes.node) == {b"user.colour": b"blue"}
        assert await carl.tree.readlink((await carl.stat("symlink")).node) == b"docs/notes"
        assert b"docs/plan" in await carl.group_members("reading")
        await carl.sync()
        assert [await carl.read_file(conflict.copy) for conflict in carl.conflicts()] == [b"bob's"]
        await carl.restore("deleted")
        await carl.restore("docs/notes")
        assert await read_all(carl, ["deleted", "docs/notes"]) == {"deleted": FIRST, "docs/notes": FIRST}


async def test_a_laptop_shows_its_unsent_changes_offline_and_then_sends_them(world, unpack):
    unpack("server", "ann")
    async with world:
        ann = await world.laptop("ann", is_new=False, is_cut=True)
        await expect_unsent_changes(ann)
        assert ([pin.path for pin in ann.pins()], await ann.read_file("docs/notes")) == ([b"docs"], b"second")
        ann.link.mend()
        await ann.sync(60)
        await expect_unsent_changes(await world.laptop("carl"))
        assert len(ann.conflicts()) == 1


@pytest.mark.parametrize("kind", ["plain", "encrypted"])
async def test_a_device_serves_its_files_with_no_server(world, unpack, kind):
    stick = Stick(world, kind)
    unpack("server", kind)
    async with world:
        carl = await world.laptop("carl")
        carl.link.cut()
        await stick.attach(carl)
        assert await read_all(carl, DOCS) == DOCS
        assert [pin.path for pin in carl.pins(stick.path)] == [b"docs"]
