"""The volume, as a bridge uses it.

To the server, a bridge is a laptop whose view is the baseline: its records name the versions that the folder last
had. If the volume has moved on since, they come late, and the usual conflict rules decide.
"""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

from msgspec.structs import replace

from roamfs.actors.client.api.sync import synchronise
from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.quota import over_quota
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.storage.bridge.baseline import Baseline, BaselineChange
from roamfs.storage.bridge.folder import PIECE_BYTES
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.model import Cause, Conflict
from roamfs.storage.errors import Refused, RoamfsError, describe
from roamfs.storage.ids import IdAllocator
from roamfs.storage.limits import MIB
from roamfs.storage.tree.model import Cursor, Node, Place
from roamfs.storage.tree.records import Record, Store

Result = TypeVar("Result")
_MOST_UNSENT = 2000
_MOST_UNSENT_BYTES = 64 * MIB
_LATE = {errno.ESTALE, errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR, errno.EISDIR, errno.EINVAL}


class GoneBack(RoamfsError):
    """What the volume lacks may only have been lost, so it must not be taken out of the folder."""


class BridgedVolume:
    def __init__(self, laptop: Laptop, baseline: Baseline, on_change: Callable[[Changed], None]) -> None:
        self.new_id = IdAllocator(laptop.env.rng)
        self.now_ns = laptop.env.clock.now_ns
        self._laptop = laptop
        self._baseline = baseline
        self._change_log = laptop.change_log
        self._view = laptop.change_log.view
        self.peek = self._view.peek
        self.resolve = self._view.resolve
        self._on_change = on_change
        laptop.watchers.append(on_change)

    @property
    def cursor(self) -> Cursor | None:
        return self._view.base.cursor

    def reconsider(self, *nodes: int) -> None:
        """Have them compared with the folder again: the server may make something else of a change than was meant."""
        self._on_change(Changed(set(nodes), {(node, b"") for node in nodes}))

    def has_journalled(self, seq: int) -> bool:
        return seq <= self._change_log.journal.last_seq

    def expect_same_history(self) -> None:
        epoch = self._baseline.mark.epoch
        if self._laptop.state.has_gone_back() or (self.cursor and epoch not in (None, self.cursor.epoch)):
            raise GoneBack("the server has gone back to an earlier state")

    def accept_history(self) -> None:
        self._laptop.state.note_gone_back(has=False)

    async def sync(self) -> None:
        try:
            await synchronise(self._laptop, None, with_pins=False)
        except OSError as error:
            if problem := self._laptop.link.problem:
                raise RoamfsError(f"it has no connection to the server: {describe(problem)}", error.errno) from None
            raise

    def refusals(self) -> list[Conflict]:
        """Versions of this bridge's that the server did not take."""
        mine = (one for one in self._laptop.conflicts.items() if one.conflict_row.laptop == self._laptop.member.laptop)
        return [one for one in mine if one.conflict_row.cause in (Cause.DAMAGED, Cause.INCOMPLETE, Cause.REFUSED)]

    async def node(self, node: int) -> Node | None:
        return await self._ask(lambda: self._view.node(node))

    async def at(self, place: Place) -> Node | None:
        return await self._ask(lambda: self._view.node(child) if (child := self._view.entry(place)) else None)

    async def listing(self, directory: int) -> dict[bytes, Node] | None:
        def children() -> dict[bytes, Node] | None:
            if not view.node(directory):
                return None
            return {name: view.known(view.entry((directory, name))) for name in view.names(directory)}

        view = self._view
        return await self._ask(children)

    async def pieces(self, node: Node) -> AsyncIterator[bytes]:
        """Without opening it: that would hurry its writer, and make every file count as shared."""
        content = self._laptop.files.content_of(node.content)
        coming = list[asyncio.Task[bytes]]()
        try:
            for start in range(0, content.size, PIECE_BYTES):
                coming.append(asyncio.create_task(content.read(start, min(start + PIECE_BYTES, content.size))))
                if len(coming) > 1:
                    yield await coming.pop(0)
            if coming:
                yield await coming.pop()
        finally:
            await cancel_all(coming)

    def expect_room(self, growth_bytes: int) -> None:
        self._change_log.expect_writable()
        left_bytes = self._laptop.files.quota.left_bytes()
        if left_bytes is not None and growth_bytes > max(left_bytes, 0):
            raise over_quota()

    @contextlib.contextmanager
    def staging(self) -> Iterator[Content]:
        loose = self._laptop.files.loose
        loose.add(content := self._laptop.files.content_of(None))
        try:
            yield content
        finally:
            loose.discard(content)

    async def stage(self, content: Content, data: bytes) -> None:
        await self._laptop.disk_budget.admit(len(data))
        if content.memory_bytes >= PIECE_BYTES:
            await content.spill()
        if data:
            await content.write(content.size, data)

    async def submit(self, record: Record, change: BaselineChange, content: Content | None = None) -> None:
        """The baseline takes the change if, and only if, the journal takes the record."""

        def journal(add: Callable[[], object]) -> None:
            with self._baseline.changing(replace(change, seq=change_log.journal.last_seq + 1)):
                add()

        change_log = self._change_log
        change_log.expect_writable()
        await self._laptop.disk_budget.admit()
        if content and isinstance(record, Store):
            await self.node(record.node)
            journal(lambda: change_log.store(record, dict(content.needs), content.size, 0, 0))
        else:
            try:
                await self._laptop.feed.retry_on_miss(lambda: journal(lambda: change_log.submit(record)))
            except Refused as error:
                if error.errno not in _LATE:
                    raise
                await self.sync()  # the view cannot say what it depends on, so it goes alone
                journal(lambda: change_log.submit_late(record))
                await self.sync()
        self.reconsider(record.node)
        if len(change_log.backlog) >= _MOST_UNSENT or change_log.backlog.data_bytes >= _MOST_UNSENT_BYTES:
            await self.sync()

    async def _ask(self, look: Callable[[], Result]) -> Result | None:
        try:
            found = await self._laptop.feed.retry_on_miss(look)
        except Refused:
            found = None
        self.expect_same_history()
        return found
