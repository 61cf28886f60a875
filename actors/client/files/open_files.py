"""The table of open files."""

import contextlib
import errno
from collections.abc import Iterator

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.live import LiveRule
from roamfs.actors.client.files.open_file import Drafted, OpenFile
from roamfs.actors.client.metadata.attributes import version_of
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskReserver
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import SideTasks, Signal
from roamfs.storage import limits
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.names import SHARED_MEMORY, split_companion
from roamfs.storage.errors import Refused
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree.model import Delta, Manifest, Node
from roamfs.storage.tree.records import SetAttr, Store

_SPILL_FILE_BYTES = 4 * limits.MIB


class OpenFiles:
    """`current` has at most one file for a node. A file with unpublished writes is in `changing`, open or not."""

    def __init__(
        self,
        change_log: ChangeLog,
        feed: ChangeFeed,
        reader: ChunkReader,
        reserver: DiskReserver,
        new_id: IdAllocator,
        live: LiveRule,
        env: Environment,
        memory_limit_bytes: int,
    ) -> None:
        self._change_log = change_log
        self._local_log = change_log.local_log or change_log
        self._feed = feed
        self._reader = reader
        self._reserver = reserver
        self._new_id = new_id
        self._now_ns = env.clock.now_ns
        self.current: dict[int, OpenFile] = {}  # by node, without the superseded
        self.changing: dict[OpenFile, None] = {}  # all that hold something unpublished
        self.loose: set[Content] = set()  # being staged, outside `changing`
        self._disk = env.disk
        self.live = live
        self.locked: dict[int, OpenFile] = {}  # by node, while a program holds a lock on it
        self.written = Signal()
        self.spilled = Signal()
        self.read = Signal()
        self._memory_limit_bytes = memory_limit_bytes
        self._spill_bytes = min(_SPILL_FILE_BYTES, memory_limit_bytes // 2)
        self._count_every_bytes = memory_limit_bytes // 16
        self._written_since_count_bytes = 0
        self._spills = SideTasks()

    def follow(self, delta: Delta) -> None:
        """Take in a change made on this laptop."""
        for node in delta.nodes:
            if file := self.current.get(node.id):
                file.follow(node)
                file.unlinked = not node.links
                if file.unlinked and not file.handles:  # a journal that was held back
                    self.let_go(file)

    def notice(self, changed: Changed) -> None:
        """Take in changes made elsewhere."""
        for file in self.current.values() if changed.diverted else ():
            file.has_diverged |= file.version in changed.diverted
        for node_id in list(self.current) if changed.everything else changed.nodes & self.current.keys():
            file = self.current[node_id]
            node = self._change_log.view.peek(node_id)
            if file.unlinked and not (node and node.links):  # else another laptop has saved it from the remove
                continue
            if node and node.links and not file.is_orphan and not file.is_borrowed:
                # One that is still being written here may be showing others what it was renamed over.
                if file.version == version_of(node) or (file.unpublished and file.version == node.version):
                    file.follow(node)
                    continue
                if self.live.is_on and file.can_go_on_to(node):
                    file.go_on_to(node)
                    continue
            file.superseded = True
            del self.current[node_id]

    def database_of(self, file: OpenFile) -> OpenFile | None:
        """The locked file that this one goes with, by its name."""
        directory, name = file.place
        stem, ending = split_companion(name) if self.locked else (name, b"")
        view = self._change_log.view
        return self.locked.get(view.entry((directory, stem))) if ending and view.knows((directory, stem)) else None

    def note_writer(self, file: OpenFile) -> None:
        if self.locked and not file.place[1].endswith(SHARED_MEMORY):
            file.database = self.database_of(file)
        self.written.fire()

    def latest(self, file: OpenFile) -> OpenFile:
        """What a handle on it is to use once it has a lock. Itself, if it holds work that the file does not."""
        if not file.is_outdated or file.has_diverged or file.is_locked or (file.unpublished and not file.is_blank):
            return file
        node = self._change_log.view.known(file.node.id)
        latest = self.current.get(node.id) or self.new_file(node)
        if node.content is None or (file.unpublished and latest.content.lock.locked()):
            return file
        if file.unpublished:
            file.give_up_changes()
            if file.is_rewrite and latest.content.size:  # it was opened with O_TRUNC, and then locked
                latest.content.replace(b"")
                latest.note_change(self._now_ns(), 0)
                latest.note_emptied()
                self.changing[latest] = None
        latest.has_followed = True
        self.current[node.id] = latest
        return latest

    def is_unsent(self, node_id: int) -> bool:
        """Whether the server lacks the file's content, or its last change of name."""
        file = self.current.get(node_id)
        return (
            bool(file and file.unpublished and not file.is_local)
            or self._change_log.view.has_unsent(node_id)
            or bool(self._change_log.backlog.about(node_id))
        )

    def changing_shared(self) -> list[OpenFile]:
        return [file for file in self.changing if not file.is_local]

    def needed_packs(self, log: ChangeLog) -> set[int]:
        """Of its staging."""
        staging = log.journal.staging
        unsent = {pack for file in self.current.values() if file.log is log for pack in file.unsent_packs}
        contents = *self.loose, *(file.content for file in self.changing)
        return unsent | {pack for content in contents if content.staging is staging for pack in content.needs}

    def local_contents(self) -> list[Manifest]:
        """What handles read of local-only files that have since been removed or replaced."""
        files = *self.current.values(), *self.changing
        return [file.node.content for file in files if file.is_local and file.is_orphan and file.node.content]

    def note_change(self, file: OpenFile, written_bytes: int) -> None:
        self.changing[file] = None
        self.written.fire()
        self._written_since_count_bytes += written_bytes + limits.KIB

    def must_bound_memory(self, file: OpenFile) -> bool:
        is_count_due = self._written_since_count_bytes >= self._count_every_bytes
        return is_count_due or file.content.unspilled_bytes >= self._spill_bytes

    async def bound_memory(self, file: OpenFile) -> None:
        if file.content.unspilled_bytes >= self._spill_bytes:
            async with file.content.lock:
                await file.content.spill(self._spills.start)
            self.spilled.fire()
        if self._written_since_count_bytes >= self._count_every_bytes:
            self._written_since_count_bytes = 0
            if sum(other.content.memory_bytes for other in self.changing) >= self._memory_limit_bytes:
                for other in list(self.changing):
                    async with other.content.lock:
                        await other.content.stage()

    async def publish(self, file: OpenFile, *, is_step: bool = False) -> None:
        try:
            await (file.draft() if file.is_held_back else file.publish(is_step=is_step))
        finally:
            self.let_go(file)

    async def overwrite(self, node: Node, whole: bytes | Manifest) -> None:
        """A new version over exactly this one, in one step. Handles keep the old, as if another laptop had saved."""
        file = self.new_file(node)
        size_bytes = len(whole) if isinstance(whole, bytes) else 0
        self._change_log.expect_writable()
        if file.is_local and node.content and not isinstance(whole, bytes):
            raise Refused("a local-only file is in the way, and has no other copy; move it first", errno.EEXIST)
        await self._reserver.admit(size_bytes, is_small=False)
        file.content.replace(whole)
        file.note_change(self._now_ns(), size_bytes)
        file.note_patch()
        self.changing[file] = None
        try:
            if file.is_local:
                await file.content.take_in(self._reserver.admit)
            await file.publish()
        finally:
            self.changing.pop(file, None)

    async def touch(self, file: OpenFile) -> None:
        now_ns = self._now_ns()
        if file.unpublished:
            file.set_mtime(now_ns)
        elif not file.is_orphan:
            record = SetAttr(now_ns, file.node.id, mtime_ns=now_ns, version=file.node.version)
            self.follow(await self._feed.retry_on_miss(lambda: self._change_log.submit(record)))

    async def draft_all(self) -> None:
        """At an orderly stop, keep what programs have written to files that they still hold."""
        for file in list(self.changing):
            if file.drafted is not Drafted.AS_NEXT_VERSION:
                is_part = file.is_replacing and not file.database and not self.live.is_log(file)
                await file.draft(Drafted.AS_PART if is_part else Drafted.AS_NEXT_VERSION)

    async def publish_closed_in_repository(self, directory: int) -> None:
        """Git closes a file and then names it, but the kernel may report the last close after that."""
        around = self._change_log.repositories.around
        if repository := around(directory):
            for file in [file for file in self.changing if around(file.place[0]) == repository]:
                if file.drafted is Drafted.AS_NEXT_VERSION and not (file.is_blank or file.is_replacing):
                    await self.publish(file)

    async def publish_lingering(self) -> None:
        """A last close has nobody to report to, so a file that could not be published then is kept until it can."""
        for file in [file for file in self.changing if not file.handles and not file.is_held_back]:
            await self.publish(file)

    async def close(self) -> None:
        await self._spills.end()

    def let_go(self, file: OpenFile) -> None:
        was_only_read = file not in self.changing and not file.unsent_packs
        if not file.unpublished or (file.unlinked and not file.handles):
            self.changing.pop(file, None)
            if not file.handles and self.current.get(file.node.id) is file:
                del self.current[file.node.id]
        (self.read if was_only_read else file.log.changed).fire()

    def keep_data(self, cancelled: Entry) -> None:
        """A removed file that is still open goes on reading chunks which the server will now never have."""
        if isinstance(cancelled.record, Store) and (file := self.current.get(cancelled.record.node)):
            file.unsent_packs.update(cancelled.needs)

    def log_for(self, *, is_local: bool) -> ChangeLog:
        return self._local_log if is_local else self._change_log

    def new_file(self, node: Node, *, is_local: bool = False) -> OpenFile:
        """`is_local` is for one that is not in the tree yet."""
        log = self._local_log if is_local or self._change_log.view.is_local(node.id) else self._change_log
        return OpenFile(node, self.content_of, log, self._new_id)

    def content_of(self, extents: Manifest | None, log: ChangeLog | None = None) -> Content:
        return Content(extents or (), self._reader, (log or self._change_log).journal.staging, self._disk)

    @contextlib.contextmanager
    def loose_content(self, extents: Manifest | None, log: ChangeLog | None = None) -> Iterator[Content]:
        """Of no open file. What it stages is kept meanwhile."""
        content = self.content_of(extents, log)
        self.loose.add(content)
        try:
            yield content
        finally:
            self.loose.discard(content)
