"""Creates files, and decides which version an open gets."""

import contextlib
import errno
import os
import stat
from typing import Protocol

from roamfs.actors.client.files.handle import Handle, HandleParts
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.open_check import OpenCheck
from roamfs.actors.client.read.access_events import Opened, Program
from roamfs.actors.client.read.sweeps import SweepDetector
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.storage.errors import Refused, refused
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.items import Draft
from roamfs.storage.tree import acls
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, SetXattr


class Offline(Protocol):
    """Keeps what is in use ready for an outage, and during one shows an older version if only that is here."""

    def note_read(self, node: Node) -> None: ...

    def may_fall_back(self, node_id: int) -> bool: ...

    async def fall_back(self, node_id: int) -> None: ...


class Opener:
    def __init__(
        self,
        parts: HandleParts,
        feed: ChangeFeed,
        open_check: OpenCheck,
        disk_budget: DiskBudget,
        sweeps: SweepDetector,
        new_id: IdAllocator,
        offline: Offline,
    ) -> None:
        self._offline = offline
        self._parts = parts
        self._feed = feed
        self._open_check = open_check
        self._disk_budget = disk_budget
        self._sweeps = sweeps
        self._new_id = new_id
        self._files = parts.files
        self._change_log = parts.change_log
        self._reserver = parts.reserver
        self._waits = parts.waits
        self._recorder = parts.recorder
        self._notify = parts.notify
        self._now_ns = parts.now_ns

    async def create(
        self, place: Place, mode: int, uid: int, gid: int, umask: int | None, flags: int, *, is_local: bool
    ) -> Handle:
        def create_now() -> Handle:
            node = self._new_node(place[0], mode, uid, gid, umask, links=(place,))
            file = self._files.new_file(node, is_local=is_local)
            file.made_at = place
            file.made_with = flags
            self._submit_creation(file, place, file.begin_blank())
            return Handle(self._parts, file, writable=True, appends=bool(flags & os.O_APPEND))

        if not self._reserver.admit_now():
            await self._reserver.admit()
        return await self._feed.retry_or_assume_free(place, create_now)

    async def join(self, node: Node, flags: int) -> Handle:
        """Open a new file that another laptop is still writing. Here it is empty, and what is written may conflict."""
        file = self._files.current.setdefault(node.id, self._files.new_file(node))
        return await Handle.open(self._parts, file, flags & os.O_APPEND | os.O_RDWR)

    async def create_unnamed(
        self, directory: int, mode: int, uid: int, gid: int, umask: int | None, *, is_local: bool
    ) -> Handle:
        """Nothing is journalled until it gets a name, so after a crash it has never been."""
        self._change_log.expect_writable()
        node = await self._feed.retry_on_miss(lambda: self._new_node(directory, mode, uid, gid, umask, links=()))
        file = self._files.new_file(node, is_local=is_local)
        file.begin_unnamed()
        self._files.current[node.id] = file
        self._files.changing[file] = None
        return Handle(self._parts, file, writable=True)

    async def give_name(self, file: OpenFile, place: Place, *, is_local: bool) -> None:
        """A program links such a file once it is whole, so what it holds then becomes its first version."""
        await self._reserver.admit()
        async with file.content.lock:
            content = await file.content.stage()
            if is_local != file.is_local:
                log = self._files.log_for(is_local=is_local)
                with self._files.loose_content(content, log) as copy:
                    await copy.take_in(self._reserver.admit)
                    file.content = copy
                    file.log = log
            await self._feed.retry_or_assume_free(
                place, lambda: self._submit_creation(file, place, file.first_draft(place, content))
            )
            file.is_unnamed = False
        with contextlib.suppress(OSError):  # the draft stands for it until its last close tries again
            await self._files.publish(file)

    async def open(self, node_id: int, flags: int = os.O_RDONLY, program: Program = ()) -> Handle:
        """Of the flags, the access mode, `O_TRUNC` and `O_APPEND` count."""
        writable = flags & os.O_ACCMODE != os.O_RDONLY
        truncate = bool(flags & os.O_TRUNC)
        # A rewrite must replace the version that `stat` has just shown, and choosing again could give a later one.
        if not truncate and self._offline.may_fall_back(node_id):
            await self._offline.fall_back(node_id)
        if writable or truncate:
            self._change_log.expect_writable()
            self._change_log.expect_unshadowed(node_id)
        elif handle := self._open_at_once(node_id, program):
            return handle
        file = self._files.current.get(node_id)
        is_ours = (file and (file.unpublished or file.unlinked)) or self._change_log.view.is_local(node_id)
        if not truncate and not is_ours:
            if self._hides_newer_content(node_id):
                await self._waits.send_changes_to(node_id)
            node = await self._feed.read_with_fallback(lambda: self._change_log.view.known(node_id))
            if self._change_log.view.has_borrowed and not _is_same_version(self._change_log.view.peek(node_id), node):
                return await Handle.open(self._parts, self._borrow(node), flags)
            to_read = flags & os.O_ACCMODE != os.O_WRONLY
            if to_read and node.is_file and node.links:
                self._note_read(node, program)
            if await self._open_check.before_open(node, to_read=to_read):
                await self._feed.retry_on_miss(lambda: self._expect_linked(node_id))
                await self._offline.fall_back(node_id)  # the question may have shown that the link is gone
        file = self._files.current.get(node_id) or await self._load(
            node_id, writable or truncate, needs_content=not truncate
        )
        return await Handle.open(self._parts, file, flags)

    async def bring_up_to_date(self, node_id: int) -> None:
        """Have the view show the last version that was closed anywhere, as for an open."""
        with contextlib.suppress(Refused):  # it has been removed
            if self._hides_newer_content(node_id) or self._has_been_overtaken(node_id):
                await self._waits.send_changes_to(node_id)
            node = await self._feed.retry_on_miss(lambda: self._change_log.view.known(node_id))
            if node_id in self._feed.announced:
                await self._open_check.before_open(node, to_read=False)

    def _open_at_once(self, node_id: int, program: Program) -> Handle | None:
        """For reading, in the usual case in which none of the steps of `open` would have anything to wait for."""
        view = self._change_log.view
        node = view.peek(node_id)
        if not (node and node.links and node.content is not None) or view.has_borrowed:
            return None
        if node_id in self._files.current or not self._open_check.is_checked(node):
            return None
        self._note_read(node, program)
        file = self._files.new_file(node)
        self._files.current[node_id] = file
        return Handle(self._parts, file, writable=False)

    def _note_read(self, node: Node, program: Program) -> None:
        self._recorder.used("read", node, program)
        if not self._sweeps.counts_open():
            self._offline.note_read(node)
            if not self._open_check.is_fetched_ahead(node):  # else it has only just gone into the cache
                self._disk_budget.note_use(node.content or ())
            self._notify(Opened(node, self._notify.place_of(node), program))

    def _new_node(
        self, directory: int, mode: int, uid: int, gid: int, umask: int | None, *, links: tuple[Place, ...]
    ) -> Node:
        parent = self._change_log.view.known(directory)
        mode, xattrs = acls.inherited(parent, stat.S_IFREG | stat.S_IMODE(mode), umask)
        now_ns = self._now_ns()
        return Node(
            id=self._new_id(),
            mode=mode,
            uid=uid,
            gid=parent.gid if parent.mode & stat.S_ISGID else gid,
            atime_ns=now_ns,
            mtime_ns=now_ns,
            ctime_ns=now_ns,
            links=links,
            xattrs=xattrs,
        )

    def _submit_creation(self, file: OpenFile, place: Place, draft: Draft) -> None:
        node = file.node
        now_ns = node.ctime_ns if node.links else self._now_ns()
        record = Create(time_ns=now_ns, node=node.id, place=place, mode=node.mode, uid=node.uid, gid=node.gid)
        delta = file.log.submit(record, starts_draft=draft)
        self._files.current[node.id] = file
        self._files.changing[file] = None
        self._files.follow(delta)
        for name, value in node.xattrs:
            self._files.follow(self._change_log.submit(SetXattr(now_ns, node.id, name, value)))

    async def _load(self, node_id: int, writable: bool, *, needs_content: bool) -> OpenFile:
        node = await self._feed.retry_on_miss(lambda: self._change_log.view.known(node_id))
        if node_id in self._files.current:
            return self._files.current[node_id]
        if not node.is_file:
            raise refused(errno.EISDIR if node.is_dir else errno.EINVAL)
        if not node.links:
            if writable or node.content is None:
                raise refused(errno.ESTALE)
            return self._files.new_file(node)  # as if it had been opened a moment before it went
        if node.content is None and needs_content:
            raise Refused("another laptop has yet to send this new file; try again later", errno.ESTALE)
        file = self._files.new_file(node)
        self._files.current[node_id] = file
        return file

    def _borrow(self, node: Node) -> OpenFile:
        if not node.is_file or node.content is None:
            raise refused(errno.EISDIR if node.is_dir else errno.EHOSTUNREACH)
        if node.id not in self._files.current:
            self._files.current[node.id] = self._files.new_file(node)
            self._files.current[node.id].is_borrowed = True
        return self._files.current[node.id]

    def _hides_newer_content(self, node_id: int) -> bool:
        view = self._change_log.view
        if not view.has_unsent(node_id) or self._change_log.backlog.about(node_id):
            return False
        theirs = view.base.node(node_id)
        return node_id in self._feed.announced or bool(theirs and theirs.version != view.known(node_id).version)

    def _has_been_overtaken(self, node_id: int) -> bool:
        """Whether unsent versions hide a later one. After a crash, some that the server has are sent again."""
        view = self._change_log.view
        theirs = view.base.node(node_id) if view.has_unsent(node_id) else None
        return theirs is not None and theirs.version != self._change_log.backlog.base_of(view.known(node_id))

    def _expect_linked(self, node_id: int) -> None:
        if not self._change_log.view.node(node_id):
            raise refused(errno.ESTALE)  # what was pulled took its name


def _is_same_version(known: Node | None, node: Node) -> bool:
    return known is not None and (known.version, known.content) == (node.version, node.content)
