"""Who is told when the tree that this laptop sees changes."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from roamfs.storage.cache.view import Changed
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.model import Delta

Event = TypeVar("Event")


class Publisher(Generic[Event]):
    """Calls its subscribers at once, in the order in which they subscribed."""

    def __init__(self) -> None:
        self._subscribers: list[Callable[[Event], None]] = []

    def subscribe(self, subscriber: Callable[[Event], None]) -> None:
        self._subscribers.append(subscriber)

    def emit(self, event: Event) -> None:
        for subscriber in self._subscribers:
            subscriber(event)


class ViewEvents:
    def __init__(self) -> None:
        self.external = Publisher[Changed]()  # not made by a call of the kernel's, so its caches are stale
        self.local = Publisher[Delta]()  # made by a program on this laptop
        self.cancelled = Publisher[Entry]()  # unsent changes that a later one has made needless


class Watchers:
    """Those outside the client that cache the tree, such as a mount or a bridge."""

    def __init__(self) -> None:
        self.caught_up: Callable[[], Awaitable[object]] | None = None  # the latest that was given
        self._closes_heard: list[Callable[[], Awaitable[None]]] = []
        self._writes_heard: Callable[[int], Awaitable[object]] | None = None
        self._changes = Publisher[Changed]()

    def add(
        self,
        watcher: Callable[[Changed], None],
        caught_up: Callable[[], Awaitable[object]] | None = None,
        closes_heard: Callable[[], Awaitable[None]] | None = None,
        writes_heard: Callable[[int], Awaitable[object]] | None = None,
    ) -> None:
        self._writes_heard = writes_heard or self._writes_heard
        self._changes.subscribe(watcher)
        self.caught_up = caught_up or self.caught_up
        if closes_heard:
            self._closes_heard.append(closes_heard)

    async def pass_on_closes(self) -> None:
        """A mount hears of a file's last close only after `close` has returned."""
        for closes_heard in self._closes_heard:
            await closes_heard()

    async def pass_on_writes(self, node: int) -> None:
        """The kernel keeps what is written through a mapping for half a minute."""
        if self._writes_heard:
            await self._writes_heard(node)

    def notice(self, changed: Changed) -> None:
        self._changes.emit(changed)
