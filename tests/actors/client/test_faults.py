"""Seeded runs of laptops and a server that crash, lose power and lose their links at any moment."""

import asyncio
import contextlib
import errno
import os
import random

import pytest

from rig.data import KIB, MIB, noise
from roamfs.actors.client import ROOT
from roamfs.storage.errors import Unreachable

pytestmark = pytest.mark.looptime(noop_cycles=0)


class Owner:
    """Works in a directory of its own, so it knows every state that the directory may be in."""

    def __init__(self, laptop, directory, rng):
        self.laptop, self.directory, self.rng = laptop, directory, rng
        self.states = [{}]  # since the last that is known to be on disk
        self.ever = {b""}

    async def change(self):
        tree, rng, state = self.laptop.tree, self.rng, dict(self.states[-1])
        name, other = rng.sample([b"a", b"b", b"c", b"d"], 2)
        data = noise(rng.choice([10, 50 * KIB, MIB]), rng.random())
        kind = rng.choice(["write", "write", "patch", "rename", "remove"]) if name in state else "create"
        if kind == "remove":
            await tree.remove(self.directory, name)
            del state[name]
        elif kind == "rename":
            await tree.rename((self.directory, name), (self.directory, other))
            state[other] = state.pop(name)
        else:
            if kind == "create":
                handle = await tree.create(self.directory, name)
                self.states.append(state | {name: b""})
            else:
                node = (await tree.lookup(self.directory, name)).node
                handle = await tree.open(node, os.O_RDWR | (os.O_TRUNC if kind == "write" else 0))
            async with handle:
                at = rng.randint(0, len(state[name])) if kind == "patch" else 0
                await handle.write(at, data)
                old = state[name] if kind == "patch" else b""
                state[name] = old[:at] + data + old[at + len(data) :]
                self.ever.add(state[name])
                if rng.random() < 0.2:
                    await handle.fsync()
                    self.states = []
        self.states.append(state)

    async def crash(self, *, power_loss):
        await self.laptop.crash(power_loss=power_loss)
        self.laptop.link.mend()
        await self.laptop.start()
        if not self.laptop.world.server.placement:
            await self.laptop.world.server.start()
        await self.laptop.sync(600)
        found = await self.laptop.contents(self.directory, self.laptop.name.encode() + b"/")
        state = {path.split(b"/")[1]: data for path, data in found.items()}
        assert state in (self.states if power_loss else self.states[-1:])
        self.states = [state]


async def test_the_promises_hold_through_any_mix_of_faults(world, logged, seed):
    logged.allow("the journal")
    rng = world.rng = random.Random(seed)
    async with world:
        owners = []
        for name in ("ann", "bob"):
            shape = {"rate_bytes_per_s": rng.choice([MIB, 50 * MIB]), "round_trip_s": rng.choice([0.002, 0.1])}
            laptop = await world.laptop(name, options={"cache_bytes": rng.choice([2, 100]) * MIB}, **shape)
            owners.append(Owner(laptop, await laptop.mkdir(name.encode()), rng))
        await world.settle()
        for _ in range(150):
            owner, other = rng.sample(owners, 2)
            await asyncio.sleep(rng.choice([0, 0, 0, 0.003, 0.03, 0.1, 3]))
            await act(world, rng, owner, other)
        if not world.server.placement:
            await world.server.start()
        for owner in owners:
            owner.laptop.link.mend()
        await world.settle()
        await world.server.crash(power_loss=True)
        await world.server.start()
        expected = {owner.laptop.name.encode(): None for owner in owners}
        for owner in owners:
            expected |= {owner.laptop.name.encode() + b"/" + name: data for name, data in owner.states[-1].items()}
        await world.laptop("new")
        for laptop in world.laptops:
            assert await laptop.contents(ROOT) == expected
            assert laptop.conflicts() == []
    records = [record for _, record in world.server.records()]
    assert len(records) == len(set(records))


async def act(world, rng, owner, other):
    link, server, dice = owner.laptop.link, world.server, rng.random()
    if dice < 0.6:
        with contextlib.suppress(Unreachable):  # a patch may need a manifest page that was evicted
            await owner.change()
    elif dice < 0.8:
        try:
            data = await owner.laptop.read_file(f"{other.laptop.name}/{rng.choice('abcd')}")
        except OSError as error:
            assert error.errno in (errno.ENOENT, errno.EHOSTUNREACH, errno.EBUSY, errno.ESTALE)
        else:
            assert data in other.ever
    elif dice < 0.9:
        rng.choice([link.cut, link.mend, link.mend, link.reset])()
    elif dice < 0.95:
        await owner.crash(power_loss=rng.random() < 0.5)
    elif server.placement:
        await server.crash(power_loss=rng.random() < 0.5)
    else:
        await server.start()
