"""Calls on names and attributes. Objects are named by id, as the kernel names them by inode."""

import contextlib
import errno
import os
import stat
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec import structs

from roamfs.actors.client.files.handle import Handle, HandleParts
from roamfs.actors.client.files.local.sides import Sides
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.opener import Opener
from roamfs.actors.client.files.unfinished import UnfinishedFiles
from roamfs.actors.client.metadata.attributes import PREVIEWED, Attributes, attributes_of
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.read.access_events import Entered, Program
from roamfs.actors.client.writeback.queue_messages import QueueSender
from roamfs.actors.runtime.priority import Priority
from roamfs.storage import limits
from roamfs.storage.cache.view import Unknown
from roamfs.storage.errors import Invalid, Refused, refused
from roamfs.storage.ids import NOTHING, IdAllocator
from roamfs.storage.lru import Lru
from roamfs.storage.tree import acls, groups
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.deletions import Deletions
from roamfs.storage.tree.depth import DepthGuard
from roamfs.storage.tree.git_files import LOCK_ENDINGS
from roamfs.storage.tree.model import TIME_LIMIT_NS, Node, Place, SharingChoice
from roamfs.storage.tree.records import Create, Exchange, Link, Record, Remove, Rename, SetAttr, SetXattr

_ORIGINS_REMEMBERED = 1024
_LONGEST_SAVE_NS = 120 * 10**9
Subject = int | Handle
Owner = tuple[int, int]  # uid and gid


class _Origin(NamedTuple):
    """Where a file was lately renamed from, or None if it was made. It tells an editor's save from other changes."""

    place: Place | None
    version: int
    time_ns: int


