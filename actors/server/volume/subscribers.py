"""Finds the connected laptops that a change concerns, at a cost that follows their number and not everybody's.

A change of names also changes the times of their directory, which concerns all who have listed the one above it.
In a crowd that news is kept once, and those who get no other are woken for it at a bounded rate.
"""

import asyncio
from collections.abc import Iterable, Iterator
from typing import Generic, Protocol, TypeVar

from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.lru import Lru
from roamfs.storage.tree.interest import Interest, bit_of
from roamfs.storage.tree.model import Cursor, Node
from roamfs.storage.volume.batches import Committed
from roamfs.storage.volume.tables import LaptopRecord, Logged

_DIRECTORIES_KEPT = 4096
_NODE_BYTES = 128
_CROWD = 16
_LAZY_WAKES_PER_S = 200


class Subscriber(Protocol):
    laptop: LaptopRecord
    interest: Interest

    def gather(self, logged: Logged) -> None: ...

    def notice(self, seq: int) -> None: ...


Session = TypeVar("Session", bound=Subscriber)


class Subscribers(Generic[Session]):
    """Every commit passes through `publish`, in order, so `head` is the last that laptops may be told of.

    A set of laptops is an integer, with a bit for each.
    """

    def __init__(self, head: Cursor) -> None:
        self.head = head
        self.advanced = Signal()
        self._slots: list[Session | None] = []
        self._flags: dict[Session, int] = {}
        self._of_laptop: dict[int, int] = {}
        self._of_bit: dict[int, int] = {}
        # Each as it last was, with the seq of that change.
        self._directories: Lru[int, tuple[int, Node]] = Lru(_DIRECTORIES_KEPT, on_evict=self._forget)
        self._forgotten_seq = head.seq
        self._lazy = 0
        self._waking: asyncio.TimerHandle | None = None

    def join(self, session: Session) -> None:
        if None not in self._slots:
            self._slots.append(None)
        slot = self._slots.index(None)
        self._slots[slot] = session
        flag = 1 << slot
        self._flags[session] = flag
        self._of_laptop[session.laptop.id] = flag

        def add(bit: int) -> None:
            self._of_bit[bit] = self._of_bit.get(bit, 0) | flag

        session.interest.on_new_bit = add
        for bit in session.interest.set_bits():
            add(bit)

    def leave(self, session: Session) -> None:
        if flag := self._flags.pop(session, 0):
            self._slots[flag.bit_length() - 1] = None
            session.interest.on_new_bit = lambda bit: None
            if self._of_laptop.get(session.laptop.id) == flag:
                del self._of_laptop[session.laptop.id]
            for bit in session.interest.set_bits():
                if rest := self._of_bit.pop(bit) & ~flag:
                    self._of_bit[bit] = rest
        if not self._flags:
            self.wake_the_rest()

    def of(self, directories: Iterable[int]) -> Iterator[Session]:
        return self._members(self._interested_in(directories))

    def publish(self, committed: Committed, *, space_changed: bool) -> None:
        told = 0
        for logged in committed.logged:
            seq, entry, _ = logged
            containers = {directory for directory, _, _ in entry.delta.entries}
            concerned = self._interested_in(containers)
            for node in entry.delta.nodes:
                parents = self._interested_in([parent for parent, _ in node.links])
                if node.id in containers:
                    self._lazy |= parents
                else:
                    concerned |= parents
                if node.is_dir:
                    self._directories.put(node.id, (seq, node))
            for session in self._members(concerned | self._of_laptop.get(entry.laptop, 0)):
                session.gather(logged)
            told |= concerned
        self.head = committed.head
        self.advanced.fire()
        for session in self._members(told):
            session.notice(self.head.seq)
        self._lazy &= ~told
        if space_changed or committed.conflicts_changed:
            self._lazy |= (1 << len(self._slots)) - 1
        if len(self._flags) <= _CROWD:
            self.wake_the_rest()
        elif self._lazy and not self._waking:
            wait_s = len(self._flags) / _LAZY_WAKES_PER_S
            self._waking = asyncio.get_running_loop().call_later(wait_s, self.wake_the_rest)

    def wake_the_rest(self) -> None:
        if self._waking:
            self._waking.cancel()
        lazy = self._lazy
        self._lazy = 0
        self._waking = None
        for session in self._members(lazy):
            session.notice(self.head.seq)

    def directories_since(self, after: int, interest: Interest, most_bytes: int) -> dict[int, Node] | None:
        """Those that have changed, and are named where a laptop has looked. None if that is too much to say."""
        found = {}
        size_bytes = 0
        for seq, node in self._directories.newest_first():
            if seq <= after:
                break
            if node.links and node.links[0][0] in interest:
                found[node.id] = node
                size_bytes += _NODE_BYTES + (sum(len(value) for _, value in node.xattrs) if node.xattrs else 0)
        return found if after >= self._forgotten_seq and size_bytes <= most_bytes else None

    def _forget(self, _directory: int, change: tuple[int, Node]) -> None:
        self._forgotten_seq = change[0]

    def _interested_in(self, directories: Iterable[int]) -> int:
        flags = 0
        for directory in directories:
            flags |= self._of_bit.get(bit_of(directory), 0)
        return flags

    def _members(self, flags: int) -> Iterator[Session]:
        while flags:
            slot = flags.bit_length() - 1
            flags ^= 1 << slot
            if session := self._slots[slot]:
                yield session
