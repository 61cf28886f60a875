"""Who may do what: read-only laptops, other volumes, revocation and quotas."""

import asyncio
import errno
import os

import pytest

from rig.data import KIB, MIB, fails_with, noise
from roamfs.actors.server.placement.commands import CreateVolume, MoveVolume, Revoke, SetQuota, Survey
from roamfs.actors.wire import handshake, messages
from roamfs.actors.wire.invite import Invite
from roamfs.experiments.bare_laptop import BareLaptop
from roamfs.experiments.links import Link
from roamfs.storage.content import chunks
from roamfs.storage.ids import FIRST_MINTED, ROOT
from roamfs.storage.tree.model import Cursor, Extent
from roamfs.storage.tree.records import Create, Store

pytestmark = pytest.mark.looptime(noop_cycles=0)


def bare(world, **terms):
    return BareLaptop.connected(Link(world.network), Invite.parse(world.server.invite(**terms)), world.server.env)


def new_file(node, chunk, size):
    place = ROOT, b"%d" % node
    return [
        Create(0, node, place, 0o100644, 0, 0),
        Store(0, node, 0, node, (Extent(chunk, size),), 0, place, 0o644, 0, 0),
    ]


async def laptops(world):
    return {laptop.name: laptop for laptop in (await world.server.ask(Survey(with_laptops=True))).laptops}


async def test_the_server_refuses_every_write_from_a_read_only_laptop(world):
    async with world, bare(world, read_only=True) as reader:
        for request in (
            messages.Put({chunks.identify(b"x"): memoryview(chunks.compress(b"x"))}),
            messages.Commit(1, 1, 0, 0, new_file(FIRST_MINTED, b"", 1), {}),
            messages.Offer(Cursor(9, 9, 9), []),
            messages.Lock(b"f", 1, 0),
            messages.Renew(b"f", 1),
        ):
            with fails_with(errno.EROFS):
                await reader.call(request)
        assert (await reader.call(messages.Head())).seq == 1


async def test_a_credential_neither_reads_nor_confirms_the_chunks_of_another_volume_on_its_shard(world):
    async def all_that_it_can_learn(chunk, node):
        return [
            await outsider.call(messages.Fetch([chunk])),
            await outsider.call(messages.Lacking([chunk])),
            await outsider.call(messages.Commit(node, 1, 0, 0, new_file(node, chunk, 6), {})),
        ]

    async with world:
        await world.server.ask(CreateVolume("other"))
        ann = await world.laptop("ann")
        await ann.write_file("f", b"secret")
        await ann.sync()
        async with bare(world, volume="other") as outsider:
            held = await all_that_it_can_learn(chunks.identify(b"secret"), FIRST_MINTED)
            assert held == await all_that_it_can_learn(chunks.identify(b"nobody"), FIRST_MINTED + 1) == [{}, [0], None]


async def test_no_invite_voucher_or_credential_opens_another_volume_or_a_copy(world, logged):
    logged.allow("refused a connection")
    async with world:
        await world.server.ask(CreateVolume("other"))
        invite, link = Invite.parse(world.server.invite(volume="other")), Link(world.network)
        ticket, credential = invite.ticket, bytes(32)

        async def knock(volume, laptop, proof, credential=credential):
            hello = handshake.Hello(1, volume, laptop, "odd", credential, proof)
            connection, welcome, _ = await handshake.dial(link, invite.address, invite.fingerprint, hello)
            await connection.close()
            return welcome.voucher

        voucher = await knock("other", ticket.laptop, ticket)
        for volume, laptop in (("main", ticket.laptop), ("main", 0), ("other", 0)):
            for proof in (None, ticket, voucher):
                with pytest.raises(handshake.NotAdmitted):
                    await knock(volume, laptop, proof)
        with pytest.raises(handshake.NotAdmitted):
            await knock("other", ticket.laptop, voucher, bytes(31) + b"x")


async def test_a_revoked_laptop_is_cut_off_at_once_keeps_its_work_and_sends_it_with_a_new_invite(world, logged):
    logged.allow("refused a connection", "not connected")
    world.server.shards = 2
    async with world:
        ann, bob = await world.laptop("ann", rate_bytes_per_s=100 * KIB), await world.laptop("bob")
        await ann.write_file("big", noise(2 * MIB))
        await asyncio.sleep(5)
        assert ((await laptops(world))["ann"].pending_ops, (await laptops(world))["ann"].phase) == (1, "connected")
        assert (await world.server.ask(Revoke("ann")))[1]
        assert (await laptops(world))["ann"].phase == "revoked"
        await world.server.ask(MoveVolume("main", 1))
        await world.server.crash(power_loss=True)
        await world.server.start()
        await ann.write_file("later", b"still mine")
        await ann.stop()
        await ann.start()
        with pytest.raises(OSError, match="revoked"):
            await ann.sync(30)
        assert await ann.contents() == {b"big": noise(2 * MIB), b"later": b"still mine"}
        await bob.sync(60)
        knocks = len(logged.seen)
        with pytest.raises(OSError, match="revoked"):
            await ann.sync(600)
        await asyncio.sleep(600)
        assert len(logged.seen) - knocks < 40
        await ann.stop()
        await ann.start(world.server.invite())
        await world.settle()
        assert (await bob.contents(), bob.conflicts()) == (await ann.contents(), [])
        await asyncio.sleep(3)
        assert [laptop.phase for laptop in (await world.server.ask(Survey(with_laptops=True))).laptops] == 2 * [
            "connected"
        ]


