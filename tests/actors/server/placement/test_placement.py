"""Several shards: redirects, moves, and folders that are not what they should be."""

import asyncio
import contextlib
import shutil
from dataclasses import replace

import pytest

from rig.data import KIB, MIB, noise
from roamfs.actors.runtime.actor import Machine
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.placement import node_choice
from roamfs.actors.server.placement.commands import CreateVolume, MoveVolume, Survey
from roamfs.actors.server.shard.messages import Assign
from roamfs.actors.server.shard.shard import Shard
from roamfs.actors.wire.address import Address
from roamfs.storage.volume.cluster_map import NodeAddress, VolumeAssignment
from roamfs.storage.volume.data_folder import DataFolder

pytestmark = pytest.mark.looptime(noop_cycles=0)


@pytest.fixture
def world(world):
    world.server.shards = 3
    return world


def copies(world):
    return sorted(str(path.parent.relative_to(world.server.folder)) for path in world.server.folder.rglob("tree.lmdb"))


async def test_new_volumes_spread_out_and_a_laptop_remembers_its_shard(world):
    async with world:
        assert [await world.server.ask(CreateVolume(name)) for name in "abc"] == [1, 2, 0]
        for name, words in (("a", "already"), ("../a", "cannot name"), ("", "cannot name")):
            with pytest.raises(OSError, match=words):
                await world.server.ask(CreateVolume(name))
        ann = await world.laptop("ann", invite=world.server.invite(volume="b"))
        await ann.stop()
        del world.network.servers[Address("server", 7700)]
        await ann.start()
        await ann.write_file("f", b"without the front")
        await ann.sync()
        assert ann.status().server == "server:7702"


async def test_a_volume_moves_under_laptops_that_never_stop_writing(world):
    async def work(laptop):
        for number in range(60):
            await laptop.write_file(f"{laptop.name}{number}", noise(20 * KIB, number))
            await laptop.sync()
            await asyncio.sleep(0.05)

    async with world:
        ann, bob, asleep = [await world.laptop(name) for name in ("ann", "bob", "asleep")]
        world.server.disk.latency_s = 0.01
        await world.server.ask(MoveVolume("main", 1))
        await asleep.sync()
        await asleep.stop()
        working = asyncio.gather(work(ann), work(bob))
        for shard in (0, 1, 2):
            await asyncio.sleep(0.5)
            await world.server.ask(MoveVolume("main", shard))
        assert not working.done()
        await working
        await asleep.start()
        await world.settle()
        assert (len(await asleep.contents()), asleep.conflicts(), asleep.status().server) == (120, [], "server:7702")
        assert copies(world) == ["shards/2/volumes/main"]


@pytest.mark.parametrize("fault", ["disk error", "power loss", "interrupted"])
async def test_a_move_that_is_cut_short_at_any_step_leaves_one_writer_and_loses_nothing(world, logged, fault):
    logged.allow("a shard is not serving", "cannot send changes")
    async with world:
        ann, server, written = await world.laptop("ann"), world.server, {}
        for steps in range(1, 100):
            shard, counted = (await server.ask(Survey())).volumes[0].shard, []
            moving = asyncio.create_task(server.ask(MoveVolume("main", (shard + 1) % 3)))

            def strike(step, steps=steps, counted=counted, moving=moving):
                counted.append(step)
                if len(counted) == steps and fault != "disk error":
                    server.die(power_loss=True) if fault == "power loss" else moving.cancel()
                return len(counted) == steps and fault == "disk error"

            server.disk.fails = strike
            await asyncio.wait([moving], timeout=30)
            server.disk.fails = lambda step: False
            if server.is_dead:
                await server.bury()
                await server.start()
            with contextlib.suppress(OSError, asyncio.CancelledError):
                await moving
            written[b"%d" % steps] = noise(KIB, steps)
            await ann.write_file(b"%d" % steps, written[b"%d" % steps])
            await ann.sync(60)
            assert (await server.ask(Survey())).problems == []
            if len(counted) < steps:
                break
        assert steps > 15
        assert await (await world.laptop("bob")).contents() == written


