"""One laptop's place in the change feed.

One that keeps up is served from memory, from what was gathered for it at each commit. One that has fallen behind
reads the log, so the server keeps no more than a page for any laptop.
"""

from typing import TYPE_CHECKING

from roamfs.storage import limits
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Cursor, Delta, Node, Place
from roamfs.storage.tree.records import Create
from roamfs.storage.volume.tables import Logged, Tables

if TYPE_CHECKING:
    from roamfs.actors.server.volume.subscribers import Subscribers

PAGE_BYTES = 512 * limits.KIB


class Page:
    """The net effect of a stretch of the log."""

    def __init__(self, after: int) -> None:
        self.after, self.size_bytes = after, 0
        self.nodes: dict[int, Node] = {}
        self.entries: dict[Place, int] = {}
        self.own_directories: list[int] = []
        self.is_skipped = False

    def delta(self) -> Delta:
        return Delta(tuple(self.nodes.values()), tuple((*place, child) for place, child in self.entries.items()))


class FeedCursor:
    def __init__(self, laptop: int, interest: Interest, subscribers: "Subscribers", began_at: Cursor) -> None:
        self._laptop, self._interest, self._subscribers, self._began_at = laptop, interest, subscribers, began_at
        self._gathering: Page | None = None

    def wait_at(self, after: int) -> None:
        if self._gathering is None and after == self._subscribers.head.seq:
            self._gathering = Page(after)

    def gather(self, logged: Logged) -> None:
        if (page := self._gathering) and logged[0] > page.after:
            self._add(page, logged)
            if page.size_bytes >= PAGE_BYTES:
                self._gathering = None

    def from_memory(self, after: int) -> tuple[Page, Cursor] | None:
        page, head = self._gathering, self._subscribers.head
        if page is None or page.after != after or head.seq < after:
            return None
        if (directories := self._subscribers.directories_since(after, self._interest)) is None:
            return None
        page.nodes.update(directories)
        self._gathering = Page(head.seq)
        return page, head

    def from_log(self, tables: Tables, after: int) -> tuple[Page, Cursor, bool]:
        """Also whether there is more."""
        page, self._gathering = Page(after), None
        head = cursor = tables.head()
        if not tables.has_log_after(after):
            # From the session's start if that is still there, so that the laptop hears of its own changes.
            page.is_skipped, cursor = True, self._began_at if tables.has_log_after(self._began_at.seq) else head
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
        is_own, record = entry.laptop == self._laptop, entry.record
        delta = entry.delta if is_own else self._interest.select(entry.delta)
        self._interest.cover(delta)
        for node in delta.nodes:
            page.nodes[node.id] = node
            if is_own and isinstance(record, Create) and node.id == record.node and node.is_dir:
                page.own_directories.append(node.id)
                self._interest.add(node.id)
        for directory, name, child in delta.entries:
            page.entries[directory, name] = child
        page.size_bytes += size_bytes
