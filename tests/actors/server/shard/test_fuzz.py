"""Requests that are well typed and make no sense. The rig ends with `fsck`, and fails on a crash in the log."""

import asyncio
import contextlib
import random

import pytest

from rig.fuzzing import any_value
from rig.trees import DIRECTORY, FILE
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.messages import AnyRequest, Commit, GetNode, Offer
from roamfs.experiments.bare_laptop import BareLaptop
from roamfs.experiments.links import Link
from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.errors import RoamfsError
from roamfs.storage.ids import FIRST_MINTED, ROOT
from roamfs.storage.tree import groups
from roamfs.storage.tree.model import Cursor, Extent, Node
from roamfs.storage.tree.records import Create, Record

pytestmark = pytest.mark.looptime(noop_cycles=0)
CHUNK = chunks.identify(b"data")
BLOBS = {CHUNK: memoryview(chunks.PLAIN + b"data")}
NODES = range(FIRST_MINTED, FIRST_MINTED + 6)
PLACES = [(directory, name) for directory in (ROOT, ROOT, ROOT, *NODES) for name in (b"a", b"b")]
KNOWN = {  # so that requests get past the first check, and meet each other's work
    **dict.fromkeys(("node", "id", "directory", "other", "displaced", "successor"), (ROOT, *NODES)),
    **dict.fromkeys(("place", "source", "other_place", "was_at"), PLACES),
    **dict.fromkeys(("version", "base", "displaced_version"), (0, *NODES[:2])),
    **dict.fromkeys(("seq", "epoch"), (0, 1, 2, 1000)),
    "links": [(place,) for place in PLACES] + [tuple(PLACES[4:8])],
    "content": [(), (Extent(CHUNK, 4),), (Extent(CHUNK, 5),), (Extent(b"", limits.FILE_BYTES),)],
    "mode": (FILE, DIRECTORY),
    "name": [b"user.a", groups.ATTRIBUTE],
    "target": [b""],
    "xattrs": [(), ((groups.ATTRIBUTE, b"g"),)],
}


def any_request(rng, number):
    if number % 2:
        return any_value(AnyRequest, rng, KNOWN)
    if number % 8:
        records = [any_value(Record, rng, KNOWN) for _ in range(8)]
        return Commit(number, number, 0, 0, records, BLOBS, cached_nodes=any_value(list[Node], rng, KNOWN))
    return Offer(any_value(Cursor, rng, KNOWN), any_value(list[Node], rng, KNOWN))


async def test_no_request_crashes_the_shard_or_damages_the_volume(world, seed):
    rng = random.Random(seed)
    async with world:
        if seed % 2:  # offers count for more after a recovery
            await world.back_up()
            await world.recover()
        ann = await world.laptop("ann")
        await ann.write_file("a", b"data")
        await ann.sync()
        invite = Invite.parse(world.server.invite())
        async with BareLaptop.connected(Link(world.network), invite, world.server.env) as odd:
            for number in range(1, 120):
                request = any_request(rng, number)
                for _ in range(2):  # a batch may be sent back once
                    with contextlib.suppress(RoamfsError, TimeoutError):
                        if await asyncio.wait_for(odd.call(request), 1) is None and isinstance(request, Commit):
                            continue
                    break
        await ann.write_file("later", b"still served")
        await ann.sync()
        bob = await world.laptop("bob")
        assert await bob.read_file("later") == b"still served"
        assert await bob.tree.list(ROOT) == await ann.tree.list(ROOT)


async def test_a_directory_cannot_be_made_inside_itself(world):
    async with world:
        invite = Invite.parse(world.server.invite())
        async with BareLaptop.connected(Link(world.network), invite, world.server.env) as odd:
            await odd.commit([Create(0, FIRST_MINTED, (FIRST_MINTED, b"a"), DIRECTORY, 0, 0)])
            assert not (await odd.call(GetNode(FIRST_MINTED))).delta.nodes