async def test_a_shard_whose_folder_is_missing_serves_nothing_until_it_is_back(world, logged, tmp_path):
    logged.allow("a shard is not serving")
    async with world:
        await world.server.ask(CreateVolume("far", shard=1))
        ann, near = await world.laptop("ann", invite=world.server.invite(volume="far")), await world.laptop("near")
        await ann.write_file("f", noise(MIB))
        await ann.sync()
        folder = world.server.folder / "shards/1"
        folder.rename(tmp_path / "unplugged")
        await asyncio.sleep(10)
        assert ann.status().phase == "disconnected"
        await world.server.stop()
        await world.server.start()
        assert "shards/1 is missing" in (await world.server.ask(Survey())).problems[0]
        assert not folder.exists()
        await ann.write_file("g", b"waits")
        await near.sync(60)
        with pytest.raises(OSError, match="safe on this laptop"):
            await ann.sync(20)
        (tmp_path / "unplugged").rename(folder)
        await ann.sync(60)
        bob = await world.laptop("bob", invite=world.server.invite(volume="far"))
        assert await bob.contents() == {b"f": noise(MIB), b"g": b"waits"}


async def test_shards_that_hold_volumes_cannot_be_dropped_and_a_lost_map_is_not_a_new_server(world):
    async with world:
        await world.server.ask(CreateVolume("far", shard=1))
        await world.server.stop()
        world.server.shards = 1
        with pytest.raises(OSError, match="shard 1 holds the volume far"):
            await world.server.start()
        world.server.shards, kept = 2, shutil.move(world.server.folder / "placement.json", world.root)
        with pytest.raises(OSError, match=r"placement\.json is missing"):
            await world.server.start()
        shutil.move(kept, world.server.folder)
        await world.server.start()
        assert len((await world.server.ask(Survey())).shards) == 2


async def test_a_shard_obeys_no_late_order_and_stops_when_its_lease_ends(world, logged):
    logged.allow("lost touch", "a shard is not serving")
    async with world:
        ann, data = await world.laptop("ann"), DataFolder(world.server.folder)
        await world.server.stop()
        shard, twin = [
            await LocalHost().start("s", lambda: Shard(data, world.server.link, world.server.env)) for _ in "12"
        ]
        address, homes = Address("server", 7700), {"main": VolumeAssignment(0)}
        order = Assign(0, (address,), read_identity(data), homes, frozenset(), {}, 60)
        first = await shard.ask(order)
        assert not first.is_accepted
        second = await shard.ask(replace(order, token=first.token))
        assert second.is_accepted
        await ann.sync(60)
        assert "another shard" in (await twin.ask(replace(order, token=(await twin.ask(order)).token))).problem
        third = await shard.ask(replace(order, token=second.token, paused=frozenset(homes)))
        fourth = await shard.ask(replace(order, token=second.token))
        assert not fourth.is_accepted
        with pytest.raises(OSError, match="being moved"):
            await ann.sync(20)
        last = await shard.ask(replace(order, token=fourth.token))
        assert third.is_accepted and last.is_accepted
        await ann.sync(30)
        await asyncio.sleep(61)
        assert (ann.status().phase, address in world.network.servers) == ("disconnected", False)
        assert not (await shard.ask(replace(order, token=last.token))).is_accepted
        await asyncio.gather(shard.stop(), twin.stop())


def test_shards_spread_over_machines_and_find_them_again():
    home, one, two = (Machine(f"id{n}", f"10.0.0.{n}", f"host{n}", is_home=not n) for n in range(3))
    seats = [NodeAddress()]
    for _ in range(5):
        seats.append(node_choice.emptiest([home, one, two], seats))
    assert [seat.address for seat in seats] == ["", "10.0.0.1", "10.0.0.2", "10.0.0.1", "10.0.0.2", ""]
    reborn, renumbered = replace(one, id="new"), replace(one, id="new", address="10.0.0.9")
    assert node_choice.machine_at(seats[1], [home, one, reborn], avoiding=one.id) == reborn
    assert node_choice.machine_at(seats[1], [home, renumbered, two]) == renumbered
    assert node_choice.machine_at(seats[1], [home, two]) is None
    assert node_choice.emptiest([home, replace(one, name=home.name)], [NodeAddress()]) == NodeAddress(one.address, "")


async def test_a_move_to_a_disk_that_is_too_small_leaves_nothing_there_and_one_from_a_full_disk_works(world):
    world.server.shards = 2
    async with world:
        ann, disk, other = await world.laptop("ann"), world.server.disk, world.server.folder / "shards/1"
        await ann.write_file("f", noise(300 * KIB))
        await ann.sync()
        disk.capacity = other, 100 * KIB
        with pytest.raises(OSError, match=r"stays on shard 0.*free some space"):
            await world.server.ask(MoveVolume("main", 1))
        assert list(other.glob("volumes/*")) == []
        disk.capacity, disk.space = None, lambda path: (1 << 40 if path.is_relative_to(other) else 0, 1 << 40)
        await world.server.ask(MoveVolume("main", 1))
        assert await (await world.laptop("bob")).read_file("f") == noise(300 * KIB)
