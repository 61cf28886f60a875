"""Answers requests for both kinds of lock, and recalls the leases that are in their way.

A laptop's own two kinds never exclude each other, since `roamfs lock` is often run around a program that locks.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.server.volume.locks.grace import ANYONE, EARLIER_HOLDER, Grace
from roamfs.actors.server.volume.locks.leases import Lease, LeaseTable
from roamfs.actors.server.volume.locks.paths import PathLocks, covers
from roamfs.actors.server.volume.session import SILENT_S, Session
from roamfs.actors.wire.messages import (
    LOCK_HOLD_S,
    LOCK_LEASE_S,
    POLL_HOLD_S,
    FindLock,
    Grant,
    KeepLeases,
    Lock,
    Recall,
    ReturnLeases,
    TakeLease,
)
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.errors import Unreachable
from roamfs.storage.tree.records import Record, Store
from roamfs.storage.tree.rules import path_of
from roamfs.storage.volume.volume import LOCKED_FILE, Volume

_LOOK_AGAIN_S = 0.25  # for what only time changes
_ASK_AGAIN_S = 4  # so that the death of a busy holder is noticed
_LATE_HOLDER = "a laptop that has just come back"
_LATE_WORK_S = 2  # how long a batch waits for another laptop's program to unlock


def locked_file_of(record: Record) -> int:
    """The file under whose `flock` or `fcntl` lock it was written, or 0."""
    if not isinstance(record, Store):
        return 0
    if record.database:
        return record.database[0]
    return record.node if record.is_locked else 0


class LockManager:
    def __init__(self, volume: Volume, clock: Clock) -> None:
        self._volume = volume
        self._now = clock.monotonic
        self._grace = Grace(volume.folder / LOCKED_FILE, self._now)
        self.paths = PathLocks(clock, self._grace)
        self._leases = LeaseTable(self._now, self._grace)
        self._expiries: dict[int, asyncio.TimerHandle] = {}  # for the laptops that have left
        self._landing = Counter[int]()  # by key, the batches that bring a version which was written with no lease
        self.paths.released.listen(self._leases.changed.fire)

    def close(self) -> None:
        """The marker stays as it is, for whoever serves the volume next."""
        for expiry in self._expiries.values():
            expiry.cancel()

    def has_leases(self, laptop: int) -> bool:
        return bool(self._leases.of_laptop(laptop)) or self._grace.awaits(laptop)

    def leave(self, session: Session) -> None:
        """Its leases stay for a while, since its programs go on through a short loss of the link."""
        laptop = session.laptop.id
        if self._leases.of_laptop(laptop) and laptop not in self._expiries:
            left_s = LOCK_LEASE_S - max(session.silent_s - POLL_HOLD_S, 0)
            self._expiries[laptop] = asyncio.get_running_loop().call_later(max(left_s, 0), self._drop_earlier, laptop)

    def keep(self, session: Session, request: KeepLeases) -> list[int]:
        laptop = session.laptop.id
        refused = []
        is_too_soon = bool(self._grace.left_s) and not (self._grace.awaits(laptop) or self._grace.awaits(ANYONE))
        for node, is_exclusive in request.claims.items():
            key = self._key_of(node)
            is_taken = self._leases.in_the_way(laptop, key, is_exclusive=is_exclusive) or self._path_holder(
                node, laptop
            )
            if is_taken or (is_too_soon and node not in self._leases.of_laptop(laptop)):
                refused.append(node)
            else:
                self._leases.grant(session, node, key, is_exclusive=is_exclusive)
        self._drop_earlier(laptop)
        self._grace.note_claimed(laptop)
        self._leases.changed.fire()
        return refused

    def give_back(self, session: Session, request: ReturnLeases) -> None:
        for node, number in request.grants.items():
            lease = self._leases.of_laptop(session.laptop.id).get(node)
            if lease and lease.number == number and lease.session is session:
                if request.keeps_shared:
                    self._leases.make_shared(lease)
                else:
                    self._leases.drop(lease)

    async def take(self, session: Session, request: TakeLease) -> Grant | str:
        key = self._key_of(request.node)
        lease: Lease | str = ""
        self._leases.join_queue(session, key)
        try:
            lease = await self._acquire(session, key, request)
        finally:
            self._leases.leave_queue(session, key, was_served=isinstance(lease, Lease))
        if isinstance(lease, str):
            return lease
        with self._volume.reading() as tables:
            seq = tables.head().seq
        session.owe(seq)
        return Grant(lease.number, lease.is_exclusive, seq)

    async def lock_path(self, session: Session, request: Lock) -> str | None:
        """The path is locked first, so that no new lease gets in while those under it are recalled."""
        laptop = session.laptop
        give_up_s = self._now() + request.wait_s
        holder = await self.paths.acquire(laptop, request.path, request.token, request.wait_s)
        if holder is not None:
            return holder
        try:
            while holder is None and (leases := self._leases_under(request.path, other_than=laptop.id)):
                holder = await self._await_return(leases, is_exclusive=True, wait_s=give_up_s - self._now())
        except BaseException:
            self.paths.release(laptop, request.token)
            raise
        if holder is None:
            self.paths.renew(laptop, request.path, request.token)
        else:
            self.paths.release(laptop, request.token)
        return holder

    async def find(self, session: Session, request: FindLock) -> str | None:
        laptop = session.laptop.id
        if holder := self._path_holder(request.node, 0 if request.with_own else laptop):
            return holder
        leases = self._leases.in_the_way(laptop, self._key_of(request.node), is_exclusive=request.is_exclusive)
        recall = Recall(0, request.is_exclusive)
        replies = await asyncio.gather(*(self._ask(lease, recall, SILENT_S) for lease in leases))
        for lease, is_busy in zip(leases, replies, strict=True):
            if is_busy is not False and lease in self._leases:  # one that does not answer keeps others out too
                return lease.session.laptop.name
        return None

    @contextlib.asynccontextmanager
    async def fence(self, session: Session, records: Sequence[Record]) -> AsyncIterator[set[int]]:
        """Gives the positions of the versions that were written under a lock which another laptop holds by now.

        Until the block has applied the others, nobody gets a lease on their files, to start on a version that is going.
        """
        late: dict[int, list[int]] = {}
        held = self._leases.of_laptop(session.laptop.id)
        for position, record in enumerate(records):
            node = locked_file_of(record)
            if node and not (node in held and held[node].is_exclusive):
                late.setdefault(node, []).append(position)
        keys = {node: self._key_of(node) for node in late}
        self._landing.update(keys.values())
        try:
            if late:
                await self._make_way(session, keys)
            yield {at for node, key in keys.items() if self._has_writer(session, node, key) for at in late[node]}
        finally:
            if late:
                self._landing -= Counter(keys.values())
                self._leases.changed.fire()

    async def _make_way(self, session: Session, keys: dict[int, int]) -> None:
        """Recall the leases that others have on these files. Most are idle."""
        laptop = session.laptop.id
        await self._leases.changed.until(
            lambda: not self._grace.left_s or keys.keys() <= self._leases.of_laptop(laptop).keys(), self._grace.left_s
        )
        leases = [lease for key in keys.values() for lease in self._leases.in_the_way(laptop, key, is_exclusive=True)]
        await self._await_return(leases, is_exclusive=True, wait_s=_LATE_WORK_S)

    def _has_writer(self, session: Session, node: int, key: int) -> bool:
        laptop = session.laptop.id
        return bool(self._leases.in_the_way(laptop, key, is_exclusive=False) or self._path_holder(node, laptop))

    async def _acquire(self, session: Session, key: int, request: TakeLease) -> Lease | str:
        laptop = session.laptop.id
        began_s = self._now()
        while not session.is_over:
            left_s = began_s + LOCK_HOLD_S - self._now()
            own = self._leases.of_laptop(laptop).get(request.node)
            if own and own.key == key and own.is_exclusive >= request.is_exclusive:
                return self._leases.grant(session, request.node, key, is_exclusive=request.is_exclusive)
            if self._grace.left_s:
                holder: str | None = EARLIER_HOLDER
            elif key in self._landing:
                holder = _LATE_HOLDER
            elif holder := self._path_holder(request.node, laptop):
                if not request.waits:
                    return holder
            elif leases := self._leases.in_the_way(laptop, key, is_exclusive=request.is_exclusive, node=request.node):
                wait_s = left_s if request.waits else 0
                holder = await self._await_return(leases, is_exclusive=request.is_exclusive, wait_s=wait_s)
                if holder is None and left_s > 0:
                    continue
                return holder or leases[0].session.laptop.name
            elif ahead := self._leases.ahead_of(session, key):
                holder = ahead.laptop.name
            else:
                return self._leases.grant(session, request.node, key, is_exclusive=request.is_exclusive)
            if self._now() - began_s >= (LOCK_HOLD_S if request.waits else SILENT_S):
                return holder or EARLIER_HOLDER
            await self._leases.changed.next(_LOOK_AGAIN_S)
        raise Unreachable("the connection has ended")

    async def _await_return(self, leases: Sequence[Lease], *, is_exclusive: bool, wait_s: float) -> str | None:
        """None once they are out of the way, or else a holder's name.

        A holder whose programs hold no lock is waited for beyond `wait_s`, and so, briefly, is one that is away.
        """

        def remaining() -> list[Lease]:
            return [lease for lease in leases if lease in self._leases and (is_exclusive or lease.is_exclusive)]

        began_s = self._now()
        while asked := remaining():
            recalls = (self._ask(lease, Recall(lease.number, is_exclusive), LOCK_HOLD_S) for lease in asked)
            is_busy = any(await asyncio.gather(*recalls))
            left_s = began_s + (wait_s if is_busy else max(wait_s, SILENT_S)) - self._now()
            pause_s = min(left_s, _ASK_AGAIN_S if is_busy else _LOOK_AGAIN_S)
            if left_s > 0.001:
                await self._leases.changed.until(lambda: not remaining(), pause_s)
            if pause_s == left_s and (still := remaining()):
                return still[0].session.laptop.name
        return None

    async def _ask(self, lease: Lease, recall: Recall, most_s: float) -> bool | None:
        """Whether it is busy. None if its laptop does not say. One that has been silent too long loses the lease."""
        session = lease.session
        asked_at_s = self._now()
        reply = None if session.is_over else await session.ask([lease.node], pull=False, most_s=most_s, recall=recall)
        if reply or self._is_present(lease):
            lease.unanswered_since_s = None
        elif lease.unanswered_since_s is None:
            lease.unanswered_since_s = asked_at_s
        elif self._now() - lease.unanswered_since_s >= LOCK_LEASE_S:
            self._leases.drop(lease)
        return reply.is_busy if reply else None

    def _is_present(self, lease: Lease) -> bool:
        return not (lease.session.is_over or lease.session.is_ignoring)

    def _drop_earlier(self, laptop: int) -> None:
        """Those that the laptop got on connections which have ended."""
        if expiry := self._expiries.pop(laptop, None):
            expiry.cancel()
        for lease in list(self._leases.of_laptop(laptop).values()):
            if lease.session.is_over:
                self._leases.drop(lease)

    def _key_of(self, node: int) -> int:
        """Two laptops that make a lock file at the same moment get two files, and must still exclude each other."""
        with self._volume.reading() as tables:
            found = tables.node(node)
            if found is None:
                twin = tables.history.note((Topic.SAME_AS, node))
                return twin.node if twin else node
            conflict = tables.history.conflict_row(found.links[0])
            if conflict and conflict.cause is Cause.NAME_TAKEN and conflict.wanted:
                return tables.entry(conflict.wanted) or node
        return node

    def _path_holder(self, node: int, other_than: int) -> str | None:
        return self.paths.holder_of(self._paths_of(node), other_than=other_than)

    def _leases_under(self, locked: bytes, *, other_than: int) -> list[Lease]:
        others = (lease for lease in self._leases if lease.session.laptop.id != other_than)
        return [lease for lease in others if any(covers(locked, path) for path in self._paths_of(lease.key))]

    def _paths_of(self, node: int) -> Iterator[bytes]:
        with self._volume.reading() as tables:
            found = tables.node(node)
            paths = [path_of(tables.node, place) for place in (found.links if found else ())]
        yield from paths
