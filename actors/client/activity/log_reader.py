"""Who changed what, from the server's log: in the past, and as it happens."""

import asyncio
import errno
from collections import deque
from collections.abc import Sequence

from roamfs.actors.client.connection.server_device import Reach, call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.handshake import Feature
from roamfs.actors.wire.messages import ReadLog
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.errors import Damaged, Invalid, Refused, TimedOut, Unreachable, describe, refused
from roamfs.storage.tree.changes import PATH_BYTES, Bookmark, Change, LogPage
from roamfs.storage.tree.model import TIME_LIMIT_NS, Cursor

_PAUSE_S = 0.2  # between reads, so that a busy volume costs each watch a few calls a second
_RETRY_S = 1


class LogReader:
    def __init__(
        self, tree: Namespace, names: NameCache, feed: ChangeFeed, waits: SyncWaits, link: LinkState, server: ActorRef
    ) -> None:
        self._tree = tree
        self._names = names
        self._feed = feed
        self._waits = waits
        self._link = link
        self._server = server

    async def log(self, names: Sequence[bytes], since_ns: int | None, limit: int) -> list[Change]:
        if not 0 < limit <= limits.LISTED_CHANGES:
            raise Invalid(f"{limit} is not a number of changes to list; give 1 to {limits.LISTED_CHANGES}")
        path = _joined(names)
        try:
            generation = await self._server.ask(Reach())
            await self._waits.send_changes()
            start_ns = min(max(since_ns or 0, 0), TIME_LIMIT_NS)
            changes, _ = await self._read(path, start_ns, None, limit, generation)
        except Unreachable as error:
            raise Unreachable(f"the log is kept on the server ({describe(error)}); try again when it is back") from None
        if not changes and since_ns is None and not await paths.find(self._tree, names):
            raise Refused(f"{paths.show(names)} does not exist, and is not in the log; check the name", errno.ENOENT)
        return changes[:limit]

    def watch(self, names: Sequence[bytes]) -> "Watch":
        self._expect_feature()
        return Watch(self, _joined(names), self._names.cursor)

    async def await_changes(self, path: bytes, after: Cursor | None) -> tuple[list[Change], Cursor]:
        """Oldest first, with the cursor to go on from. It returns once this laptop's view shows them."""
        while True:
            generation = await self._feed.next_connection()
            after = after or self._names.cursor
            try:
                changes, after = await self._read_new(path, after, generation)
            except (Unreachable, TimedOut):
                await asyncio.sleep(_RETRY_S)
                continue
            if changes:
                return changes, after
            await self._await_commit(after.seq, generation)
            await asyncio.sleep(_PAUSE_S)

    async def _read_new(self, path: bytes, after: Cursor | None, generation: int) -> tuple[list[Change], Cursor]:
        changes, head = await self._read(path, 0, after, limits.LISTED_CHANGES + 1, generation)
        if len(changes) > limits.LISTED_CHANGES:
            raise Refused(f"over {limits.LISTED_CHANGES:,} changes came at once; watch again", errno.EOVERFLOW)
        if changes:
            await self._feed.reach(head.seq, generation)
        return changes[::-1], head

    async def _await_commit(self, seq: int, generation: int) -> None:
        """Having been asked for the log after a cursor, the server moves the change feed on at its next commit."""

        def has_moved() -> bool:
            cursor = self._names.cursor
            return self._link.generation != generation or (cursor is not None and cursor.seq > seq)

        await self._link.changed.until(has_moved)

    async def _read(
        self, path: bytes, since_ns: int, after: Cursor | None, enough: int, generation: int
    ) -> tuple[list[Change], Cursor]:
        """Newest first, with the point in the log that they lead up to."""
        self._expect_feature()

        async def read_page(start: Bookmark) -> LogPage:
            return await call(self._server, ReadLog(start, since_ns, after), Priority.FETCH, generation=generation)

        page = await read_page(Bookmark([path]))
        head = page.head
        changes = list(page.changes)
        while page.rest and len(changes) < enough:
            start = page.rest
            page = await read_page(start)
            if page.rest and page.rest.next_seq >= start.next_seq:
                raise Damaged("the server's listing does not advance")
            changes += page.changes
        return changes, head

    def _expect_feature(self) -> None:
        welcome = self._link.welcome
        if welcome and Feature.LOG not in welcome.features:
            raise Refused(
                "the server runs an older roamfs, which cannot list changes; ask its operator to upgrade it",
                errno.EOPNOTSUPP,
            )


class Watch:
    """The changes under a path, oldest first. It holds nothing open, and a wait that is cancelled loses no change."""

    def __init__(self, reader: LogReader, path: bytes, after: Cursor | None) -> None:
        self._reader = reader
        self._path = path
        self._after = after
        self._waiting: deque[Change] = deque()

    def __aiter__(self) -> "Watch":
        return self

    async def __anext__(self) -> Change:
        await self._fill()
        return self._waiting.popleft()

    async def take(self) -> list[Change]:
        """All that have come, once there is at least one."""
        await self._fill()
        changes = list(self._waiting)
        self._waiting.clear()
        return changes

    async def _fill(self) -> None:
        if not self._waiting:
            changes, self._after = await self._reader.await_changes(self._path, self._after)
            self._waiting += changes


def _joined(names: Sequence[bytes]) -> bytes:
    path = b"/".join(names)
    if len(path) > PATH_BYTES:
        raise refused(errno.ENAMETOOLONG)
    return path