async def test_a_batch_whose_answer_was_lost_is_not_applied_again_under_a_new_id(world, logged):
    logged.allow("refused a connection", "not connected")
    async with world:
        ann = await world.laptop("ann", round_trip_s=1)
        await ann.sync(60)
        await ann.mkdir(b"d")
        await asyncio.sleep(0.8)
        await ann.crash()
        await world.server.ask(Revoke("ann"))
        await ann.start(world.server.invite())
        await ann.sync(60)
    assert len(world.server.records()) == 1


async def test_a_name_that_is_unknown_or_shared_revokes_nobody(world, logged):
    logged.allow("refused a connection", "not connected")
    async with world:
        await world.server.ask(CreateVolume("other"))
        async with bare(world), bare(world, volume="other"):
            for command, words in ((Revoke("nobody"), "no laptop"), (Revoke("bare"), "2 laptops are called")):
                with pytest.raises(OSError, match=words):
                    await world.server.ask(command)
            assert "on other" in (await world.server.ask(Revoke("bare", "other")))[0]


async def test_writes_past_the_quota_fail_at_once_and_removing_makes_room_at_once(world):
    async with world:
        await world.server.ask(SetQuota("main", MIB))
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        await ann.write_file("a", noise(600 * KIB))
        for laptop in (ann, bob):
            with fails_with(errno.EDQUOT):
                await laptop.write_file(f"{laptop.name}'s", noise(600 * KIB, 1))
            await world.settle()
        with fails_with(errno.EDQUOT):
            await ann.write_file("a", noise(2 * MIB))
        async with await ann.open("a", os.O_WRONLY) as handle:
            with fails_with(errno.EDQUOT):
                await handle.truncate(2 * MIB)
        assert (await ann.read_file("a"), ann.space()) == (noise(600 * KIB), (424 * KIB, MIB))
        await ann.write_file("a", noise(900 * KIB, 2))
        await ann.tree.remove(ROOT, b"a")
        await ann.write_file("b", noise(MIB, 3))
        await world.settle()
        assert (await world.server.ask(Survey())).volumes[0].stats.used_bytes == MIB
        await world.server.ask(SetQuota("main", None))
        await asyncio.sleep(0.1)
        await bob.write_file("c", noise(MIB, 4))


async def test_a_copy_that_the_quota_refuses_leaves_the_file_that_it_was_to_replace(world):
    async with world:
        await world.server.ask(SetQuota("main", MIB))
        ann = await world.laptop("ann")
        await ann.write_file("big", noise(600 * KIB))
        await ann.write_file("thesis", b"whole")
        await ann.sync()
        async with await ann.open("big") as source, await ann.open("thesis", os.O_WRONLY | os.O_TRUNC) as copy:
            with fails_with(errno.EDQUOT):
                await copy.copy_from(source, 0, 0, MIB)
        await ann.sync()
        assert await ann.read_file("thesis") == b"whole"


@pytest.mark.parametrize("cure", ["raise it", "remove another", "remove that one"])
async def test_offline_work_that_no_longer_fits_waits_without_holding_up_the_rest(world, cure):
    async with world:
        await world.server.ask(SetQuota("main", MIB))
        ann, bob = await world.laptop("ann"), await world.laptop("bob")
        bob.link.cut()
        await bob.write_file("late", noise(600 * KIB, 1))
        await bob.write_file("small", b"fits")
        await ann.write_file("first", noise(600 * KIB))
        await ann.sync()
        await bob.crash()
        await bob.start()
        bob.link.mend()
        await asyncio.sleep(30)
        with fails_with(errno.EDQUOT):
            await bob.sync()
        assert ("quota" in bob.status().problem, await ann.read_file("small")) == (True, b"fits")
        if cure == "raise it":
            await world.server.ask(SetQuota("main", 2 * MIB))
        else:
            await bob.tree.remove(ROOT, b"first" if cure == "remove another" else b"late")
        await asyncio.sleep(5)
        assert (bob.status().pending_ops, bob.status().problem) == (0, None)
        assert await ann.contents() == await bob.contents()


async def test_the_server_stops_a_laptop_that_ignores_the_quota(world):
    async with world, bare(world) as greedy:
        await world.server.ask(SetQuota("main", MIB))
        await greedy.commit(new_file(FIRST_MINTED, b"", 20 * MIB))
        with fails_with(errno.EDQUOT):
            await greedy.commit(new_file(FIRST_MINTED + 1, b"", 1))
