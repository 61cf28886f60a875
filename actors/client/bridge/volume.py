"""The volume, as a bridge uses it.

To the server, a bridge is a laptop whose view is the baseline: its records name the versions that the folder last
had. If the volume has moved on since, they come late, and the usual conflict rules decide.
"""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from msgspec.structs import replace

from roamfs.actors.client.connection.enrolment import Dialler
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.quota import Quota
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskReserver
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.storage.bridge.baseline import Baseline, BaselineChange
from roamfs.storage.bridge.folder import PIECE_BYTES
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.model import Cause, Conflict
from roamfs.storage.errors import Refused, RoamfsError, describe, over_quota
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


@dataclass(frozen=True, kw_only=True, slots=True)
class BridgeParts:
    """What a bridge uses of its laptop."""

    state: StateFolder
    env: Environment
    dialler: Dialler
    link: LinkState
    feed: ChangeFeed
    change_log: ChangeLog
    files: OpenFiles
    ignore_rules: IgnoreRules
    quota: Quota
    reserver: DiskReserver
    conflicts: ConflictList
    watchers: Watchers
    sync: Callable[[], Awaitable[None]]


class BridgedVolume:
    def __init__(self, parts: BridgeParts, baseline: Baseline, on_change: Callable[[Changed], None]) -> None:
        self.new_id = IdAllocator(parts.env.rng)
        self.now_ns = parts.env.clock.now_ns
        self._parts = parts
        self._baseline = baseline
        self._change_log = parts.change_log
        self._view = parts.change_log.view
        self.peek = self._view.peek
        self.resolve = self._view.resolve
        self.rules_of = parts.ignore_rules.of
        self._on_change = on_change
        parts.watchers.add(on_change)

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
        if self._parts.state.has_gone_back() or (self.cursor and epoch not in (None, self.cursor.epoch)):
            raise GoneBack("the server has gone back to an earlier state")

    def accept_history(self) -> None:
        self._parts.state.note_gone_back(has=False)

    async def sync(self) -> None:
        try:
            await self._parts.sync()
        except OSError as error:
            if problem := self._parts.link.problem:
                raise RoamfsError(f"it has no connection to the server: {describe(problem)}", error.errno) from None
            raise

    def refusals(self) -> list[Conflict]:
        """Versions of this bridge's that the server did not take."""
        mine = (
            one for one in self._parts.conflicts.items() if one.conflict_row.laptop == self._parts.dialler.member.laptop
        )
        return [one for one in mine if one.conflict_row.cause in (Cause.DAMAGED, Cause.INCOMPLETE, Cause.REFUSED)]

    async def node(self, node: int) -> Node | None:
        return await self._ask(lambda: self._view.node(node))

    async def at(self, place: Place) -> Node | None:
        def occupant() -> Node | None:
            child = self._view.entry(place)
            return self._view.node(child) if child else None

        return await self._ask(occupant)

    async def listing(self, directory: int) -> dict[bytes, Node] | None:
        def children() -> dict[bytes, Node] | None:
            if not view.node(directory):
                return None
            return {name: view.known(view.entry((directory, name))) for name in view.names(directory)}

        view = self._view
        return await self._ask(children)

    async def pieces(self, node: Node) -> AsyncIterator[bytes]:
        """Without opening it: that would raise its priority at its writer, and make every file count as shared."""
        content = self._parts.files.content_of(node.content)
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
        left_bytes = self._parts.quota.left_bytes()
        if left_bytes is not None and growth_bytes > max(left_bytes, 0):
            raise over_quota()

    def staging(self) -> contextlib.AbstractContextManager[Content]:
        return self._parts.files.loose_content(None)

    async def stage(self, content: Content, data: bytes) -> None:
        await self._parts.reserver.admit(len(data), is_small=False)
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
        await self._parts.reserver.admit()
        if content and isinstance(record, Store):
            await self.node(record.node)
            journal(lambda: change_log.store(record, content.needs, content.size, 0, 0))
        else:
            try:
                await self._parts.feed.retry_on_miss(lambda: journal(lambda: change_log.submit(record)))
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
            found = await self._parts.feed.retry_on_miss(look)
        except Refused:
            found = None
        self.expect_same_history()
        return found
