"""A bounded mailbox, served by priority and in order of arrival within a priority.

Each priority has its own capacity, so a flood of background work cannot lock an urgent message out. A message
keeps its place until its work is done, which bounds the work in progress too.
"""

import errno
from collections import deque
from typing import Generic, TypeVar

from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import RoamfsError

Envelope = TypeVar("Envelope")


class MailboxFull(RoamfsError):
    default_errno = errno.ENOBUFS


class Mailbox(Generic[Envelope]):
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._queues: list[deque[Envelope]] = [deque() for _ in Priority]
        self._taken_places = [0] * len(Priority)

    def has_capacity(self, priority: Priority) -> bool:
        return self._taken_places[priority] < self._capacity

    def put(self, envelope: Envelope, priority: Priority) -> None:
        self.take_place(priority)
        self._queues[priority].append(envelope)

    def take_place(self, priority: Priority) -> None:
        """Alone, it is for a message that need not queue."""
        if self._taken_places[priority] >= self._capacity:
            raise MailboxFull(f"too much {priority.name} work is waiting; try again")
        self._taken_places[priority] += 1

    def take(self) -> Envelope | None:
        for queue in self._queues:
            if queue:
                return queue.popleft()
        return None

    def done(self, priority: Priority) -> None:
        self._taken_places[priority] -= 1
