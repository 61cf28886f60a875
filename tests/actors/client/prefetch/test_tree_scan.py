import asyncio
import random

import pytest

from rig.data import KIB, MIB
from rig.reading import ROUND_TRIP_S, far_laptop, is_here, read, received_bytes, round_trips, served, walk

pytestmark = pytest.mark.looptime(noop_cycles=0)
FOLDERS = [f"top/{outer}{inner}" for outer in ("b", "m", "x") for inner in ("", "/c", "/n", "/n/deep", "/y")]
TREE = {f"{folder}/{name}{kind}": KIB for folder in FOLDERS for name in "adfhkpsz" for kind in (".c", ".o")}
BESIDE = {f"under/{number}": 50 * KIB for number in range(20)}


@pytest.mark.parametrize("files_first", [False, True])
async def test_a_walk_costs_few_round_trips_in_either_order_and_stays_in_its_tree(world, files_first):
    async with world:
        await served(world, TREE | BESIDE)
        bob = await far_laptop(world)
        began_s = world.clock.monotonic()
        await walk(bob, "top", files_first=files_first)
        assert (world.clock.monotonic() - began_s) / ROUND_TRIP_S < len(TREE) / 10
        await asyncio.sleep(30)
        assert received_bytes(bob) < 1.4 * sum(TREE.values())


async def test_a_walk_learns_which_kinds_of_file_are_skipped(world):
    tree = {path: 20 * KIB if path.endswith(".o") else size for path, size in TREE.items()}
    async with world:
        await served(world, tree)
        bob = await far_laptop(world)
        await walk(bob, "top", wanted=lambda path: path.endswith(".c"))
        assert bob.status().prefetch.hits > 100
        assert received_bytes(bob) < sum(tree.values()) / 3


@pytest.mark.parametrize("how", ["listing", "looking at each file"])
async def test_names_alone_are_fetched_for_a_program_that_reads_nothing(world, how):
    tree = {f"top/{outer:02}/{inner}/f": 10 * KIB for outer in range(20) for inner in range(5)}
    async with world:
        await served(world, tree)
        bob = await far_laptop(world)
        began_s = world.clock.monotonic()
        if how == "listing":
            await walk(bob, "top", wanted=lambda _: False)
        else:
            assert [(await bob.stat(path)).size for path in tree] == list(tree.values())
        assert (world.clock.monotonic() - began_s) / ROUND_TRIP_S < 12
        assert received_bytes(bob) < 40 * KIB


async def test_an_import_that_takes_a_packages_modules_in_no_order(world):
    modules = {f"package/{number}.pyc": 4 * KIB for number in range(40)}
    async with world:
        await served(world, modules | {"package/data.bin": 100 * KIB})
        bob = await far_laptop(world)
        assert await round_trips(bob, random.Random(1).sample(list(modules), 30)) < 12
        assert not await is_here(bob, "package/data.bin")


@pytest.mark.parametrize("size_bytes", [200 * KIB, MIB])
async def test_peeking_at_every_photo_fetches_nothing_more_even_between_sidecars_read_whole(world, size_bytes):
    photos = {f"p/{n:02}{kind}": size for n in range(30) for kind, size in ((".jpg", size_bytes), (".xmp", 100))}
    async with world:
        await served(world, photos)
        spent_bytes = []
        for prefetch in (True, False):
            laptop = await far_laptop(world, f"l{prefetch}", prefetch=prefetch)
            await laptop.tree.list((await laptop.stat("p")).node)
            await round_trips(laptop, photos, most_bytes=16 * KIB)
            await asyncio.sleep(30)
            spent_bytes.append(received_bytes(laptop))
        assert spent_bytes[0] < 1.02 * spent_bytes[1]


async def test_the_rest_of_a_file_follows_more_than_a_peek_until_that_keeps_being_wrong(world):
    films = {f"d{number}/film": 3 * MIB for number in range(8)}
    async with world:
        await served(world, films)
        bob = await far_laptop(world)
        await read(bob, "d0/film", 256 * KIB)
        await read(bob, "d1/film", 400 * KIB)
        await asyncio.sleep(10)
        assert (await is_here(bob, "d0/film"), await is_here(bob, "d1/film")) == (False, True)
        await round_trips(bob, list(films)[2:], most_bytes=400 * KIB)
        assert bob.status().prefetch.sources["rest of file"].backed_off
        await asyncio.sleep(30)
        assert not await is_here(bob, "d7/film")
