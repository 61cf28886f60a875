"""The leases that this laptop holds on files. With one, it grants locks on that file without asking anybody.

A lease is kept until the server recalls it and no program holds a lock. With no server one is assumed, and after the
next connection the server is asked for those that are still needed.
"""

import asyncio
import contextlib
import errno
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

from roamfs.actors.client.connection.server_device import CALL_TIMEOUT_S, Reach, call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.locks.catching_up import CatchUp
from roamfs.actors.client.locks.handover import Handover, LockedWork
from roamfs.actors.client.locks.ranges import LockRanges
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.actors.wire.handshake import Feature
from roamfs.actors.wire.messages import LOCK_HOLD_S, FindLock, Grant, KeepLeases, Recall, ReturnLeases, TakeLease
from roamfs.storage import limits
from roamfs.storage.errors import Refused, Unreachable

_MOST_IDLE = 512
_WAITING_AT_ONCE = 32  # each call holds a place in a mailbox
_ANSWER_ON_ITS_WAY_S = 2
_FIND_S = 5
_LAST_RETURN_S = 1


@dataclass(slots=True, eq=False)
class FileLease:
    node: int
    locks: LockRanges = field(default_factory=LockRanges)
    work: LockedWork = field(default_factory=LockedWork)
    users: int = 0  # calls that are in progress on it
    generation: int = -1  # of the connection that `number` is from
    number: int = 0  # of the latest grant that it has heard of
    returned: int = 0  # grants up to this one no longer count
    is_exclusive: bool = False
    is_usable: bool = False  # it was granted, and this laptop has seen what the last holder wrote
    is_assumed: bool = False  # the server was found to be away, so later locks need not look for it
    asking: int = 0  # requests for it that have not been answered
    arriving: int = 0  # grants that are about to be used
    is_leaving: bool = False
    recall: Recall | None = None  # to be obeyed once no lock is in the way
    turns: dict[tuple[bool, bool], asyncio.Lock] = field(default_factory=lambda: defaultdict(asyncio.Lock))

    @property
    def needs_exclusive(self) -> bool:
        return any(lock.needs_exclusive_lease for lock in self.locks)

    def is_busy_for(self, recall: Recall) -> bool:
        return bool(self.arriving) or (bool(self.locks) and (recall.is_exclusive or self.needs_exclusive))


