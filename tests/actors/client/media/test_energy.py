"""Read from any, write to many, on simulated devices."""

import asyncio

import pytest

from rig.data import KIB, MIB, noise
from rig.reading import read, served
from rig.sticks import Stick
from roamfs.actors.runtime.power_supply import PowerSupply, Supply
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.errors import Invalid

pytestmark = pytest.mark.looptime(noop_cycles=0)
WIFI = {"rate_bytes_per_s": 600 * KIB, "round_trip_s": 0.005}


async def with_sleeping_disk(world, files, **options):
    ann, bob = await served(world, files), await world.laptop("bob", options=options, **WIFI)
    disk = await Stick(world, profile="disk").add(ann, "")
    await disk.carry_to(bob)
    await asyncio.sleep(60)
    assert disk.stats().state == "asleep"
    return bob, disk, disk.hardware.power.wakes


@pytest.mark.parametrize(("read_from", "is_masked"), [("cheapest", True), ("devices", False)])
async def test_a_small_read_does_not_wait_for_a_spin_up(world, read_from, is_masked):
    async with world:
        bob, disk, wakes = await with_sleeping_disk(world, {"small": 4 * KIB}, read_from=read_from)
        began_s = world.clock.monotonic()
        assert await read(bob, "small") == noise(4 * KIB, "small")
        took_s = world.clock.monotonic() - began_s
        await asyncio.sleep(60)
        assert (took_s < 0.02, took_s > 0.8, disk.hardware.power.wakes == wakes) == (
            is_masked,
            not is_masked,
            is_masked,
        )


@pytest.mark.parametrize("prefetch", [False, True])
async def test_a_long_read_starts_on_the_network_wakes_the_disk_and_moves_to_it(world, prefetch):
    async with world:
        bob, disk, wakes = await with_sleeping_disk(world, {"film": 16 * MIB}, prefetch=prefetch)
        async with await bob.open("film") as handle:
            waits_s, data = [], b""
            for at in range(0, 16 * MIB, 128 * KIB):
                began_s = world.clock.monotonic()
                data += await handle.read(at, 128 * KIB)
                waits_s.append(world.clock.monotonic() - began_s)
        assert (data, disk.hardware.power.wakes) == (noise(16 * MIB, "film"), wakes + 1)
        assert (max(waits_s) < 0.8, sum(waits_s) < 5) == (True, True)
        assert 200 * KIB < bob.link.carried_bytes[1] < 2.5 * MIB


async def test_writes_reach_every_device_in_one_burst_when_the_first_is_due_and_reads_see_the_queue(world):
    async with world:
        await served(world, {"theirs": 600 * KIB, "filler": 2 * MIB})
        bob = await world.laptop("bob", options={"cache_bytes": MIB})
        slow, quick = await Stick(world, "slow", "disk").add(bob), await Stick(world).add(bob, max_delay_s=5)
        await asyncio.sleep(60)
        wakes = slow.hardware.power.wakes
        for path in ("theirs", "filler"):
            await read(bob, path)
        assert bob.client._laptop.status_source.devices.pool.size_bytes < 2.7 * MIB
        for number in range(5):
            await bob.write_file(f"f{number}", noise(10 * KIB, number))
            await asyncio.sleep(4)
        assert (slow.files("*.data"), bool(quick.files("*.data"))) == ([], True)
        await bob.devices.detach(quick.path)
        bob.link.cut()
        assert await read(bob, "theirs") == noise(600 * KIB, "theirs")
        await asyncio.sleep(25)
        assert slow.hardware.power.wakes == wakes + 1
        assert noise(10 * KIB, 4) in b"".join(path.read_bytes() for path in slow.files("*.data"))


async def test_the_queues_flush_from_three_quarters_and_never_pass_their_cap_by_much(world):
    async with world:
        bob = await world.laptop("bob", options={"queue_memory_bytes": 4 * MIB})
        stick = await Stick(world).add(bob, max_delay_s=3600)
        pool, sizes = bob.client._laptop.status_source.devices.pool, []
        await bob.write_file("first", noise(2 * MIB))
        await asyncio.sleep(60)
        assert stick.files("*.data") == []
        await bob.write_file("second", noise(20 * MIB, 1))
        for _ in range(500):
            await asyncio.sleep(0.01)
            sizes.append(pool.size_bytes)
        assert 3 * MIB <= max(sizes) < 6 * MIB
        assert sum(path.stat().st_size for path in stick.files("*.data")) > 18 * MIB


async def test_on_battery_saves_go_in_bursts_but_a_pull_or_a_sync_goes_at_once(world):
    async with world:
        bob, ann = await world.laptop("bob"), await world.laptop("ann", options={"energy_weight": 1})
        await ann.write_file("doc", b"old")
        await world.settle()
        await bob.read_file("doc")
        ann.supply.supply, pending = Supply(on_battery=True), []
        for number in range(4):
            await ann.write_file(f"f{number}", b"x")
            await asyncio.sleep(9)
            pending.append(ann.status().pending_ops)
        assert pending == [2, 4, 6, 0]
        began_s = world.clock.monotonic()
        await ann.write_file("doc", b"new")
        await asyncio.sleep(0.1)
        assert await bob.read_file("doc") == b"new"
        await ann.write_file("last", b"x")
        await ann.sync()
        assert world.clock.monotonic() - began_s < 1


def test_the_battery_and_a_suspended_disk_are_read_from_sysfs(tmp_path):
    def put(folder, **files):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / folder / name).write_text(f"{text}\n")

    assert PowerSupply(tmp_path).now() == Supply(False, 5)
    put("class/power_supply/mouse", type="Battery", scope="Device", status="Discharging")
    put("class/power_supply/BAT0", type="Battery", status="Charging", current_now=500_000, voltage_now=12_000_000)
    assert PowerSupply(tmp_path).now() == Supply(False, 5)
    put("class/power_supply/BAT0", status="Discharging")
    assert PowerSupply(tmp_path).now() == Supply(True, 6)
    put("block/sdb/device/power", control="auto", runtime_status="suspended")
    put("block/sdb/sdb1", partition=1)
    put("dev/block")
    (tmp_path / "dev/block/8:17").symlink_to("../../block/sdb/sdb1")
    assert [PowerSupply(tmp_path).is_suspended(number) for number in ("8:17", "0:50")] == [True, None]


@pytest.mark.parametrize(
    ("line", "saying"),
    [("wake_s = 2", None), ("wake-s = -1", "wake-s"), ("wake = 1", "did you mean"), ("sleep-watts = 9", "above")],
)
def test_a_profile_of_ones_own(tmp_path, line, saying):
    (path := tmp_path / "mine.toml").write_text(f"read-watts = 2\nwrite-watts = 2\nidle-watts = 1\n{line}", "utf-16")
    if saying:
        with pytest.raises(Invalid, match=saying):
            load_profile(str(path))
    else:
        assert (load_profile(str(path)).name, load_profile(str(path)).wake_s) == ("mine", 2)
