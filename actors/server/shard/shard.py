"""The shard: the actor that serves the volumes in one folder, on an endpoint of its own.

It starts closed, and serves only what the placement actor has assigned to it since. So one that comes back after a
crash cannot take writes for a volume that has moved meanwhile.
"""

import asyncio
import contextlib
import copy
import dataclasses
import errno
import math
import os
from typing import Any, NoReturn

from roamfs.actors.runtime.actor import Actor, ActorGone, Message, Supervision
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import run_all
from roamfs.actors.server.auth.identity import Identity
from roamfs.actors.server.shard import fsck_process, inspection, volume_transfer
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.actors.server.shard.connections import ConnectionManager, Serve
from roamfs.actors.server.shard.messages import Assign, ShardReport, VolumeStats
from roamfs.actors.server.volume.maintenance import VolumeMaintenance
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.transport import Listener, Transport
from roamfs.storage.errors import Damaged, Invalid, RoamfsError, Unreachable, describe
from roamfs.storage.io import files
from roamfs.storage.io.folders import FolderLock
from roamfs.storage.logs import get_logger
from roamfs.storage.maintenance import fsck, pack_checks, upgrade
from roamfs.storage.maintenance.gc import Collected
from roamfs.storage.volume.cluster_map import VolumeAssignment
from roamfs.storage.volume.data_folder import DataFolder
from roamfs.storage.volume.volume import Volume, create_volume, for_data_bytes

SUPERVISION = Supervision(
    mailbox_capacity=16_384,  # every connected laptop keeps one poll in it
    bulk_per_turn=4,
)
_STATS_WAIT_S = 0.5

log = get_logger()


