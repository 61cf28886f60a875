"""A server and laptops in this process: the production actors, on simulated links and disks."""

import contextlib
import random
import shutil
from pathlib import Path

from roamfs.actors.client import Client, Options
from roamfs.actors.runtime.actor import ActorRef, Message, Reply
from roamfs.actors.runtime.environment import Environment, LoopClock
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement.cluster import Plan
from roamfs.actors.server.placement.placement import start_server
from roamfs.actors.wire.address import Address
from roamfs.experiments.disks import SimulatedDisk
from roamfs.experiments.links import Link, Network
from roamfs.experiments.media import FixedSupply, Hardware, SimulatedMedium
from roamfs.storage.errors import Unreachable
from roamfs.storage.io.disk import Disk
from roamfs.storage.maintenance import fsck
from roamfs.storage.tree.records import Record
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder
from roamfs.storage.volume.volume import Volume

ADDRESS = Address("server", 7700)
START_NS = 1_800_000_000 * 10**9


def copy_folder(source: Path, target: Path) -> None:
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*-lock"))


class Machine:
    def __init__(self, folder: Path, link: Link, rng: random.Random, skew_ns: int = 0) -> None:
        self.name = folder.name
        self.folder = folder
        self.link = link
        self.disk = SimulatedDisk()
        self.clock = LoopClock(START_NS + skew_ns)
        self.is_dead = False
        self.supply = FixedSupply()
        self.plugged: dict[Path, Hardware] = {}
        self._next_disk = self.disk
        self._rng = rng
        self._kept = folder.with_suffix(".crashed")
        self._was_cut = False

    @property
    def env(self) -> Environment:
        rng = random.Random(self._rng.random())
        return Environment(
            clock=self.clock,
            disk=self.disk,
            rng=rng,
            supply=self.supply,
            medium_at=lambda path: SimulatedMedium(self, path),
        )

    async def stop(self) -> None:
        raise NotImplementedError

    def die(self, *, power_loss: bool, tearing: random.Random | None = None) -> None:
        """Keep the folder as it is at this instant. Nothing that the process goes on to do gets out."""
        copy_folder(self.folder, self._kept)
        if power_loss:
            self.disk.after_power_loss(self.folder, self._kept, tearing)
        self.is_dead = True
        self._was_cut = self.link.is_cut
        self._next_disk = self.disk.after_restart(power_loss)
        self.link.cut()

    async def bury(self) -> None:
        """After `die`: leave the machine ready to start again."""
        await self.stop()
        shutil.rmtree(self.folder)
        self._kept.rename(self.folder)
        self.disk = self._next_disk
        self.is_dead = False
        if not self._was_cut:
            self.link.mend()

    def replace_folder(self, copy: Path) -> None:
        """While it is stopped."""
        shutil.rmtree(self.folder)
        copy_folder(copy, self.folder)
        self.disk = self.disk.after_restart(power_loss=True)

    async def crash(self, *, power_loss: bool = False) -> None:
        self.die(power_loss=power_loss)
        self.link.reset()
        await self.bury()


class Server(Machine):
    placement: ActorRef | None = None
    shards = 1

    async def start(self) -> None:
        self.placement = await start_server(LocalHost(), Plan(self.folder, ADDRESS, self.link, self.shards), self.env)

    async def ask(self, command: Message[Reply]) -> Reply:
        if self.placement is None:
            raise Unreachable("the server is not running")
        return await self.placement.ask(command)

    async def stop(self) -> None:
        placement = self.placement
        self.placement = None
        if placement:
            await placement.stop()

    def die(self, *, power_loss: bool, tearing: random.Random | None = None) -> None:
        super().die(power_loss=power_loss, tearing=tearing)
        self.link.network.kill()

    def invite(self, *, read_only: bool = False, volume: str = FIRST_VOLUME) -> str:
        return make_invite(DataFolder(self.folder), volume, read_only=read_only, env=self.env).line()

    def records(self) -> list[tuple[int, Record]]:
        """What the log holds, each with its laptop. The server must be stopped."""
        with self._volume() as volume, volume.reading() as tables:
            return [(entry.laptop, entry.record) for _, entry, _ in tables.log_after(0) if entry.record]

    def problems(self) -> list[tuple[bytes | None, str]]:
        with self._volume() as volume:
            return fsck.check(volume).problems

    def packs(self) -> list[Path]:
        return sorted((self._volume_folder() / "packs").iterdir())

    def suspects(self) -> list[bytes]:
        """What `fsck` would have marked. The server must be stopped."""
        with self._volume() as volume:
            return fsck.check(volume).suspects

    def _volume_folder(self) -> Path:
        data = DataFolder(self.folder)
        home = data.read_map().volumes[FIRST_VOLUME]
        return data.of_shard(home.shard).folder_of(FIRST_VOLUME, home.copy)

    def _volume(self) -> contextlib.closing[Volume]:
        return contextlib.closing(Volume(Disk(), self._volume_folder(), readonly=True))


class Laptop(Machine):
    client: Client
    options = Options()
    _running: contextlib.AsyncExitStack | None = None

    @property
    def is_running(self) -> bool:
        return self._running is not None and not self.is_dead

    async def start(self, invite: str | None = None) -> None:
        running = contextlib.AsyncExitStack()
        starting = Client.start(self.folder, invite, self.options, transport=self.link, env=self.env)
        self.client = await running.enter_async_context(starting)
        self._running = running

    async def stop(self) -> None:
        running = self._running
        self._running = None
        if running:
            await running.aclose()

    def die(self, *, power_loss: bool, tearing: random.Random | None = None) -> None:
        super().die(power_loss=power_loss, tearing=tearing)
        self.link.abandon()


def new_server(root: Path, rng: random.Random) -> Server:
    return Server(root / "server", Link(Network()), rng)
