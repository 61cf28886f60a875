"""One laptop's place in the change feed.

One that keeps up is served from memory, from what was gathered for it at each commit. One that has fallen behind
reads the log, so the server keeps no more than a page for any laptop.
"""

from typing import Any, cast

from msgspec import Raw

from roamfs.actors.server.volume.subscribers import Subscribers
from roamfs.storage import limits
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Cursor, Delta, Node, Place
from roamfs.storage.tree.records import Create
from roamfs.storage.volume.tables import Logged, Tables

PAGE_BYTES = 512 * limits.KIB


class Page:
    """The net effect of a stretch of the log."""

    def __init__(self, after: int) -> None:
        self.after = after
        self.size_bytes = 0
        self.nodes: dict[int, Node | Raw] = {}
        self.entries: dict[Place, int] = {}
        self.own_directories: list[int] = []
        self.is_skipped = False

    def delta(self) -> Delta:
        """Only for sending, since some of its nodes may be encoded already."""
        nodes = cast("tuple[Node, ...]", tuple(self.nodes.values()))
        return Delta(nodes, tuple([(*place, child) for place, child in self.entries.items()]))


class FeedCursor:
    def __init__(self, laptop: int, interest: Interest, subscribers: Subscribers[Any], began_at: Cursor) -> None:
        self._laptop = laptop
        self._interest = interest
        self._subscribers = subscribers
        self._began_at = began_at
        self._gathering: Page | None = None

    def wait_at(self, after: int) -> None:
        if self._gathering is None and after == self._subscribers.head.seq:
            self._gathering = Page(after)

    def gather(self, logged: Logged) -> None:
        page = self._gathering
        if page and logged[0] > page.after:
            self._add(page, logged)
            if page.size_bytes >= PAGE_BYTES:
                self._gathering = None

    def from_memory(self, after: int) -> tuple[Page, Cursor] | None:
        page = self._gathering
        head = self._subscribers.head
        if page is None or page.after != after or head.seq < after:
            return None
        directories = self._subscribers.directories.since(after, self._interest, PAGE_BYTES)
        if directories is None:
            return None
        page.nodes.update(directories)
        self._gathering = Page(head.seq)
        return page, head

    def from_log(self, tables: Tables, after: int) -> tuple[Page, Cursor, bool]:
        """Also whether there is more."""
        page = Page(after)
        self._gathering = None
        head = tables.head()
        cursor = head
        if not tables.has_log_after(after):
            # From the session's start if that is still there, so that the laptop hears of its own changes.
            cursor = self._began_at if tables.has_log_after(self._began_at.seq) else head
            page.is_skipped = True
        else:
            for logged in tables.log_after(after):
                self._add(page, logged)
                if page.size_bytes >= PAGE_BYTES:
                    cursor = Cursor(logged[0], logged[1].stamp, head.epoch)
                    break
        if cursor == head:
            self._gathering = Page(head.seq)
        return page, cursor, cursor != head

    def _add(self, page: Page, logged: Logged) -> None:
        _, entry, size_bytes = logged
        is_own = entry.laptop == self._laptop
        record = entry.record
        delta = entry.delta if is_own else self._interest.select(entry.delta)
        # As `Interest.cover` would, the laptop is promised word of every directory that the change names.
        promise = self._interest.add
        for node in delta.nodes:
            page.nodes[node.id] = node
            for parent, _ in node.links:
                promise(parent)
            if is_own and isinstance(record, Create) and node.id == record.node and node.is_dir:
                page.own_directories.append(node.id)
                promise(node.id)
        for directory, name, child in delta.entries:
            page.entries[directory, name] = child
            promise(directory)
        page.size_bytes += size_bytes
