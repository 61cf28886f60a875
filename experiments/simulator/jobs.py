"""What runs beside the users in some seeds: programs that lock, and jobs that log. They keep to one folder."""

import asyncio
import random
import stat
from collections.abc import Mapping

from roamfs.actors.client import ROOT, Client
from roamfs.experiments.simulator.lockers import BESIDE, LOCKED, Locker, LockOracle
from roamfs.experiments.simulator.loggers import FOLDER, Log, Logger, check_logs
from roamfs.experiments.simulator.oracle import Oracle
from roamfs.experiments.simulator.presence import Presence
from roamfs.experiments.world import Laptop


def is_of_jobs(path: bytes) -> bool:
    return path.partition(b"/")[0] == FOLDER


class Jobs:
    def __init__(self, oracle: Oracle, rng: random.Random) -> None:
        self.lock_weight = rng.choice([0, 0, 10, 60])
        self.log_weight = rng.choice([0, 0, 5, 30])
        self.locks = LockOracle(oracle)
        self.logs: list[Log] = []
        self.watchers: list[asyncio.Task[None]] = []

    def __bool__(self) -> bool:
        return bool(self.lock_weight or self.log_weight)

    async def begin(self, client: Client) -> None:
        await client.tree.make(ROOT, FOLDER, stat.S_IFDIR | 0o755)
        for path in (LOCKED, BESIDE):
            await client.write_file(path, b"start\n")

    async def check(self, client: Client, contents: Mapping[bytes, bytes]) -> None:
        self.locks.check_survivors(contents.get(LOCKED, b""), contents.values())
        if self.locks.has_sound_disks:
            await check_logs(client, self.logs, contents)


class LaptopJobs:
    def __init__(self, jobs: Jobs, laptop: Laptop, rng: random.Random) -> None:
        self.presence = Presence(laptop)
        self.locker = Locker(laptop, self.presence, jobs.locks, rng)
        self.logger = Logger(laptop, self.presence, jobs.logs, rng)
        self._jobs = jobs
        if jobs:
            jobs.watchers.append(asyncio.create_task(self.presence.run()))

    def note_death(self, *, power_loss: bool) -> None:
        self.presence.look()
        self.locker.note_death()
        self.logger.note_death(power_loss=power_loss)

    async def close(self) -> None:
        await self.locker.close()
        await self.logger.close()

    async def watch(self) -> object:
        return await self.logger.watch(has_sound_disks=self._jobs.locks.has_sound_disks)
