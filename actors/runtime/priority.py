"""The six priorities of MFS, which order mailboxes as well as the link."""

import enum
from collections.abc import Callable


class Priority(enum.IntEnum):
    """A lower number goes first."""

    VALIDATE = 0
    FETCH = 1
    STORE_ATTR = 2
    STORE_FAST = 3
    STORE_DATA = 4
    PREFETCH = 5


BULK = Priority.STORE_DATA  # and those after it: no program is waiting for them


class Urgency:
    """The priority of one piece of work, which can be raised wherever that work has got to."""

    __slots__ = ("priority", "watchers")

    def __init__(self, priority: Priority) -> None:
        self.priority = priority
        self.watchers: list[Callable[[], None]] = []

    def raise_to(self, priority: Priority) -> None:
        if priority < self.priority:
            self.priority = priority
            for watcher in tuple(self.watchers):
                watcher()