class Shard(Actor):
    """Every laptop's request and every command reaches a volume through this actor's mailbox.

    The set of served volumes changes only under `_changing`. Once the lease has run out, no request is served.
    """

    def __init__(self, folder: DataFolder, transport: Transport, env: Environment | None) -> None:
        self._folder = folder
        self._transport = transport
        self._env = env or Environment()
        self._now = self._env.clock.monotonic
        self._life = self._env.rng.getrandbits(62)
        self._token = self._life
        self._reported_at_s = self._now()
        self._lease_end_s = math.inf
        self._identity: Identity | None = None
        self._lock: FolderLock | None = None
        self._listener: Listener | None = None
        self._problem: str | None = "it has had no orders yet"
        self._unserved: dict[str, str] = {}
        self._maintenance: dict[str, VolumeMaintenance] = {}
        self._repairing: set[str] = set()
        self._changing = asyncio.Lock()
        self._leased = asyncio.Event()

    async def start(self) -> None:
        self._connections = ConnectionManager(self.ref, self._env)
        self._volumes = self._connections.volumes
        self.spawn(self._keep_lease())

    def receive(self, message: Message[Any]) -> object:
        match message:
            case Serve(volume, session, request):
                if self._now() > self._lease_end_s:
                    raise ActorGone("the shard's lease has run out")
                return volume.handle(session, request)
            case Assign():
                return self._assign(message)
            case shard_messages.Inspect(name):
                return inspection.inspect(self._served(name), self._env.clock.now_ns())
            case shard_messages.Sweep(name, retention_ns):
                return self._collect(self._served(name), retention_ns)
            case shard_messages.RecheckChunks(name, chunks):
                return self._served(name).damage.recheck(chunks)
            case shard_messages.MarkMissingPacks(name):
                return self._give_up_packs(name)
            case shard_messages.Verify(name):
                return self._verify(name)
            case shard_messages.Make() | shard_messages.Pull() | shard_messages.Drop():
                return self._change_folder(message)
        return super().receive(message)

    async def stop(self) -> None:
        await self._close()

    def _served(self, name: str) -> ServedVolume:
        if name not in self._volumes:
            raise Unreachable(self._unserved.get(name) or self._problem or f"the volume {name} has just moved")
        return self._volumes[name]

    async def _collect(self, served: ServedVolume, retention_ns: int) -> Collected:
        try:
            return await served.committer.collect(retention_ns)
        finally:
            if self._volumes.get(served.name) is served:
                served.damage.refresh()  # damaged chunks that nothing names have gone

    async def _verify(self, name: str) -> fsck.Report:
        """It marks what it finds, since the list may be too long to send."""
        report = await fsck_process.check_apart(self._folder.volumes / name)
        if name in self._volumes:
            await self._volumes[name].damage.recheck(report.suspects)
        return dataclasses.replace(report, suspects=[])

    async def _give_up_packs(self, name: str) -> None:
        def give_up() -> None:
            with contextlib.closing(Volume(self._env.disk, self._folder.volumes / name)) as volume:
                while upgrade.is_due(volume):
                    upgrade.step(volume)
                pack_checks.give_up_lost_bytes(volume)

        async with self._changing:
            if name not in self._unserved or name in self._repairing:
                return
            self._repairing.add(name)
        try:
            await self._env.disk.run(give_up)
        finally:
            self._repairing.remove(name)

    async def _assign(self, message: Assign) -> ShardReport:
        async with self._changing:
            lease_end_s = self._reported_at_s + (message.lease_s or math.inf)
            is_fresh = message.token == self._token and self._now() < lease_end_s
            if is_accepted := is_fresh and bool(message.identity or self._listener):
                self._lease_end_s = lease_end_s
                if message.lease_s:
                    self._leased.set()
                try:
                    await self._carry_out(message)
                    self._problem = None
                except OSError as error:
                    self._problem = describe(error)
                    await self._close()
            self._token += 1
            self._reported_at_s = self._now()
            return self._report(is_accepted=is_accepted)

    async def _carry_out(self, message: Assign) -> None:
        connections = self._connections
        if not self._lock:
            assert message.identity
            self._open_folder(message.identity, has_volumes=bool(message.homes))
        connections.routes = message.routes | dict.fromkeys(message.homes)
        for name, volume in list(self._volumes.items()):
            if name not in message.homes or message.homes[name].copy != volume.home.copy or not volume.is_on_disk():
                await self._close_volume(name)
        self._unserved = {}
        for name, home in message.homes.items():
            try:
                volume = self._volumes.get(name) or await self._open_volume(name, home)
            except OSError as error:
                self._unserved[name] = describe(error)
            else:
                await self._apply(volume, home, is_paused=name in message.paused)
        connections.changed.fire()
        await run_all(*(maintenance.catch_up(_STATS_WAIT_S) for maintenance in self._maintenance.values()))
        self._listener = self._listener or await self._listen(message.listen)

    def _open_folder(self, identity: Identity, *, has_volumes: bool) -> None:
        folder = self._folder
        disk = self._env.disk
        if has_volumes and not folder.is_claimed():
            raise Damaged(f"{folder.path} is missing; put it back, or bring its volumes back with `roamfs recover`")
        folder.claim(disk)
        self._lock = folder.lock_as_shard()
        if not files.exists(folder.certificate):
            disk.replace_file(folder.certificate, identity.certificate, "identity")
        elif folder.certificate.read_bytes() != identity.certificate:
            raise Invalid(f"{folder.path} belongs to another server; move it away")
        self._identity = identity

    async def _open_volume(self, name: str, home: VolumeAssignment) -> ServedVolume:
        folder = self._folder
        disk = self._env.disk
        assert self._identity
        if name in self._repairing:
            raise Unreachable("it is being repaired")
        if folder.is_complete(name, home.copy):
            await disk.run(folder.put_in_place, disk, name, home.copy)
        with contextlib.ExitStack() as on_failure:
            volume = on_failure.enter_context(contextlib.closing(Volume(disk, folder.volumes / name)))
            await disk.run(_make_ready, volume)
            served = ServedVolume(name, volume, home, self._identity, self._env)
            self._volumes[name] = served
            on_failure.pop_all()
        self.spawn(served.committer.run())
        self._maintenance[name] = VolumeMaintenance(served)
        return served

    async def _apply(self, volume: ServedVolume, home: VolumeAssignment, *, is_paused: bool) -> None:
        is_news = (volume.home, volume.is_paused) != (home, is_paused)
        volume.set_terms(home, is_paused=is_paused)
        if is_news:
            await self._connections.hang_up(
                lambda info: info.volume is volume and bool(info.laptop) and (is_paused or info.laptop in home.revoked)
            )
            if is_paused:
                await volume.committer.pause()
            else:
                volume.committer.resume()

    async def _listen(self, addresses: tuple[Address, ...]) -> Listener:
        for address in addresses[:-1]:
            with contextlib.suppress(OSError):
                return await self._transport.listen(address, self._folder.certificate, self._connections.accept)
        return await self._transport.listen(addresses[-1], self._folder.certificate, self._connections.accept)

    async def _change_folder(self, message: shard_messages.Make | shard_messages.Pull | shard_messages.Drop) -> None:
        folder = self._folder
        env = self._env
        disk = self._env.disk
        name = message.name
        if not (self._lock and self._identity) or name in self._volumes or name in self._unserved:
            raise Unreachable(self._problem or f"the shard still holds {name}; try again")
        if isinstance(message, shard_messages.Drop):
            await disk.run(folder.remove_volume, disk, name)
            return
        if isinstance(message, shard_messages.Make):
            await disk.run(files.remove_tree, folder.incoming(name))
            await disk.run(create_volume, disk, folder.incoming(name), env.rng.getrandbits(62), env.clock.now_ns())
            await disk.run(disk.sync, folder.path, "volume")
        else:
            try:
                incoming = folder.incoming(name)
                copied = await volume_transfer.pull(
                    self._transport, message.source, self._identity, name, incoming, disk
                )
            except OSError as error:
                if error.errno == errno.ENOSPC:  # else what has come is kept for the next try
                    await disk.run(files.remove_tree, folder.incoming(name))
                raise
            if copied.lacking:
                raise Damaged(
                    "some of its data is damaged, and would not arrive; mend the files that `roamfs fsck` names, "
                    "or delete them and run `roamfs gc --retention 0`"
                )
        if message.copy:
            await disk.run(folder.mark_complete, disk, name, message.copy)

    def _report(self, *, is_accepted: bool) -> ShardReport:
        volumes: dict[str, VolumeStats | str] = dict(self._unserved)
        for name, volume in self._volumes.items():
            try:
                volumes[name] = inspection.stats(volume)
            except OSError as error:
                volumes[name] = describe(error)
        address = None
        free_bytes = None
        if self._listener:
            address = self._listener.address
            with contextlib.suppress(OSError):
                free_bytes = for_data_bytes(*self._env.disk.space(self._folder.path))
        traffic = copy.deepcopy(self._connections.traffic)
        return ShardReport(
            token=self._token,
            is_accepted=is_accepted,
            life=self._life,
            pid=os.getpid(),
            address=address,
            problem=self._problem,
            volumes=volumes,
            traffic=traffic,
            free_bytes=free_bytes,
        )

    async def _keep_lease(self) -> NoReturn:
        """A shard that is cut off stops, so that its volumes can be recovered elsewhere."""
        while True:
            await self._leased.wait()
            await asyncio.sleep(max(self._lease_end_s - self._now(), 0) + 0.01)
            async with self._changing:
                if self._now() > self._lease_end_s:
                    self._leased.clear()
                    self._problem = "it lost touch with the placement actor, and has stopped serving"
                    log.warning("lost touch with the placement actor; not serving until it is back")
                    await self._close()

    async def _close_volume(self, name: str) -> None:
        volume = self._volumes.pop(name)
        self._connections.changed.fire()
        try:
            await self._maintenance.pop(name).stop()
            await self._connections.hang_up(lambda info: info.volume is volume)
            await volume.committer.end()
        finally:
            volume.locks.close()
            volume.past.close()
            volume.volume.close()

    async def _close(self) -> None:
        listener = self._listener
        self._listener = None
        self._unserved = {}
        for name in list(self._volumes):
            await self._close_volume(name)
        await self._connections.hang_up(lambda info: True)
        if listener:
            await listener.close()
        if self._lock:
            self._lock.release()
            self._lock = None


def _make_ready(volume: Volume) -> None:
    if upgrade.is_due(volume):
        with contextlib.suppress(RoamfsError):  # a full disk; it is tried again while the volume serves reads
            upgrade.step(volume)
    pack_checks.expect_packs(volume)