class Leases:
    """Whoever takes a lease uses it before anything else can run, so that no recall gets in between."""

    def __init__(
        self,
        link: LinkState,
        server: ActorRef,
        handover: Handover,
        catch_up: CatchUp,
    ) -> None:
        self.changed = Signal()
        self._link = link
        self._server = server
        self._handover = handover
        self._catch_up = catch_up
        self._leases: dict[int, FileLease] = {}  # by node, with the one that was used longest ago first
        self._waiting = asyncio.Semaphore(_WAITING_AT_ONCE)
        self._side_tasks = SideTasks()

    def get(self, node: int) -> FileLease | None:
        return self._leases.get(node)

    def use(self, node: int) -> FileLease:
        """It may not be held yet. `done_with` must follow."""
        if node not in self._leases and len(self._leases) >= _MOST_IDLE:
            self._make_room()
        lease = self._leases.pop(node, None) or FileLease(node)
        self._leases[node] = lease
        lease.users += 1
        return lease

    def done_with(self, lease: FileLease) -> None:
        lease.users -= 1
        self.note_change(lease)

    def note_change(self, lease: FileLease) -> None:
        """Its locks have changed."""
        if lease.recall and not lease.is_leaving and not lease.is_busy_for(lease.recall):
            self._start_return(lease)
        self.changed.fire()

    def covers(self, lease: FileLease, *, is_exclusive: bool) -> bool:
        is_enough = lease.is_usable and lease.is_exclusive >= is_exclusive
        if not self._is_served:
            return is_enough or lease.is_assumed
        return is_enough and lease.generation == self._link.generation and not lease.is_leaving

    async def take(self, lease: FileLease, *, is_exclusive: bool, waits: bool) -> None:
        """Try once. It raises `EAGAIN` only if it does not wait, and `TimedOut` if the server does not answer."""
        async with lease.turns[is_exclusive, waits]:
            if not await self.changed.until(lambda: not (lease.is_leaving and self._is_served), LOCK_HOLD_S):
                holder: str | None = "another laptop"
            elif self.covers(lease, is_exclusive=is_exclusive):
                return
            else:
                holder = await self._request(lease, is_exclusive=is_exclusive, waits=waits)
        if holder is not None and not waits:
            raise Refused(f"{holder} holds a lock on the file", errno.EAGAIN)

    async def find_holder(self, node: int, *, is_exclusive: bool, with_own: bool = False) -> str | None:
        """The name of a laptop that would keep such a lease from this one. None if the server cannot say."""
        if not self._is_served:
            return None
        request = FindLock(node, is_exclusive, with_own)
        try:
            generation = self._link.generation
            return await call(self._server, request, Priority.FETCH, generation=generation, timeout_s=_FIND_S)
        except OSError:
            return None

    async def answer_recall(self, node: int, recall: Recall) -> bool:
        """Whether it is busy. If not, the lease has been returned."""
        generation = self._link.generation
        lease = self._leases.setdefault(node, FileLease(node))
        lease.users += 1
        try:
            if not recall.grant:
                return lease.is_busy_for(recall)
            self._note_connection(lease)
            await self.changed.until(lambda: lease.number >= recall.grant or not lease.asking, _ANSWER_ON_ITS_WAY_S)
            await self.changed.until(lambda: not lease.is_leaving)
            if generation != self._link.generation or lease.number > recall.grant:  # the server asks again
                return False
            lease.number = recall.grant
            if not (lease.recall and lease.recall.is_exclusive):
                lease.recall = recall
            if lease.is_busy_for(recall):
                return True
            await asyncio.wait([self._start_return(lease)])
            return False
        finally:
            self.done_with(lease)

    async def run(self) -> NoReturn:
        link = self._link
        for node, work in self._handover.left_by_a_crash(_MOST_IDLE).items():
            self._leases.setdefault(node, FileLease(node, work=work))
        while True:
            generation, welcome = await link.next_connection()
            if Feature.LEASES in welcome.features:
                with contextlib.suppress(OSError):
                    await self._claim(generation, is_awaited=welcome.has_leases)
            await link.changed.until(lambda: link.generation != generation)  # noqa: B023 - used at once
            self.changed.fire()

    async def close(self) -> None:
        """Without this, the next laptop to want one would have to wait until it had run out."""
        await self._side_tasks.end()
        spent = [lease for lease in self._leases.values() if not self._handover.has_unsent(lease.node, lease.work)]
        with contextlib.suppress(OSError):
            await asyncio.wait_for(self._return_all(self._grants_of(spent), self._link.generation), _LAST_RETURN_S)

    @property
    def _is_served(self) -> bool:
        welcome = self._link.welcome
        return welcome is not None and Feature.LEASES in welcome.features

    async def _request(self, lease: FileLease, *, is_exclusive: bool, waits: bool) -> str | None:
        """None if the lease is usable now, or is worth asking for again."""
        try:
            generation = await self._server.ask(Reach())
        except Unreachable:
            generation = self._link.generation
        lease.is_assumed = not self._is_served
        if lease.is_assumed:
            return None
        with contextlib.suppress(Unreachable):  # another connection may be about to come
            await self._handover.waits.send_name_of(lease.node)
            answer = await self._ask(lease, TakeLease(lease.node, is_exclusive, waits), generation)
            if isinstance(answer, str):
                return answer
            await self._accept(lease, answer, generation)
        return None

    async def _ask(self, lease: FileLease, request: TakeLease, generation: int) -> Grant | str:
        async with self._waiting if request.waits else contextlib.nullcontext():
            self._note_connection(lease)
            lease.asking += 1
            try:
                timeout_s = 2 * LOCK_HOLD_S + CALL_TIMEOUT_S
                priority = Priority.STORE_ATTR if request.waits else Priority.FETCH
                return await call(self._server, request, priority, generation=generation, timeout_s=timeout_s)
            finally:
                lease.asking -= 1
                self.changed.fire()

    async def _accept(self, lease: FileLease, grant: Grant, generation: int) -> None:
        if generation != self._link.generation or grant.number <= lease.returned:
            return
        lease.number = max(lease.number, grant.number)
        lease.arriving += 1
        try:
            await self._catch_up(lease.node, grant.seq, generation)
        finally:
            lease.arriving -= 1
        if generation == self._link.generation and grant.number > lease.returned:
            lease.is_exclusive = grant.is_exclusive or (lease.is_usable and lease.is_exclusive)
            lease.is_usable = True

    def _note_connection(self, lease: FileLease) -> None:
        """Nothing that an earlier connection said of it counts on this one."""
        if lease.generation != self._link.generation:
            lease.generation = self._link.generation
            lease.number = 0
            lease.returned = 0
            lease.recall = None
            lease.is_usable = False
            lease.is_assumed = False

    def _start_return(self, lease: FileLease) -> asyncio.Task[None]:
        lease.recall = None
        lease.is_leaving = True
        lease.users += 1
        keeps_shared = bool(lease.locks)
        return self._side_tasks.start(self._give_back(lease, lease.number, lease.generation, keeps_shared=keeps_shared))

    async def _give_back(self, lease: FileLease, number: int, generation: int, *, keeps_shared: bool) -> None:
        try:
            if generation == self._link.generation:
                await self._handover.send(lease.node, lease.work, generation)
                lease.returned = number
                if lease.number == number:
                    lease.is_exclusive = False
                    lease.is_usable &= keeps_shared
                request = ReturnLeases({lease.node: number}, keeps_shared)
                await call(self._server, request, Priority.VALIDATE, generation=generation)
        finally:
            lease.is_leaving = False
            self.done_with(lease)

    async def _claim(self, generation: int, *, is_awaited: bool) -> None:
        needed = [lease for lease in self._leases.values() if self._is_needed(lease)]
        needed.sort(key=lambda lease: not lease.locks)
        claims = {
            lease.node: lease.needs_exclusive or self._handover.has_unsent(lease.node, lease.work)
            for lease in needed[: limits.LOCKED_FILES]
        }
        if claims or is_awaited:
            for node in await call(self._server, KeepLeases(claims), Priority.VALIDATE, generation=generation):
                if node in self._leases and self._leases[node].locks:
                    self._side_tasks.start(self._regain(self.use(node), generation))

    async def _regain(self, lease: FileLease, generation: int) -> None:
        """Another laptop got it meanwhile. The programs here cannot be told, but later ones can be kept out."""
        try:
            while lease.locks and generation == self._link.generation:
                if self.covers(lease, is_exclusive=lease.needs_exclusive):
                    return
                await self.take(lease, is_exclusive=lease.needs_exclusive, waits=True)
        finally:
            self.done_with(lease)

    def _is_needed(self, lease: FileLease) -> bool:
        return bool(lease.locks) or self._handover.has_unsent(lease.node, lease.work)

    def _make_room(self) -> None:
        """Give up the idle ones that were used longest ago. Past the limit, even those whose changes are unsent."""
        idle = [lease for lease in self._leases.values() if not (lease.locks or lease.users)]
        spare = [lease for lease in idle if not self._is_needed(lease)][: -_MOST_IDLE // 2]
        if len(self._leases) - len(spare) >= limits.LOCKED_FILES:
            spare = idle[:_MOST_IDLE]
            if not spare:
                raise Refused(f"programs hold locks on {limits.LOCKED_FILES} files already", errno.ENOLCK)
        for lease in spare:
            del self._leases[lease.node]
        self._side_tasks.start(self._return_all(self._grants_of(spare), self._link.generation))

    def _grants_of(self, leases: list[FileLease]) -> dict[int, int]:
        held = (lease for lease in leases if lease.generation == self._link.generation and lease.number)
        return {lease.node: lease.number for lease in held if lease.is_usable or lease.number > lease.returned}

    async def _return_all(self, grants: dict[int, int], generation: int) -> None:
        if grants:
            await call(self._server, ReturnLeases(grants), Priority.VALIDATE, generation=generation)
