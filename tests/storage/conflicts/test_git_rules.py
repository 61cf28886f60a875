"""The table in docs/git.md. Each scene is what both start from, what ann does, and what bob does, who comes late."""

import asyncio

import pytest

from rig.git_steps import GitDesk

pytestmark = pytest.mark.looptime(noop_cycles=0)
BOTH = "main=1 main@bob=2 | refs/heads/main"
SCENES = {
    **{
        (start, f"set main 1; {first}", f"set main 2; {late}"): BOTH
        for start in ("", "pack")
        for first in ("", "pack")
        for late in ("", "pack")
    },
    ("", "pack", "set main 2"): "main=2",
    ("", "set main 1", "set a 2; pack"): "a=2 main=1",
    ("", "set main 1", "pack"): "main=1",
    ("", "set main 1; pack", "pack"): "main=1",
    ("", "pack", "set main 2; pack; set main 3"): "main=3",
    ("", "set main 1; pack", "set main 2; set main 3"): "main=1 main@bob=3 | refs/heads/main",
    ("", "set a 1; pack", "set b 2; pack; set b 3; pack"): "a=1 b=3 main=0",
    ("pack", "set a 1; pack", "set a 2"): "a=1 a@bob=2 main=0 | refs/heads/a",
    ("set a 1; pack; set a 2", "", "delete a"): "main=0",
    ("pack; set a 1", "pack", "delete main"): "a=1 main=0",
    ("set a 1", "set a 2", "delete a"): "a=2 main=0 | refs/heads/a",
    ("", "set main 1", "set main 2; delete main"): "main=1",
    ("", "attach a", "detach 2; detach 3"): "HEAD@bob=3 main=0 | HEAD",
    ("", "attach a", "detach 2; attach main"): "main=0 | HEAD",
    ("", "add x", "add x"): "main=0",
    ("mkdir objects/ab", "rm objects/ab", "add ab/x"): "main=0",
    ("mkdir objects/ab", "add ab/x", "rm objects/ab"): "main=0",
}


async def test_refs_that_are_changed_apart(world):
    async with world:
        laptops = [await world.laptop("ann"), await world.laptop("bob")]
        desks = {scene: [GitDesk(laptop, f"s{at}.git") for laptop in laptops] for at, scene in enumerate(SCENES)}
        for (start, _, _), (_, late) in desks.items():
            await late.init()
            await late.run(start)
        await world.settle()
        for first, _ in desks.values():
            await first.contents()
        for laptop in laptops:
            laptop.link.cut()
        await asyncio.sleep(60)
        for scene, pair in desks.items():
            for desk, script in zip(pair, scene[1:], strict=True):
                await desk.run(script)
        for laptop in laptops:
            laptop.link.mend()
            await laptop.sync(3600)
        await world.settle()
        for side in (0, 1):
            assert {scene: await pair[side].shown() for scene, pair in desks.items()} == SCENES
        assert await desks["", "add x", "add x"][1].contents("objects/") == {"objects/x": "=ann"}
