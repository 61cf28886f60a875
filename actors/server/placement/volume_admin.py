"""The operator's changes to the map.

A volume changes hands in one durable write of the map, made when the old holder has stopped taking writes and the
new one has a sealed copy. Whatever dies before or after that, the shards are brought into line with the map.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

from msgspec.structs import replace

from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement import overview as cluster_overview
from roamfs.actors.server.placement.cluster import Fleet
from roamfs.actors.server.placement.shard_monitor import LEASE_S, Keeper
from roamfs.actors.server.shard import messages as shard_messages
from roamfs.storage import limits
from roamfs.storage.errors import InUse, Invalid, RoamfsError, describe
from roamfs.storage.volume.cluster_map import Home
from roamfs.storage.volume.data_folder import check_volume_name

_QUICK_COPY_S, _MOST_COPIES = 3, 4
_LEASE_MARGIN_S = 2


class Steward:
    def __init__(self, fleet: Fleet) -> None:
        self.moving: dict[str, int] = {}
        self._fleet, self._now = fleet, fleet.env.clock.monotonic
        self._busy: set[str] = set()

    async def create(self, command: commands.CreateVolume) -> int:
        fleet, name = self._fleet, command.name
        check_volume_name(name)
        if name in fleet.map.volumes:
            raise Invalid(f"there is a volume {name} already; choose another name")
        if len(fleet.map.volumes) >= limits.VOLUMES:
            raise Invalid(f"a server holds at most {limits.VOLUMES} volumes; start another")
        emptiest = min(fleet.keepers, key=lambda k: (bool(k.problem), len(fleet.map.volumes_on(k.number))))
        keeper, copy = emptiest if command.shard is None else fleet.keeper(command.shard), self._new_copy()
        with self._working_on(name):
            await keeper.ask(shard_messages.Make(name, copy))
            await fleet.set_home(name, lambda: Home(keeper.number, copy, command.quota_bytes))
            await self._spread_news(keeper)
        return keeper.number

    async def set_quota(self, command: commands.SetQuota) -> None:
        fleet, name = self._fleet, command.name
        await fleet.set_home(name, lambda: replace(fleet.home(name), quota_bytes=command.quota_bytes))
        await fleet.keeper_of(name).try_refresh()

    async def revoke(self, command: commands.Revoke) -> tuple[str, bool]:
        fleet = self._fleet
        name, laptop, words = await cluster_overview.find_laptop(fleet, command.laptop, command.volume)
        await fleet.set_home(name, lambda: replace(fleet.home(name), revoked=fleet.home(name).revoked | {laptop}))
        return words, await fleet.keeper_of(name).try_refresh()

    async def move(self, command: commands.MoveVolume) -> float:
        fleet, name = self._fleet, command.name
        source, target = fleet.keeper_of(name), fleet.keeper(command.shard)
        if source is target:
            raise Invalid(f"{name} is on shard {target.number} already; `roamfs cluster status` lists the others")
        await self.tidy()
        with self._working_on(name):
            self.moving[name] = target.number
            try:
                await self._copy_ahead(name, source, target)
                began_s, copy = self._now(), self._new_copy()
                async with self._frozen(name, source):
                    await source.refresh()
                    await target.ask(shard_messages.Pull(name, fleet.address_between(source, target), copy))
                    moved = {"shard": target.number, "copy": copy, "left_on": source.number}
                    await fleet.set_home(name, lambda: replace(fleet.home(name), **moved))
            except OSError as error:
                raise RoamfsError(f"{name} stays on shard {fleet.home(name).shard}: {describe(error)}") from None
            finally:
                del self.moving[name]
        paused_s = self._now() - began_s
        await self.tidy()
        return paused_s

    async def adopt(self, command: commands.AdoptVolume) -> None:
        fleet, name = self._fleet, command.name

        def adopted() -> Home:
            home = fleet.map.volumes.get(name) or Home(0, quota_bytes=command.quota_bytes)
            return Home(0, command.copy, home.quota_bytes, home.revoked | command.revoked)

        check_volume_name(name)
        if not fleet.folder.is_sealed(name, command.copy):
            raise Invalid(f"the data folder has no such copy of {name}; run `roamfs recover` again")
        holder = fleet.keeper_of(name) if name in fleet.map.volumes else fleet.keepers[0]
        with self._working_on(name):
            async with self._frozen(name, holder):
                lease_end_s = holder.heard_at_s + LEASE_S + _LEASE_MARGIN_S
                while not await holder.try_refresh() and self._now() < lease_end_s:
                    await asyncio.sleep(1)
                await fleet.set_home(name, adopted)

    async def tidy(self) -> None:
        """Removes what a move has left behind, once the new copy is being served."""
        fleet = self._fleet
        for name in [name for name, home in fleet.map.volumes.items() if home.left_on is not None]:
            left_on = fleet.home(name).left_on
            if left_on is None or fleet.keeper_of(name).problem_of(name) or fleet.keepers[left_on].problem:
                continue
            with contextlib.suppress(OSError), self._working_on(name):
                await fleet.keepers[left_on].ask(shard_messages.Drop(name))
                await fleet.set_home(name, lambda: replace(fleet.home(name), left_on=None))  # noqa: B023 - used at once

    async def _copy_ahead(self, name: str, source: Keeper, target: Keeper) -> None:
        """While laptops go on writing, until what is left is little."""
        for keeper in (source, target):
            await keeper.refresh()
        if problem := source.problem_of(name) or target.problem:
            raise RoamfsError(problem)
        for _ in range(_MOST_COPIES):
            began_s = self._now()
            await target.ask(shard_messages.Pull(name, self._fleet.address_between(source, target), None))
            if self._now() - began_s < _QUICK_COPY_S:
                break

    @contextlib.asynccontextmanager
    async def _frozen(self, name: str, holder: Keeper) -> AsyncIterator[None]:
        fleet = self._fleet
        fleet.frozen.add(name)
        try:
            yield
        finally:
            fleet.frozen.remove(name)
            await self._spread_news(fleet.keeper_of(name) if name in fleet.map.volumes else holder, holder)

    async def _spread_news(self, holder: Keeper, *others: Keeper) -> None:
        """The holder first, so that nobody is sent there too soon. The rest hear in their next round."""
        await holder.try_refresh()
        for keeper in dict.fromkeys((*others, self._fleet.keepers[0])):
            if keeper is not holder and not keeper.problem:
                await keeper.try_refresh()

    @contextlib.contextmanager
    def _working_on(self, name: str) -> Iterator[None]:
        if name in self._busy:
            raise InUse(f"{name} is being made, moved or recovered; try again when that has ended")
        self._busy.add(name)
        try:
            yield
        finally:
            self._busy.remove(name)

    def _new_copy(self) -> int:
        return self._fleet.env.chance.randrange(1, 1 << 48)
