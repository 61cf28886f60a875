"""The durable map, and the monitors that hold the shards to it."""

import asyncio
import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from roamfs.actors.runtime.actor import Host, Machine
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import last_address, read_identity
from roamfs.actors.server.placement import node_choice
from roamfs.actors.server.placement.shard_monitor import LEASE_S, ShardMonitor
from roamfs.actors.server.placement.traffic import Traffic
from roamfs.actors.server.shard.messages import Assign, ShardReport
from roamfs.actors.server.shard.shard import Shard
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.handshake import FRONT
from roamfs.actors.wire.transport import Transport
from roamfs.storage.errors import Invalid, Unreachable
from roamfs.storage.volume.cluster_map import ClusterMap, VolumeAssignment
from roamfs.storage.volume.data_folder import DataFolder

_RELOCATE_AFTER_S = 300


@dataclass(frozen=True)
class Plan:
    data: Path
    listen: Address  # of shard 0, the front; shard K has the port K higher
    transport: Transport
    shards: int | None = None  # None leaves them as they are
    front_transport: Transport | None = None
    is_temporary: bool = False  # only there for one command, so laptops are not to learn its address


class Cluster:
    """`map` is always what is on the disk. Shards are told only what follows from it, and from `paused`."""

    def __init__(self, plan: Plan, host: Host, env: Environment | None) -> None:
        self.plan = plan
        self.host = host
        self.env = env or Environment()
        self._shard_env = env
        self.folder = DataFolder(plan.data)
        self.map = self.folder.read_map()
        self.identity = read_identity(self.folder)
        self.monitors: list[ShardMonitor] = []
        self.paused: set[str] = set()
        self.traffic = Traffic()
        self._saving = asyncio.Lock()
        self._known_port = (last_address(self.folder) or FRONT).port

    async def assign_nodes(self) -> None:
        count = self.plan.shards or len(self.map.seats)
        seats = list(self.map.seats)
        if stranded := [name for name, home in self.map.volumes.items() if home.shard >= count]:
            shard = self.map.volumes[stranded[0]].shard
            raise Invalid(
                f"shard {shard} holds the volume {stranded[0]}; move it first, or keep --shards above {shard}"
            )
        if self.plan.listen.port + count > 1 << 16:
            raise Invalid(f"{count} shards need the ports from {self.plan.listen.port} up; pass a lower --listen port")
        while len(seats) < count:
            seats.append(node_choice.emptiest(await self.host.machines(), seats))
        if seats[:count] != self.map.seats:
            homes = {
                n: h if (h.left_on or 0) < count else replace(h, left_on=None) for n, h in self.map.volumes.items()
            }
            await self._save(lambda: replace(self.map, seats=seats[:count], volumes=homes))
        for number in range(count):
            transport = (None if number else self.plan.front_transport) or self.plan.transport
            make = functools.partial(Shard, self.folder.of_shard(number), transport, self._shard_env)
            self.monitors.append(ShardMonitor(number, self.host, make, self, self.env.clock))

    def home(self, name: str) -> VolumeAssignment:
        if name not in self.map.volumes:
            raise Invalid(f"there is no volume {name!r}; there is {', '.join(sorted(self.map.volumes))}")
        return self.map.volumes[name]

    def monitor(self, number: int) -> ShardMonitor:
        if number >= len(self.monitors):
            raise Invalid(
                f"there is no shard {number}; the highest is {len(self.monitors) - 1}, and --shards adds more"
            )
        return self.monitors[number]

    def monitor_of(self, name: str) -> ShardMonitor:
        return self.monitors[self.home(name).shard]

    async def set_home(self, name: str, make: Callable[[], VolumeAssignment]) -> None:
        await self._save(lambda: replace(self.map, volumes=self.map.volumes | {name: make()}))

    def address_between(self, source: ShardMonitor, target: ShardMonitor) -> Address:
        """Where one shard finds another."""
        assert source.machine and target.machine
        address = Address(self._listen_host(source), source.port)
        if source.machine.address == target.machine.address:
            return address.from_here()
        return address._replace(host=source.machine.address) if address.is_wildcard else address

    async def machine_for(self, number: int, avoiding: str | None) -> Machine:
        machines = await self.host.machines()
        node = self.map.seats[number]
        if machine := node_choice.machine_at(node, machines, avoiding):
            return machine
        if not self.host.has_processes and self.folder.of_shard(number).is_claimed():
            return machines[0]  # its folder has been brought here, or is shared
        is_given_up = self.env.clock.monotonic() - self.monitors[number].heard_at_s > _RELOCATE_AFTER_S
        if is_given_up and self.host.has_processes and not self.map.volumes_on(number):
            node = node_choice.emptiest(machines, self.map.seats)
            await self._save(
                lambda: replace(self.map, seats=[node if at == number else s for at, s in enumerate(self.map.seats)])
            )
        advice = "run `ray start` there" if self.host.has_processes else "serve with --ray ADDRESS"
        raise Unreachable(f"its node, {node.address}, is not in the cluster; {advice}")

    def assignment_for(self, monitor: ShardMonitor) -> Assign:
        plan = self.plan
        report = monitor.report
        number = monitor.number
        ports = [plan.listen.port + number]
        if not plan.listen.port:  # "any port" means the one that laptops already know, if it is free
            ports = [monitor.port or (0 if number or plan.is_temporary else self._known_port), 0]
        return Assign(
            token=report.token if report else 0,
            listen=tuple(Address(self._listen_host(monitor), port) for port in ports),
            identity=None if report and report.address else self.identity,
            homes=self.map.volumes_on(number),
            paused=frozenset(self.paused),
            routes={name: self._route(self.monitors[home.shard]) for name, home in self.map.volumes.items()},
            lease_s=LEASE_S if number and self.host.has_processes else None,
        )

    def hear(self, monitor: ShardMonitor, earlier: ShardReport | None, report: ShardReport) -> None:
        before = earlier.traffic if earlier and earlier.life == report.life else None
        self.traffic.add(report.traffic, before, self.env.clock.now_ns() // 10**9)
        if monitor.number and report.address != (earlier and earlier.address):
            self.monitors[0].wake()  # it sends laptops there

    def _route(self, monitor: ShardMonitor) -> Address | None:
        if not monitor.number:
            return FRONT
        if not monitor.machine or not monitor.port:
            return None
        machine = monitor.machine
        return Address("" if machine.is_home else machine.public_host or machine.address, monitor.port)

    def _listen_host(self, monitor: ShardMonitor) -> str:
        listen = self.plan.listen
        machine = monitor.machine
        return machine.address if machine and not machine.is_home and not listen.is_wildcard else listen.host

    async def _save(self, changed: Callable[[], ClusterMap]) -> None:
        async with self._saving:
            try:
                await self.env.disk.run(self.folder.save_map, self.env.disk, changed())
            finally:
                self.map = self.folder.read_map()  # after a failure too, orders must follow what is on the disk
