"""One run, from its seed."""

import asyncio
import contextlib
import hashlib
import random
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import structlog

from roamfs.actors.client import Options
from roamfs.actors.runtime.waiting import cancel_all, run_all
from roamfs.actors.server.placement.commands import Recheck
from roamfs.experiments.links import Link
from roamfs.experiments.simulator import checks, faults
from roamfs.experiments.simulator.jobs import Jobs, is_of_jobs
from roamfs.experiments.simulator.oracle import Oracle, Violation
from roamfs.experiments.simulator.state_copies import StateCopy
from roamfs.experiments.simulator.sticks import Sticks
from roamfs.experiments.simulator.user import User
from roamfs.experiments.virtual_time import VirtualLoop
from roamfs.experiments.world import Laptop, Machine, Server, copy_folder, new_server
from roamfs.storage.limits import MIB
from roamfs.storage.volume.data_folder import FIRST_VOLUME

_LONGEST_S = 3600  # of virtual time; anything slower has hung
_SYNC_S = 600
_MENDING_S = 12
_MOST_CLONES = 2
_MEMORY_FOLDER = Path("/dev/shm")  # LMDB really syncs, which takes no time there


@dataclass
class Result:
    seed: int
    failure: str | None = None
    trace: list[str] = field(default_factory=list)
    tally: Counter[str] = field(default_factory=Counter)

    @property
    def digest(self) -> str:
        return hashlib.sha256("\n".join(self.trace).encode()).hexdigest()[:16]


def simulate(seed: int) -> Result:
    result = Result(seed)
    warnings = list[str]()
    with (
        tempfile.TemporaryDirectory(prefix="roamfs-", dir=_MEMORY_FOLDER if _MEMORY_FOLDER.is_dir() else None) as root,
        _logging_to(warnings),
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
    ):
        runner.get_loop().set_exception_handler(lambda _, context: warnings.append(str(context)))
        try:
            run = _Run(Path(root), result)
            runner.run(run.run())
            checks.check_log(warnings, disks_failed=run.disks_failed, was_copied=run.was_copied)
        except Exception as error:
            cause = str(error) if isinstance(error, Violation) else "".join(traceback.format_exception(error))
            result.failure = "\n".join([cause, *(f"logged: {w}" for w in warnings[:3] if w not in cause)])
    return result


