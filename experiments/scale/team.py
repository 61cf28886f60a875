"""Laptops that share a folder. A team lives in one process, so one clock and one record of versions cover it."""

import asyncio
import contextlib
import itertools
import os
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from roamfs.actors.client import Client
from roamfs.actors.client.config.config_file import options_from
from roamfs.actors.runtime.waiting import cancel_all, run_all
from roamfs.experiments.engine.contents import Contents, digest
from roamfs.experiments.engine.replay import ClientFiles, read_whole, replay
from roamfs.experiments.engine.scenario import Shape
from roamfs.experiments.engine.snapshot import Snapshot
from roamfs.experiments.engine.stage import fill
from roamfs.experiments.links import Network
from roamfs.experiments.scale.shaping import ShapedTransport
from roamfs.experiments.workloads.sharing import Habit
from roamfs.storage.access.traces import Step

SYNC_S = 600


@dataclass(frozen=True)
class Role:
    shape: Shape
    habit: Habit
    settings: Mapping[str, object] = field(default_factory=dict)


@dataclass
class Tally:
    """Of any number of laptops."""

    reads_s: list[float] = field(default_factory=list)
    writes_s: list[float] = field(default_factory=list)
    durable_s: list[float] = field(default_factory=list)  # from a close until the server has it
    stale_s: list[float] = field(default_factory=list)  # for stale reads, since their version was replaced
    failures: int = 0


class Versions:
    """A writer reads what it replaces. So a version is lost if it has gone, and no writer ever saw it."""

    def __init__(self) -> None:
        self.written: dict[bytes, bytes] = {}  # paths, by digest
        self.replaced_s: dict[bytes, float] = {}

    def lost(self, found: set[tuple[bytes, bytes]]) -> int:
        """Takes digests, each with the path that holds it or that it is a conflict copy of."""
        return sum(item not in found and item[0] not in self.replaced_s for item in self.written.items())


class _Member(ClientFiles):
    def __init__(self, client: Client, versions: Versions, tally: Tally) -> None:
        super().__init__(client)
        self.is_filling = True
        self.timing: list[asyncio.Task[None]] = []
        self._versions = versions
        self._tally = tally

    async def do(self, step: Step, data: bytes) -> bytes:
        began_s = time.monotonic()
        versions = self._versions
        if step.call != "write" or self.is_filling:
            read = await super().do(step, data)
            if step.call == "read" and (replaced_s := versions.replaced_s.get(digest(read), began_s)) < began_s:
                self._tally.stale_s.append(began_s - replaced_s)
        else:
            async with await self.client.tree.open((await self.client.stat(step.path)).node, os.O_RDWR) as handle:
                read = await read_whole(handle)
                await handle.truncate(0)
                await handle.write(0, data)
            versions.replaced_s.setdefault(digest(read), time.monotonic())
            self.timing.append(asyncio.create_task(self._time_sending(time.monotonic())))
        if step.call == "write":
            versions.written[digest(data)] = step.path
        return read

    async def sync(self) -> None:
        await self.client.sync(SYNC_S)

    async def _time_sending(self, closed_s: float) -> None:
        await self.client.sent(SYNC_S)
        self._tally.durable_s.append(time.monotonic() - closed_s)


class Team:
    def __init__(self, number: int, roles: Sequence[Role], seed: int, tally: Tally) -> None:
        self.folder = b"t%05d" % number
        self._roles = roles
        self._tally = tally
        self._contents = Contents(f"{seed} {number}")
        self._versions = Versions()
        self._rng = random.Random(f"{seed} {number}")
        self._links = [role.shape.link(Network()) for role in roles]
        self._members: dict[int, _Member] = {}

    async def join(self, states: Path, invites: Sequence[str], running: contextlib.AsyncExitStack) -> None:
        """The first makes the shared files. Each makes its own."""

        async def join_one(number: int, role: Role, snapshot: Snapshot) -> None:
            name = f"{self.folder.decode()}-{number}"
            own = self._own(number)
            options = options_from({"name": name, **role.settings})
            transport = ShapedTransport(self._links[number])
            starting = Client.start(states / name, invites[number], options, transport=transport)
            member = _Member(await running.enter_async_context(starting), self._versions, self._tally)
            self._members[number] = member
            await fill(member, {**snapshot, own: None, **role.habit.files_in(own)}, self._contents)
            member.is_filling = False

        shared = {path: size for role in self._roles for path, size in role.habit.files_in(self._shared).items()}
        await join_one(0, self._roles[0], {self.folder: None, self._shared: None, **shared})
        await run_all(*(join_one(number, role, {}) for number, role in enumerate(self._roles) if number))

    async def work(self, for_s: float) -> None:
        async def use(number: int, role: Role) -> None:
            steps = role.habit.steps(random.Random(self._rng.random()), self._own(number), self._shared)
            wanted = itertools.takewhile(lambda step: time.monotonic() + step.pause_s < end_s, steps)
            for done in await replay(self._members[number], wanted, self._contents, time.monotonic):
                self._tally.failures += done.has_failed
                if not done.has_failed:
                    (self._tally.reads_s if done.step.call == "read" else self._tally.writes_s).append(done.took_s)

        end_s = time.monotonic() + for_s
        cutting = [
            asyncio.create_task(role.shape.keep_cutting(link, random.Random(self._rng.random())))
            for role, link in zip(self._roles, self._links, strict=True)
        ]
        try:
            await run_all(asyncio.sleep(for_s), *map(use, itertools.count(), self._roles))
        finally:
            await cancel_all(cutting)

    async def settle(self) -> None:
        for member in self._members.values():
            await asyncio.gather(*member.timing)
            await member.sync()

    async def lost(self, newcomer: Client) -> int:
        """Versions that a new laptop finds neither in place nor in a conflict copy."""
        found = set()
        for folder in (self._shared, *map(self._own, range(len(self._roles)))):
            for name in await newcomer.tree.list((await newcomer.stat(folder)).node):
                path = folder + b"/" + name
                found.add((digest(await newcomer.read_file(path)), path.partition(b".conflict-")[0]))
        return self._versions.lost(found)

    async def out_of_step(self, newcomer: Client) -> int:
        """Laptops that, having caught up, see other versions of the shared files than a new one does."""

        async def versions(client: Client) -> list[int]:
            await client.catch_up()
            names = await client.tree.list((await client.stat(self._shared)).node)
            return [(await client.stat(self._shared + b"/" + name)).version for name in names]

        expected = await versions(newcomer)
        return sum([await versions(member.client) != expected for member in self._members.values()])

    @property
    def _shared(self) -> bytes:
        return self.folder + b"/shared"

    def _own(self, number: int) -> bytes:
        return b"%s/own%d" % (self.folder, number)
