"""Which laptops hold a lease on which files, and who is next. It never waits.

A lease is on a whole file, and is shared or exclusive. Its laptop settles the locks of its own programs, and keeps the
lease until it is recalled. One whose laptop has gone runs out after `LOCK_LEASE_S`.
"""

import errno
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.volume.locks.grace import Grace
from roamfs.actors.server.volume.session import Session
from roamfs.storage import limits
from roamfs.storage.errors import RoamfsError

_MOST_FOR_A_LAPTOP = 4 * limits.LOCKED_FILES
_TURN_KEPT_S = 1  # for a program that tries again and again, as SQLite does, and does not wait


@dataclass(slots=True, eq=False)
class Lease:
    session: Session  # on which it was last granted
    node: int
    key: int  # the file that it counts for: another, if two laptops made the same name at once
    is_exclusive: bool
    number: int
    unanswered_since_s: float | None = None


@dataclass(slots=True)
class _Waiter:
    calls: int = 0
    left_at_s: float = 0


class LeaseTable:
    def __init__(self, now: Callable[[], float], grace: Grace) -> None:
        self.changed = Signal()
        self._now = now
        self._grace = grace
        self._by_key: dict[int, list[Lease]] = {}
        self._by_laptop: dict[int, dict[int, Lease]] = {}  # and then by node
        self._queues: dict[int, dict[Session, _Waiter]] = {}  # by key, in order of arrival
        self._numbers = itertools.count(1)

    def __iter__(self) -> Iterator[Lease]:
        return (lease for leases in self._by_key.values() for lease in leases)

    def __contains__(self, lease: Lease) -> bool:
        return lease in self._by_key.get(lease.key, ())

    def of_laptop(self, laptop: int) -> dict[int, Lease]:
        return self._by_laptop.get(laptop, {})

    def in_the_way(self, laptop: int, key: int, *, is_exclusive: bool, node: int | None = None) -> list[Lease]:
        """With a `node`, also the laptop's own on other nodes of that key, which it takes for separate files."""
        others = (
            lease
            for lease in self._by_key.get(key, ())
            if lease.session.laptop.id != laptop or node not in (None, lease.node)
        )
        return [lease for lease in others if is_exclusive or lease.is_exclusive]

    def grant(self, session: Session, node: int, key: int, *, is_exclusive: bool) -> Lease:
        """Nothing may be in its way. It replaces the laptop's earlier one, and is no weaker."""
        laptop = session.laptop.id
        earlier = self.of_laptop(laptop).get(node)
        if earlier is None and len(self.of_laptop(laptop)) >= _MOST_FOR_A_LAPTOP:
            raise RoamfsError(f"this laptop holds {_MOST_FOR_A_LAPTOP} leases already", errno.ENOLCK)
        is_exclusive |= bool(earlier and earlier.is_exclusive and earlier.key == key)
        lease = Lease(session, node, key, is_exclusive, next(self._numbers))
        self._by_key.setdefault(key, []).append(lease)
        self._by_laptop.setdefault(laptop, {})[node] = lease
        if earlier:
            self._unlist(earlier)
        self._grace.note_holding(laptop, holds_any=True)
        self.changed.fire()
        return lease

    def drop(self, lease: Lease) -> None:
        if lease not in self:
            return
        laptop = lease.session.laptop.id
        self._unlist(lease)
        del self._by_laptop[laptop][lease.node]
        if not self._by_laptop[laptop]:
            del self._by_laptop[laptop]
            self._grace.note_holding(laptop, holds_any=False)
        self.changed.fire()

    def make_shared(self, lease: Lease) -> None:
        lease.is_exclusive = False
        self.changed.fire()

    def join_queue(self, session: Session, key: int) -> None:
        self._forget_waiters()
        self._queues.setdefault(key, {}).setdefault(session, _Waiter()).calls += 1

    def leave_queue(self, session: Session, key: int, *, was_served: bool) -> None:
        waiter = self._queues[key][session]
        waiter.calls -= 1
        waiter.left_at_s = self._now() - (_TURN_KEPT_S if was_served else 0)
        self._forget_waiters()
        self.changed.fire()

    def ahead_of(self, session: Session, key: int) -> Session | None:
        """Who has the next turn at a file that nobody holds, if that is another."""
        self._forget_waiters()
        first = None if key in self._by_key else next(iter(self._queues.get(key, ())), None)
        return None if first is session else first

    def _forget_waiters(self) -> None:
        lately_s = self._now() - _TURN_KEPT_S
        for key, queue in list(self._queues.items()):
            for session, waiter in list(queue.items()):
                if not waiter.calls and (session.is_over or waiter.left_at_s <= lately_s):
                    del queue[session]
            if not queue:
                del self._queues[key]

    def _unlist(self, lease: Lease) -> None:
        self._by_key[lease.key].remove(lease)
        if not self._by_key[lease.key]:
            del self._by_key[lease.key]