class Namespace:
    def __init__(
        self,
        feed: ChangeFeed,
        parts: HandleParts,
        opener: Opener,
        unfinished: UnfinishedFiles,
        queue: QueueSender,
        sides: Sides,
        new_id: IdAllocator,
    ) -> None:
        self._sides = sides
        self._announced = feed.announced
        self._unfinished = unfinished
        self._retry_on_miss = feed.retry_on_miss
        self._retry_or_assume_free = feed.retry_or_assume_free
        self._link = parts.link
        self._read_with_fallback = feed.read_with_fallback
        self._opener = opener
        self._queue = queue
        self._files = parts.files
        self._reserver = parts.reserver
        self._waits = parts.waits
        self._recorder = parts.recorder
        self._notify = parts.notify
        self._new_id = new_id
        self._change_log = parts.change_log
        self._view = parts.change_log.view
        self._now_ns = parts.now_ns
        self._origins: Lru[int, _Origin] = Lru(_ORIGINS_REMEMBERED)
        self._depths = DepthGuard(self._view.peek)
        self._deletions = Deletions(self._view.peek, parts.now_ns, lambda: parts.link.foreground_waits.waited_s)

    async def lookup(self, directory: int, name: bytes) -> Attributes | None:
        tree_rules.check_name(name)
        if directory != self._notify.directory:
            self._notify.directory = directory
            self._notify(Entered(directory, not self._view.knows((directory, name))))
        place = directory, name
        if not (self._view.offline_snapshots or self._announced):
            try:
                return self._lookup(place)
            except Unknown:
                pass
        found = await self._read_with_fallback(lambda: self._lookup(place))
        if found is None and await self._unfinished.pull(place):
            return await self._read_with_fallback(lambda: self._lookup(place))
        return found

    def may_assume_free(self, directory: int, name: bytes) -> bool:
        """Whether only the server, which is away, could say if the name exists. It can be made all the same."""
        if self._link.connected or self._change_log.read_only:
            return False
        return self._view.peek(directory) is not None and not self._view.knows((directory, name))

    def lookup_now(self, directory: int, name: bytes) -> Attributes | None:
        """Raises `Unknown` if only the server could say."""
        if not (self._view.has_borrowed and self._view.offline_snapshots):
            return self._lookup((directory, name))
        with self._view.borrowing():
            return self._lookup((directory, name))

    async def attributes(self, subject: Subject) -> Attributes:
        if not self._view.offline_snapshots:
            try:
                return self._attributes(subject)
            except Unknown:
                pass
        return await self._read_with_fallback(lambda: self._attributes(subject))

    def arrived_size(self, found: Attributes) -> int:
        """Of the version that a change would replace, which is not the one previewed."""
        return self._node(found.node).size if found.version == PREVIEWED else found.size

    async def names(self, directory: int) -> list[bytes]:
        """As `list`, but with names that a lookup may not find, and it does not count as a use of the directory."""
        return await self._read_with_fallback(
            lambda: self._view.names(directory) if self._directory(directory).links else []
        )

    async def prepare_listing(self, directory: int, program: Program = ()) -> None:
        """A program is about to list the directory. Its names are fetched if this laptop lacks them."""
        self._deletions.note_listing(program[:2] or (0,), directory)  # its thread, and perhaps its process
        is_cold = not self._view.is_listed(directory)
        self._notify.directory = directory
        self._notify(Entered(directory, is_cold, program))
        if is_cold:
            await self.names(directory)
        self._recorder.used("list", self._view.peek(directory), program)

    async def list(self, directory: int, program: Program = ()) -> list[bytes]:
        """The names, sorted. Their attributes come with them, so looking each up costs no round trip."""
        await self.prepare_listing(directory, program)
        return [name for name in await self.names(directory) if not self._unfinished.hidden_at((directory, name))]

    async def readlink(self, node: int) -> bytes:
        target = (await self._read_with_fallback(lambda: self._node(node))).target
        if not target:
            raise refused(errno.EINVAL)
        return target

    async def xattrs(self, subject: Subject) -> dict[bytes, bytes]:
        return dict((await self._read_with_fallback(lambda: self._node(subject))).xattrs)

    async def acl(self, subject: Subject, kind: bytes) -> bytes | None:
        node = await self._read_with_fallback(lambda: self._node(subject))
        acl = acls.of(node, kind) if node.xattrs else None
        return acl.encode() if acl else None

    async def create(
        self,
        directory: int,
        name: bytes,
        mode: int = 0o644,
        owner: Owner | None = None,
        *,
        umask: int | None = None,
        flags: int = os.O_EXCL,
    ) -> Handle:
        """A new regular file, open for writing. With a `umask`, that or the directory's default ACL limits the mode.

        Without `O_EXCL`, it may instead be one that another laptop has just made, and that is not shown yet.
        """
        place, is_local = await self._side_of((directory, name), is_dir=False)
        uid, gid = _checked_owner(owner)
        try:
            handle = await self._opener.create(place, mode, uid, gid, umask, flags, is_local=is_local)
        except Refused as error:
            if error.errno != errno.EEXIST or not self._unfinished.hidden_at(place):
                raise
            await self._unfinished.clear_name(place)  # meanwhile its writer may show it, or remove it
            theirs = await self._retry_on_miss(lambda: self._view.peek(self._view.entry(place)))
            if theirs:
                if flags & os.O_EXCL or theirs.size or not theirs.is_file:
                    raise
                return await self._opener.join(theirs, flags)
            handle = await self._opener.create(place, mode, uid, gid, umask, flags, is_local=is_local)
        self._note_origin(handle.file.node.id, None)
        return handle

    async def create_unnamed(
        self, directory: int, mode: int = 0o644, owner: Owner | None = None, *, umask: int | None = None
    ) -> Handle:
        """As `O_TMPFILE`: it is in the volume only once it is linked."""
        is_local = (await self._sides.rules.of(directory)).is_matched
        return await self._opener.create_unnamed(directory, mode, *_checked_owner(owner), umask, is_local=is_local)

    async def open(self, node: int, flags: int = os.O_RDONLY, program: Program = ()) -> Handle:
        """Of the flags, the access mode, `O_TRUNC` and `O_APPEND` count."""
        return await self._opener.open(node, flags, program)

    async def make(
        self,
        directory: int,
        name: bytes,
        mode: int,
        owner: Owner | None = None,
        *,
        target: bytes = b"",
        rdev: int = 0,
        umask: int | None = None,
    ) -> Attributes:
        """A directory, symlink, FIFO, socket, device or empty file, as the type in `mode` says."""
        _check_words(rdev, mode << 16)
        if stat.S_ISDIR(mode):
            self._depths.expect_room_under(directory)
        (directory, name), is_local = await self._side_of((directory, name), is_dir=stat.S_ISDIR(mode))
        node = self._new_id()
        uid, gid = _checked_owner(owner)
        version = self._new_id() if stat.S_ISREG(mode) else 0

        def make_now() -> None:
            now_ns = self._now_ns()
            allowed_mode, xattrs = acls.inherited(self._view.known(directory), mode, umask)
            self._submit_now(
                Create(
                    time_ns=now_ns,
                    node=node,
                    place=(directory, name),
                    mode=allowed_mode,
                    uid=uid,
                    gid=gid,
                    version=version,
                    target=target,
                    rdev=rdev,
                ),
                is_local=is_local,
            )
            for xattr_name, value in xattrs:
                self._submit_now(SetXattr(now_ns, node, xattr_name, value, version))

        await self._naming((directory, name), lambda: self._change(make_now, (directory, name), is_local=is_local))
        return await self.attributes(node)  # it may have been merged meanwhile

    async def link(self, node: int, directory: int, name: bytes) -> Attributes:
        def record(now_ns: int) -> Link:
            linked = self._live(node)
            return Link(
                time_ns=now_ns,
                node=linked.id,
                place=(directory, name),
                version=linked.version,
                base=self._change_log.backlog.base_of(linked),
            )

        place, is_local = await self._side_of((directory, name), is_dir=False)
        directory = place[0]
        file = self._files.current.get(node)
        if file and file.is_unnamed:
            await self._naming(place, lambda: self._opener.give_name(file, place, is_local=is_local))
            self._note_origin(node, None)
            if not is_local:
                await self._waits.after_change(to_content=True)
        elif is_local != self._view.is_local(node):
            raise refused(errno.EXDEV)
        else:
            await self._naming(place, lambda: self._submit(record, place, is_local=is_local))
        return await self.attributes(node)

    async def remove(self, directory: int, name: bytes, *, is_directory: bool = False, process: int = 0) -> None:
        """What one `process` removes in one go is brought back together by `restore`."""

        def record(now_ns: int) -> Remove:
            node = self._occupant((directory, name))
            if node.is_dir != is_directory:
                raise refused(errno.EISDIR if node.is_dir else errno.ENOTDIR)
            origin = self._origins.get(node.id) if node.is_file and len(node.links) == 1 else None
            is_untouched = origin and origin.version == node.version and now_ns - origin.time_ns < _LONGEST_SAVE_NS
            was_at = origin.place if origin and is_untouched else None
            successor = self._view.entry(was_at) if was_at and self._view.knows(was_at) else NOTHING
            if successor in (NOTHING, node.id):  # it is not an editor's backup
                was_at = None
                successor = NOTHING
            return Remove(
                time_ns=now_ns,
                node=node.id,
                place=(directory, name),
                version=node.version,
                was_at=was_at,
                successor=successor,
                last_name=len(node.links) == 1,
                deletion=self._deletions.note_remove(process, directory),
            )

        def remove_now() -> None:
            removal = record(self._now_ns())
            if is_directory:
                self._unfinished.clear_directory(removal.node)
            member = groups.membership_of(self._view.peek(removal.node))
            self._submit_now(removal)
            replaced_by = self._view.peek(removal.successor) if member else None
            if (
                member and replaced_by and not groups.membership_of(replaced_by)
            ):  # an editor's backup: the new file takes its place
                with contextlib.suppress(OSError):
                    self._submit_now(
                        SetXattr(
                            time_ns=removal.time_ns,
                            node=replaced_by.id,
                            name=groups.ATTRIBUTE,
                            value=member.encode(),
                            version=replaced_by.version,
                        )
                    )

        is_local = name in self._view.local.children.get(directory, ())
        await self._retry_on_miss(remove_now)  # even with the disk nearly full
        if not is_local:
            await self._waits.after_change(to_content=False)

    async def rename(self, source: Place, target: Place, *, replace: bool = True) -> None:
        def record(now_ns: int) -> Rename:
            moved = self._occupant(source)
            tree_rules.check_name(target[1])
            is_new = self._view.is_new_directory(moved.id) or (
                moved.id in self._origins and not self._origins[moved.id].place
            )
            plain = Rename(
                now_ns,
                moved.id,
                source,
                target,
                version=moved.version,
                base=self._change_log.backlog.base_of(moved),
                is_new=is_new,
            )
            if not self._view.entry(target):
                return plain
            if not replace:
                raise refused(errno.EEXIST)
            displaced = self._occupant(target)
            if displaced.is_dir and moved.is_dir and displaced.id != moved.id:
                self._unfinished.clear_directory(displaced.id)
            file = self._files.current.get(moved.id)
            return structs.replace(
                plain,
                displaced=displaced.id,
                displaced_version=displaced.version,
                unfinished=bool(file and file.has_nothing_whole and len(moved.links) == 1),
                last_name=len(displaced.links) == 1,
            )

        def look() -> tuple[Node, int]:
            tree_rules.check_name(target[1])
            return self._occupant(source), self._view.entry(target)

        def check() -> None:
            tree_rules.apply(self._view, record(self._now_ns()))

        moved, displaced = await self._retry_or_assume_free(target, look)
        is_local = await self._sides.is_local_after_rename(moved, source, target, displaced)
        if not is_local and target[0] in self._view.local.nodes:
            target = await self._sides.in_shared_directory(target)
            links = self._view.known(moved.id).links
            source = source if source in links else links[0]  # it may have been in one of those directories
        if is_local != self._view.is_local(moved.id):
            crossing = self._sides.crossing
            free = crossing.spare_place(target[0]) if displaced else target
            self._note_origin(await crossing.move(source, target, by_way_of=free, check=check), None)
            source = free
        if source != target or displaced:
            await self._naming(target, lambda: self._submit(record, target, is_local=is_local))
        elif not is_local:
            await self._waits.after_change(to_content=True)

    async def exchange(self, one: Place, other: Place) -> None:
        await self._submit(
            lambda now: Exchange(
                time_ns=now, node=self._occupant(one).id, place=one, other=self._occupant(other).id, other_place=other
            )
        )

    async def set_attributes(
        self,
        subject: Subject,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        atime_ns: int | None = None,
        mtime_ns: int | None = None,
    ) -> Attributes:
        _check_words(uid or 0, gid or 0)
        mode = None if mode is None else stat.S_IMODE(mode)
        atime_ns = _clamped(atime_ns)
        mtime_ns = _clamped(mtime_ns)

        def record(now_ns: int, node: Node) -> SetAttr:
            return SetAttr(
                time_ns=now_ns,
                node=node.id,
                mode=mode,
                uid=uid,
                gid=gid,
                atime_ns=atime_ns,
                mtime_ns=mtime_ns,
                version=node.version,
            )

        await self._update(subject, record)
        if mtime_ns is not None and (file := self._open_file(subject)):
            file.set_mtime(mtime_ns)
        return await self.attributes(subject)

    async def set_sharing(self, node: int, shared: bool | None) -> None:
        """Override the server's guess of whether a file is shared. None leaves it to the server again."""
        if not (await self._retry_on_miss(lambda: self._node(node))).is_file:
            raise Invalid("only a regular file can be marked shared or private; name the files themselves")
        choice = {None: SharingChoice.GUESS, True: SharingChoice.SHARED, False: SharingChoice.PRIVATE}[shared]
        await self._update(node, lambda now, node: SetAttr(now, node.id, sharing=choice))
        if shared:
            self._queue.raise_priority([node], Priority.STORE_FAST)
        await self._change_log.make_durable()

    async def set_xattr(self, subject: Subject, name: bytes, value: bytes | None) -> None:
        """A value of None removes it."""
        if value and len(value) > limits.XATTR_BYTES_PER_FILE:
            raise refused(errno.E2BIG)
        await self._update(
            subject, lambda now, node: SetXattr(time_ns=now, node=node.id, name=name, value=value, version=node.version)
        )

    async def set_acl(self, subject: Subject, kind: bytes, value: bytes | None, *, clears_setgid: bool = False) -> None:
        """A value of None removes it. An access ACL sets the mode's permissions too."""
        acl = acls.parse(value)
        node = await self._retry_on_miss(lambda: self._node(subject))
        mode = node.mode
        if acl and kind == acls.ACCESS:
            mode = acl.put_in(mode) & ~(stat.S_ISGID if clears_setgid else 0)
        is_stored = acl is not None and (acl.is_extended or kind == acls.DEFAULT)
        # The mode's group bits are an ACL's mask. In this order, they never give the owning group more than was meant.
        if acl and is_stored:
            await self.set_xattr(subject, kind, acl.encode())
        if mode != node.mode:
            await self.set_attributes(subject, mode=mode)
        if not is_stored and kind in dict(node.xattrs):
            await self.set_xattr(subject, kind, None)

    async def _update(self, subject: Subject, record: Callable[[int, Node], SetAttr | SetXattr]) -> None:
        file = self._open_file(subject)
        if file and file.is_orphan:
            file.follow(tree_rules.apply(_Alone(file.node), record(self._now_ns(), file.node)).nodes[0])
        else:
            is_local = file.is_local if file else isinstance(subject, int) and self._view.is_local(subject)
            await self._submit(lambda now: record(now, self._live(subject)), is_local=is_local)

    async def _side_of(self, place: Place, *, is_dir: bool) -> tuple[Place, bool]:
        """Whether a new name is to be local-only. Its directory may get another id."""
        is_local = await self._sides.is_local(place, is_dir=is_dir)
        if not is_local and place[0] in self._view.local.nodes:
            place = await self._sides.in_shared_directory(place)
        return place, is_local

    async def _naming(self, place: Place, change: Callable[[], Awaitable[None]]) -> None:
        """Make a change that gives something that name, though a file that is not shown may have it."""
        if self._files.changing:
            await self._files.publish_closed_in_repository(place[0])
        try:
            await change()
        except Refused as error:
            if error.errno not in (errno.EEXIST, errno.ENOTDIR) or not await self._unfinished.clear_name(place):
                raise
            await change()

    async def _submit(
        self, record: Callable[[int], Record], new_name: Place | None = None, *, is_local: bool = False
    ) -> None:
        await self._change(lambda: self._submit_now(record(self._now_ns())), new_name, is_local=is_local)

    async def _change(self, change_now: Callable[[], None], new_name: Place | None, *, is_local: bool = False) -> None:
        if not self._reserver.admit_now():
            await self._reserver.admit()
        await (self._retry_or_assume_free(new_name, change_now) if new_name else self._retry_on_miss(change_now))
        if not is_local:
            await self._waits.after_change(to_content=False)

    def _submit_now(self, record: Record, *, is_local: bool = False) -> None:
        """`is_local` is for an object that is not in the tree yet."""
        losing = NOTHING  # the object that loses a name
        if isinstance(record, Remove):
            losing = record.node
        elif isinstance(record, Rename):
            losing = record.displaced
        file = self._files.current.get(losing)
        last_name = file is not None and len(file.node.links) == 1
        step = self._recorder.step_for(record)
        log = self._files.log_for(is_local=is_local)
        self._files.follow(log.submit(record, ends_draft=file.key if file and last_name else 0))
        self._recorder.note(step)
        if isinstance(record, Rename):
            self._note_origin(record.node, record.source)
        elif isinstance(record, Exchange):
            self._note_origin(record.node, record.place)
            self._note_origin(record.other, record.other_place)

    def _note_origin(self, node: int, place: Place | None) -> None:
        known = self._view.peek(node)
        self._origins.put(node, _Origin(place, known.version if known else 0, self._now_ns()))

    def _lookup(self, place: Place) -> Attributes | None:
        child = self._view.entry(place)
        if not child:
            return None
        found = self._attributes(child)
        may_be_hidden = not found.version or place[1].endswith(LOCK_ENDINGS)
        if may_be_hidden and found.is_file and self._unfinished.is_hidden(self._node(child)):
            return None
        return found

    def _attributes(self, subject: Subject) -> Attributes:
        if file := self._open_file(subject):
            return file.attributes()
        found = attributes_of(self._node(subject))
        preview = self._announced.previews.get(found.node)
        if preview and not self._change_log.backlog.about(found.node):  # an open would wait for that version
            found.size, found.mtime_ns = preview
            found.stored_bytes = found.size
            found.version = PREVIEWED
        local = self._view.local
        if found.node in local.children and found.node not in local.nodes:
            found.nlink += local.subdirs[found.node]
        if found.node in local.changed_ns and local.changed_ns[found.node] > found.ctime_ns:
            found.mtime_ns = local.changed_ns[found.node]
            found.ctime_ns = found.mtime_ns
        return found

    def _open_file(self, subject: Subject) -> OpenFile | None:
        return subject.file if isinstance(subject, Handle) else self._files.current.get(subject)

    def _node(self, subject: Subject) -> Node:
        """Even one that has been removed, since a process may still hold it."""
        if file := self._open_file(subject):
            return file.node
        assert isinstance(subject, int)
        return self._view.known(subject)

    def _live(self, subject: Subject) -> Node:
        """ESTALE, not ENOENT: the name that the caller used may by now lead to another object."""
        node = self._node(subject)
        if not node.links:
            raise refused(errno.ESTALE)
        return node

    def _directory(self, node_id: int) -> Node:
        node = self._node(node_id)
        if not node.is_dir:
            raise refused(errno.ENOTDIR)
        return node

    def _occupant(self, place: Place) -> Node:
        tree_rules.check_name(place[1])
        self._change_log.expect_unshadowed(place)
        child = self._view.entry(place)
        node = self._view.node(child) if child else None
        if node is None:
            raise refused(errno.ENOENT)
        return node


class _Alone:
    """A tree of one node, for a file that is open and no longer in the volume."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def node(self, node_id: int) -> Node | None:
        return self._node

    def entry(self, place: Place) -> int:
        return NOTHING

    def is_empty(self, directory: int) -> bool:
        return True


def _checked_owner(owner: Owner | None) -> Owner:
    _check_words(*(owner or ()))
    return owner or (os.getuid(), os.getgid())


def _check_words(*values: int) -> None:
    """A value that the formats cannot hold must never get into the journal."""
    for value in values:
        if not 0 <= value < 1 << 32:
            raise refused(errno.EINVAL)


def _clamped(time_ns: int | None) -> int | None:
    return None if time_ns is None else max(-TIME_LIMIT_NS, min(time_ns, TIME_LIMIT_NS))
