"""The table of open files."""

import errno
import os
import stat

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.handle import Handle
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.quota import Quota
from roamfs.actors.client.files.trace_recorder import Recorder
from roamfs.actors.client.metadata.attributes import version_of
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.open_check import OpenCheck
from roamfs.actors.client.read.access_events import Notifier, Opened, Program
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.readahead import Readahead
from roamfs.actors.client.writeback.callback_handler import CallbackHandler
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.storage import limits
from roamfs.storage.cache.view import Changed
from roamfs.storage.errors import InUse, Unreachable, refused
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.model import Delta, Manifest, Node, Place
from roamfs.storage.tree.records import Create, SetAttr, Store

_SPILL_FILE_BYTES = 4 * limits.MIB
_CONTENT_WAIT_S = 4.5


class OpenFiles:
    def __init__(
        self,
        change_log: ChangeLog,
        feed: ChangeFeed,
        reader: ChunkReader,
        disk_budget: DiskBudget,
        open_check: OpenCheck,
        callback_handler: CallbackHandler,
        recorder: Recorder,
        new_id: IdAllocator,
        env: Environment,
    ) -> None:
        self.change_log = change_log
        self.reader = reader
        self.disk_budget = disk_budget
        self.now_ns = env.clock.now_ns
        self.current: dict[int, OpenFile] = {}  # by node, without the superseded
        self.changing: dict[OpenFile, None] = {}  # all that hold something unpublished
        self.loose: set[Content] = set()  # being staged, with no open file
        self.quota = Quota(change_log, feed, self.changing)
        self._feed = feed
        self._new_id = new_id
        self._disk = env.disk
        self._now = env.clock.monotonic
        self.notify = Notifier()
        self.spans = Readahead(self._now)
        self.callback_handler = callback_handler
        self.recorder = recorder
        self._open_check = open_check
        change_log.on_cancelled = self._keep_data
        self._news = Signal()
        self.spilled = Signal()
        self.read = Signal()
        self._memory_limit_bytes = disk_budget.unstaged_limit_bytes()
        self._written_since_count_bytes = 0
        self._spills = SideTasks()

    async def create(self, place: Place, mode: int, uid: int, gid: int) -> Handle:
        def create_now() -> Handle:
            now_ns = self.now_ns()
            node_id = self._new_id()
            full_mode = stat.S_IFREG | stat.S_IMODE(mode)
            file = self._new_file(
                Node(
                    id=node_id,
                    mode=full_mode,
                    uid=uid,
                    gid=gid,
                    atime_ns=now_ns,
                    mtime_ns=now_ns,
                    ctime_ns=now_ns,
                    links=(place,),
                )
            )
            record = Create(time_ns=now_ns, node=node_id, place=place, mode=full_mode, uid=uid, gid=gid)
            delta = self.change_log.submit(record, starts_draft=file.begin_blank())
            self.current[node_id] = file
            self.changing[file] = None
            self.follow(delta)
            return Handle(self, file, writable=True)

        await self.disk_budget.admit()
        return await self._feed.retry_on_miss(create_now)

    async def open(self, node_id: int, flags: int = os.O_RDONLY, program: Program = ()) -> Handle:
        """Of the flags, the access mode and `O_TRUNC` count."""
        writable = flags & os.O_ACCMODE != os.O_RDONLY
        truncate = bool(flags & os.O_TRUNC)
        if writable or truncate:
            self.change_log.expect_writable()
            self.change_log.expect_unshadowed(node_id)
        began_s = self._now()
        file = self.current.get(node_id)
        if not truncate and not (file and (file.unpublished or file.unlinked)):
            if self._hides_newer_content(node_id):
                await self.callback_handler.send_changes_to(node_id)
            node = await self._feed.read_with_fallback(lambda: self.change_log.view.known(node_id))
            if self.change_log.view.has_borrowed and not _is_same_version(self.change_log.view.peek(node_id), node):
                return await self.open_again(self._borrow(node), flags)
            to_read = flags & os.O_ACCMODE != os.O_WRONLY
            if to_read and node.is_file and node.links:
                self.disk_budget.note_use(node.content or ())
                self.recorder.used("read", node, program)
                self.notify(Opened(node, self.notify.place_of(node), program))
            if await self._open_check.before_open(node, to_read=to_read):
                await self._feed.retry_on_miss(lambda: self._expect_linked(node_id))
        wait_s = 0 if truncate else max(began_s + _CONTENT_WAIT_S - self._now(), 0)
        file = self.current.get(node_id) or await self._load(
            node_id, writable or truncate, wait_s, needs_content=not truncate
        )
        return await self.open_again(file, flags)

    async def open_again(self, file: OpenFile, flags: int) -> Handle:
        if file.is_borrowed and flags & (os.O_ACCMODE | os.O_TRUNC):
            raise Unreachable("this file is known only from a device; it can be changed once the server is back")
        handle = Handle(self, file, writable=bool(flags & (os.O_ACCMODE | os.O_TRUNC)))
        if flags & os.O_TRUNC:
            try:
                await handle.truncate(0)
            except BaseException:
                await handle.close()
                raise
        return handle

    def follow(self, delta: Delta) -> None:
        """Take in a change made on this laptop."""
        for node in delta.nodes:
            if file := self.current.get(node.id):
                file.follow(node)
                file.unlinked = not node.links

    def notice(self, changed: Changed) -> None:
        """Take in changes made elsewhere."""
        for node_id in list(self.current) if changed.everything else changed.nodes & self.current.keys():
            file = self.current[node_id]
            node = self.change_log.view.peek(node_id)
            if file.unlinked and not (node and node.links):  # else another laptop has saved it from the remove
                continue
            # One that is still being written here may be showing others what it was renamed over.
            versions = (version_of(node), node.version if file.unpublished else None) if node and node.links else ()
            if node and file.version in versions and not file.is_orphan and not file.is_borrowed:
                file.follow(node)
            else:
                file.superseded = True
                del self.current[node_id]
        self._news.fire()

    def is_unsent(self, node_id: int) -> bool:
        """Whether the server lacks the file's content, or its last change of name."""
        file = self.current.get(node_id)
        return (
            bool(file and file.unpublished)
            or self.change_log.view.has_unsent(node_id)
            or bool(self.change_log.backlog.about(node_id))
        )

    def needed_packs(self) -> set[int]:
        unsent = {pack for file in self.current.values() for pack in file.unsent_packs}
        contents = *self.loose, *(file.content for file in self.changing)
        return unsent | {pack for content in contents for pack in list(content.needs)}

    async def bound_memory(self, file: OpenFile, written_bytes: int) -> None:
        if file.content.unspilled_bytes >= min(_SPILL_FILE_BYTES, self._memory_limit_bytes // 2):
            async with file.content.lock:
                await file.content.spill(self._spills.start)
            self.spilled.fire()
        self._written_since_count_bytes += written_bytes + limits.KIB
        if self._written_since_count_bytes >= self._memory_limit_bytes // 16:
            self._written_since_count_bytes = 0
            if sum(other.content.memory_bytes for other in self.changing) >= self._memory_limit_bytes:
                for other in list(self.changing):
                    async with other.content.lock:
                        await other.content.stage()

    async def publish(self, file: OpenFile) -> None:
        try:
            await file.publish()
        finally:
            self.let_go(file)

    async def overwrite(self, node: Node, whole: bytes | Manifest) -> None:
        """A new version over exactly this one, in one step. Handles keep the old, as if another laptop had saved."""
        file = self._new_file(node)
        size_bytes = len(whole) if isinstance(whole, bytes) else 0
        self.change_log.expect_writable()
        await self.disk_budget.admit(size_bytes)
        file.content.replace(whole)
        file.note_change(self.now_ns(), size_bytes)
        self.changing[file] = None
        try:
            await file.publish()
        finally:
            self.changing.pop(file, None)

    async def touch(self, file: OpenFile) -> None:
        now_ns = self.now_ns()
        if file.unpublished:
            file.set_mtime(now_ns)
        elif not file.is_orphan:
            record = SetAttr(now_ns, file.node.id, mtime_ns=now_ns, version=file.node.version)
            self.follow(await self._feed.retry_on_miss(lambda: self.change_log.submit(record)))

    async def draft_all(self) -> None:
        """At an orderly stop, keep what programs have written to files that they still hold."""
        for file in list(self.changing):
            if not file.is_rewrite and not file.node.inherits:  # half of a new version must not replace a whole one
                await file.draft()

    async def publish_lingering(self) -> None:
        """A last close has nobody to report to, so a file that could not be published then is kept until it can."""
        for file in [file for file in self.changing if not file.handles]:
            await self.publish(file)

    async def close(self) -> None:
        await self._spills.end()

    def let_go(self, file: OpenFile) -> None:
        was_only_read = file not in self.changing and not file.unsent_packs
        if not file.unpublished or (file.unlinked and not file.handles):
            self.changing.pop(file, None)
            if not file.handles and self.current.get(file.node.id) is file:
                del self.current[file.node.id]
        (self.read if was_only_read else self.change_log.changed).fire()

    async def _load(self, node_id: int, writable: bool, wait_s: float, *, needs_content: bool) -> OpenFile:
        def find() -> Node:
            return self.change_log.view.known(node_id)

        def has_content() -> bool:
            node = self.change_log.view.peek(node_id)
            return node_id in self.current or node is None or node.content is not None or not node.links

        node = await self._feed.retry_on_miss(find)
        if node.is_file and node.content is None and needs_content:
            await self._news.until(has_content, wait_s)
            node = await self._feed.retry_on_miss(find)
        if node_id in self.current:
            return self.current[node_id]
        if not node.is_file:
            raise refused(errno.EISDIR if node.is_dir else errno.EINVAL)
        if not node.links:
            if writable or node.content is None:
                raise refused(errno.ESTALE)
            return self._new_file(node)  # as if it had been opened a moment before it went
        if node.content is None and needs_content:
            raise InUse("another laptop is still writing or sending this new file; try again later")
        file = self._new_file(node)
        self.current[node_id] = file
        return file

    def _borrow(self, node: Node) -> OpenFile:
        if not node.is_file or node.content is None:
            raise refused(errno.EISDIR if node.is_dir else errno.EHOSTUNREACH)
        if node.id not in self.current:
            self.current[node.id] = self._new_file(node)
            self.current[node.id].is_borrowed = True
        return self.current[node.id]

    def _hides_newer_content(self, node_id: int) -> bool:
        view = self.change_log.view
        if not view.has_unsent(node_id) or self.change_log.backlog.about(node_id):
            return False
        theirs = view.base.node(node_id)
        return node_id in self._feed.announced or bool(theirs and theirs.version != view.known(node_id).version)

    def _expect_linked(self, node_id: int) -> None:
        if not self.change_log.view.node(node_id):
            raise refused(errno.ESTALE)  # what was pulled took its name

    def _keep_data(self, cancelled: Entry) -> None:
        """A removed file that is still open goes on reading chunks which the server will now never have."""
        if isinstance(cancelled.record, Store) and (file := self.current.get(cancelled.record.node)):
            file.unsent_packs.update(cancelled.needs)

    def _new_file(self, node: Node) -> OpenFile:
        return OpenFile(node, self.content_of(node.content), self.change_log, self._new_id)

    def content_of(self, extents: Manifest | None) -> Content:
        return Content(extents or (), self.reader, self.change_log.journal.staging, self._disk)


def _is_same_version(known: Node | None, node: Node) -> bool:
    return known is not None and (known.version, known.content) == (node.version, node.content)
