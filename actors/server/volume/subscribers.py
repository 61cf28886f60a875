"""Finds the connected laptops that a change concerns, at a cost that follows their number and not everybody's.

A change of names also changes the times of their directory, which concerns all who have listed the one above it.
In a crowd that news is kept once, and those who get no other are woken for it at a bounded rate.
"""

import asyncio
from collections.abc import Iterable
from typing import Generic, Protocol, TypeVar

from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.volume.changed_directories import ChangedDirectories
from roamfs.storage.tree.interest import Interest, bit_of
from roamfs.storage.tree.model import Cursor
from roamfs.storage.volume.batches import Committed
from roamfs.storage.volume.tables import LaptopRecord, Logged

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

    def __init__(self, head: Cursor, conflict_mark: tuple[int, int]) -> None:
        self.head = head
        self.conflict_mark = conflict_mark  # as of `head`
        self.advanced = Signal()
        self.directories = ChangedDirectories(head.seq)
        self._slots: list[Session | None] = []
        self._flags: dict[Session, int] = {}
        self._of_laptop: dict[int, int] = {}
        self._of_bit: dict[int, int] = {}
        self._watching: dict[Session, int] = {}  # each hears of every commit, until the log is past that number
        self._lazy = 0
        self._waking: asyncio.TimerHandle | None = None

    @property
    def count(self) -> int:
        return len(self._flags)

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

    def wake_after(self, session: Session, seq: int) -> None:
        """Tell it when the log goes past `seq`, even by a change that does not concern what it has cached."""
        if session in self._flags:
            self._watching[session] = max(seq, self._watching.get(session, 0))

    def leave(self, session: Session) -> None:
        self._watching.pop(session, None)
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

    def of(self, directories: Iterable[int]) -> list[Session]:
        flags = 0
        for directory in directories:
            flags |= self._interested_in(directory)
        return self._members(flags)

    def publish(self, committed: Committed, *, space_changed: bool) -> None:
        told = 0
        for logged in committed.logged:
            seq, entry, _ = logged
            containers = set()
            concerned = 0
            for directory, _, _ in entry.delta.entries:
                containers.add(directory)
                concerned |= self._interested_in(directory)
            for node in entry.delta.nodes:
                for parent, _ in node.links:
                    if node.id in containers:
                        self._lazy |= self._interested_in(parent)
                    else:
                        concerned |= self._interested_in(parent)
                if node.is_dir:
                    self.directories.note(seq, node)
            for session in self._members(concerned | self._of_laptop.get(entry.laptop, 0)):
                session.gather(logged)
            told |= concerned
        self.head = committed.head
        self.conflict_mark = committed.conflict_mark
        self.advanced.fire()
        for session in self._members(told):
            session.notice(self.head.seq)
        if self._watching:
            self._flag_watchers()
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

    def _flag_watchers(self) -> None:
        for session, seq in list(self._watching.items()):
            self._lazy |= self._flags[session]
            if self.head.seq > seq:
                del self._watching[session]

    def _interested_in(self, directory: int) -> int:
        return self._of_bit.get(bit_of(directory), 0)

    def _members(self, flags: int) -> list[Session]:
        members = []
        while flags:
            slot = flags.bit_length() - 1
            flags ^= 1 << slot
            if session := self._slots[slot]:
                members.append(session)
        return members