class _Run:
    def __init__(self, root: Path, result: Result) -> None:
        self._root = root
        self._result = result
        rng = random.Random(result.seed)
        self._rng = rng
        self._oracle = Oracle(self._fork())
        self._server = new_server(root, self._fork())
        self._laptops: list[Laptop] = []
        self._crash_odds = rng.choice([0, 0.03, 0.1])
        self._link_odds = rng.choice([0.03, 0.1, 0.25])
        self._sticks = Sticks(root, self._fork())
        self._is_working = True
        self._server.shards = rng.choice([1, 1, 2, 3])
        self._read_odds = rng.choice([0, 0, 0.1, 0.3])
        self._rot_odds = rng.choice([0, 0, 0.1, 0.4])
        self._copy_odds = rng.choice([0, 0, 0.1, 0.25])
        self._jobs = Jobs(self._oracle, self._fork())
        if self._jobs and rng.random() < 0.6:  # these hide most of what locks and logs promise
            self._read_odds = 0
            self._rot_odds = 0
            self._copy_odds = 0
        self._users: list[User] = []
        self._clones: list[asyncio.Task[None]] = []
        self._has_rotted = False
        self._was_rolled_back = False
        self.was_copied = False

    @property
    def disks_failed(self) -> bool:
        return self._oracle.may_fail

    async def run(self) -> None:
        try:
            async with asyncio.timeout(_LONGEST_S):
                await self._server.start()
                users = [
                    User(await self._join(f"l{n}"), self._oracle, self._jobs, self._fork())
                    for n in range(self._rng.choice([1, 2, 2, 2, 3, 3, 4]))
                ]
                self._users = users
                await self._begin(users)
                await run_all(self._work_all(users), self._upset_server(self._fork()))
                await cancel_all(self._jobs.watchers)
                await self._heal(users)
                await self._check(is_alone=len(users) == 1 and not self.was_copied)
        finally:
            await cancel_all([*self._clones, *self._jobs.watchers])
            for machine in (*self._laptops, self._server):
                await machine.stop()
        checks.check_server(self._server, has_rotted=self._has_rotted)

    def _fork(self) -> random.Random:
        return random.Random(self._rng.random())

    def _note(self, who: str, what: str) -> None:
        self._result.trace.append(f"{asyncio.get_running_loop().time():11.6f} {who}: {what}")
        self._result.tally[what.split(maxsplit=1)[0]] += 1

    async def _join(self, name: str) -> Laptop:
        rng = self._rng
        link = Link(self._server.link.network)
        laptop = Laptop(self._root / name, link, self._fork(), rng.choice([0, 0, -86_400, 86_400]) * 10**9)
        writeback = rng.choice([*6 * ["async"], "logged", "sync"])
        laptop.options = Options(name=name, cache_bytes=rng.choice([1, 100]) * MIB, writeback=writeback)
        await laptop.start(self._server.invite())
        self._laptops.append(laptop)
        return laptop

    async def _begin(self, users: list[User]) -> None:
        """Something to share, which each has read or not."""
        first = users[0]
        if self._jobs:
            await self._jobs.begin(first.laptop.client)
        for action in (*3 * [first.mkdir], *6 * [first.write], first.sync):
            self._note(first.laptop.name, await first.act(action))
        for user in users:
            for action in (user.sync, user.walk) if self._rng.random() < 0.85 else ():
                self._note(user.laptop.name, await user.act(action))
            faults.reshape(user.laptop.link, self._rng)
            if self._rng.random() < 0.4:
                user.laptop.link.cut()
        for machine in (self._server, *self._laptops):
            machine.disk.latency_s = self._rng.choice([0, 0.001, 0.02])

    async def _work_all(self, users: list[User]) -> None:
        await run_all(*(self._work(user, self._fork()) for user in users))
        for clone in self._clones:  # it may have clones of its own
            await clone
        self._is_working = False

    async def _work(self, user: User, rng: random.Random) -> None:
        laptop = user.laptop

        async def act() -> None:
            self._note(laptop.name, await user.act())

        def died(power_loss: bool) -> None:
            user.note_death(power_loss=power_loss)
            self._note(laptop.name, "power-loss" if power_loss else "crash")

        copy: StateCopy | None = None
        for _ in range(rng.randint(8, 32)):
            await asyncio.sleep(rng.choice([1e-6, 1e-6, 0.003, 0.03, 0.3, 2]))
            if rng.random() < self._link_odds:
                fault = faults.upset_link(laptop, rng)
                self._note(laptop.name, fault)
                user.jobs.presence.note_fault(fault)
            if rng.random() < self._sticks.odds:
                self._note(laptop.name, await self._sticks.handle(laptop))
            if rng.random() < self._read_odds:
                self._upset_disk(laptop, rng)
            if rng.random() < self._copy_odds:
                copy = await self._handle_copy(user, copy, rng)
            if rng.random() >= self._crash_odds:
                await act()
                continue
            acting = asyncio.create_task(act())
            await asyncio.sleep(rng.choice([0, 0.002, 0.05]))
            await faults.kill(laptop, rng, died)
            if acting.done():
                acting.result()
            await cancel_all([acting])
            user.note_death(power_loss=False)
            await laptop.bury()
            await self._restart(laptop, rng)

    async def _handle_copy(self, user: User, copy: StateCopy | None, rng: random.Random) -> StateCopy | None:
        """Take a copy of the state folder, or use the one that there is. Returns the one that there is then."""
        laptop = user.laptop
        if copy is None:
            self._note(laptop.name, "copy-state")
            return StateCopy(user, self._root / f"{laptop.name}-copy")
        self.was_copied = True
        self._jobs.locks.was_copied = True
        if rng.random() < 0.6 or len(self._clones) == _MOST_CLONES:
            self._note(laptop.name, "roll-back")
            self._was_rolled_back = True
            await copy.put_back()
            await self._restart(laptop, rng)
        else:
            self._note(laptop.name, "clone")
            self._clones.append(asyncio.create_task(self._work_on_clone(self._clone(laptop, copy, rng), self._fork())))
        return copy if rng.random() < 0.3 else None

    def _clone(self, original: Laptop, copy: StateCopy, rng: random.Random) -> User:
        link = Link(self._server.link.network)
        laptop = Laptop(self._root / f"clone{len(self._clones)}", link, self._fork())
        laptop.options = original.options
        copy_folder(copy.folder, laptop.folder)
        faults.reshape(link, rng)
        if rng.random() < 0.4:
            link.cut()
        self._laptops.append(laptop)
        self._users.append(User(laptop, self._oracle, self._jobs, self._fork()))
        return self._users[-1]

    async def _work_on_clone(self, user: User, rng: random.Random) -> None:
        await self._restart(user.laptop, rng)
        await self._work(user, rng)

    def _upset_disk(self, machine: Machine, rng: random.Random) -> None:
        self._oracle.may_fail = True
        if rng.random() < 0.2:
            self._note(machine.name, "short-listings")
            faults.shorten_listings(machine, rng)
            return
        failures = faults.fail_reads(machine, rng)
        self._note(machine.name, f"failed-reads {failures}")
        self._oracle.may_have_holes |= machine is self._server and failures > 1  # it then takes a chunk for damaged

    async def _restart(self, machine: Laptop | Server, rng: random.Random) -> None:
        """A start that meets a failing disk may fail, but must harm nothing: the next has to succeed."""
        if self._read_odds and rng.random() < 0.5:
            self._upset_disk(machine, rng)
            try:
                await machine.start()
                return
            except OSError:
                self._note(machine.name, "failed-start")
                faults.heal_disk(machine)
        await machine.start()

    async def _upset_server(self, rng: random.Random) -> None:
        server = self._server
        chores = list[asyncio.Task[None]]()
        crash_odds = rng.choice([0, 0.1, 0.3])
        collect_odds = rng.choice([0, 0, 0.1, 0.4] + [0, 0, 0] * bool(self._jobs))
        try:
            while self._is_working:
                await asyncio.sleep(rng.choice([0.05, 0.5, 2]))
                if rng.random() < collect_odds:
                    self._oracle.may_have_holes = True
                    retention_s = rng.choice([0, 0, 2])
                    self._note("server", f"gc {retention_s}")
                    chores.append(asyncio.create_task(faults.collect(server, retention_s * 10**9)))
                if server.shards > 1 and rng.random() < 0.3:
                    shard = rng.randrange(server.shards)
                    self._note("server", f"move {shard}")
                    chores.append(asyncio.create_task(faults.move(server, shard)))
                    await asyncio.sleep(rng.choice([0, 0.01, 0.1, 0.3]))
                if rng.random() < self._read_odds:
                    self._upset_disk(server, rng)
                if rng.random() < self._rot_odds:
                    self._has_rotted = True
                    self._oracle.may_fail = True
                    self._oracle.may_have_holes = True
                    self._note("server", f"rot {faults.rot(server, rng)}")
                if rng.random() < crash_odds:
                    await faults.kill(server, rng, lambda lost: self._note("server", "power-loss" if lost else "crash"))
                    await server.bury()
                    checks.check_server(server, has_rotted=self._has_rotted)
                    await asyncio.sleep(rng.choice([0, 0.5, 6]))
                    await self._restart(server, rng)
            await asyncio.gather(*chores)
        finally:
            await cancel_all(chores)

    async def _heal(self, users: list[User]) -> None:
        for machine in (self._server, *self._laptops):
            faults.heal_disk(machine)
        for user in self._rng.sample(users, len(users)):
            user.laptop.link.mend()
            await user.close_all()
            await asyncio.sleep(self._rng.choice([0, 6]))
        for laptop in (*self._laptops, *self._laptops):
            try:
                await laptop.client.sync(_SYNC_S)
            except OSError as error:
                raise Violation(f"{laptop.name} cannot sync: {error}") from None

    async def _check(self, *, is_alone: bool) -> None:
        """The server loses power first, since `sync` has promised that it may."""
        laptops = list(self._laptops)
        await self._server.crash(power_loss=True)
        suspects = self._server.suspects() if self._has_rotted else []
        await self._server.start()
        newcomer = await self._join("new")
        await newcomer.client.sync(_SYNC_S)
        expected = await checks.snapshot(newcomer.client)
        if self._has_rotted:
            await asyncio.sleep(_MENDING_S)
            expected = await checks.snapshot(newcomer.client)
            await checks.check_damage_is_reported(self._server, expected, has_rotted=True)
            await self._server.ask(Recheck(FIRST_VOLUME, suspects))  # as `fsck` does, for what no read has met
            await asyncio.sleep(_MENDING_S)
            expected = await checks.snapshot(newcomer.client)
        await checks.check_damage_is_reported(self._server, expected, has_rotted=self._has_rotted)
        if not self._was_rolled_back:
            await checks.check_no_name_is_hidden(newcomer.client, expected)
        for path, facts in expected.items():
            state = "damaged" if facts.is_damaged else "holds"
            self._note("tree", f"{state} {path!r} {facts.node} {facts.mode:o} {facts.size}")
        for conflict in newcomer.client.conflicts():
            self._note("tree", f"conflict-{conflict.kind} {conflict.path!r} {conflict.copy!r}")
        of_users = [facts for path, facts in expected.items() if not is_of_jobs(path)]
        contents = [facts.content for facts in of_users if facts.content is not None]
        self._oracle.check_survivors(contents, [facts.size for facts in of_users if facts.is_damaged])
        of_jobs = {path: facts.content for path, facts in expected.items() if is_of_jobs(path) and facts.content}
        await self._jobs.check(newcomer.client, of_jobs)
        checks.check_conflicts(newcomer, expected, is_alone=is_alone)
        for laptop in laptops:
            await self._sticks.put_away(laptop)
            if laptop.client.pins():
                laptop.link.cut()
                await laptop.crash(power_loss=True)
                await laptop.start()
                await checks.check_pins(laptop, expected)
                laptop.link.mend()
                if any(facts.is_damaged for facts in expected.values()):  # a good copy may be back in its cache
                    await laptop.client.sync(_SYNC_S)
                    await asyncio.sleep(_MENDING_S)
                    expected = await checks.snapshot(newcomer.client)
            await laptop.client.sync(_SYNC_S)
            await checks.check_agreement(laptop, newcomer, expected)
            self._note(laptop.name, f"carried {laptop.link.carried_bytes}")
        roomy = [laptop for laptop in laptops if laptop.options.cache_bytes > MIB]
        if roomy and not self._has_rotted:
            await checks.check_held_files(roomy[-1], newcomer, expected, self._fork())


@contextlib.contextmanager
def _logging_to(warnings: list[str]) -> Iterator[None]:
    def keep(_: object, __: str, event: MutableMapping[str, Any]) -> NoReturn:
        warnings.append(" ".join(map(str, [event.pop("event"), *event.values()])))
        raise structlog.DropEvent

    before = structlog.get_config()
    processors: list[Any] = [structlog.processors.format_exc_info, keep]
    structlog.configure(processors=processors, wrapper_class=structlog.make_filtering_bound_logger("warning"))
    try:
        yield
    finally:
        structlog.configure(**before)
