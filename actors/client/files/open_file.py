"""One version of a file, shared by the handles that are open on it.

A program may close a descriptor many times before it has done (a shell does so right after truncating), so
`close` only journals a draft. The last close of a handle, or `fsync`, publishes a version. After a crash the
draft is published instead, or kept beside the file if it is only part of a rewrite.
"""

import enum
import functools
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.metadata.attributes import Attributes, attributes_of, version_of
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.names import JOURNAL
from roamfs.storage.ids import ROOT, IdAllocator
from roamfs.storage.journal.items import Draft
from roamfs.storage.tree.model import Extent, Manifest, Node, Place
from roamfs.storage.tree.records import Store


class Drafted(enum.Enum):
    """What the journal holds of the unpublished writes."""

    NOT_ALL = enum.auto()
    AS_NEXT_VERSION = enum.auto()
    AS_PART = enum.auto()


class OpenFile:
    # Few files are logs or are locked, and most opens only read. So these are set only when they come to differ.
    appenders = 0  # those of the writers that were opened with O_APPEND
    has_only_grown = True  # since its last version, or since it was emptied
    was_patched = False  # ever
    has_stepped = False  # it has been shared as a log, and stays one under any name until it is patched
    has_followed = False  # it has gone on to another laptop's version, under handles that were open
    has_diverged = False  # its version is not in the file's history, so it must never go on to another
    made_at: Place | None = None  # if the open that it began with made the file,
    made_with = 0  # and that open's flags
    is_locked = False  # by a program, through one of its handles
    was_locked = False  # at any time since its last version
    database: "OpenFile | None" = None  # that was locked when this, its `-journal` or `-wal`, was opened

    def __init__(
        self,
        node: Node,
        content_of: Callable[[Manifest | None, ChangeLog], Content],
        change_log: ChangeLog,
        new_id: IdAllocator,
    ) -> None:
        self.node = node
        self._content_of = content_of
        self._opened = node
        self.key = new_id()  # of its draft
        self.version = version_of(node)
        self.handles = 0
        self.writers = 0
        self.unpublished = False
        self.superseded = not node.links  # another laptop replaced or removed it; what is written here becomes a copy
        self.unlinked = False  # this laptop removed it; what is written here goes nowhere
        self.is_unnamed = False  # made with no name, as by O_TMPFILE. It counts as unlinked until it gets one.
        self.is_borrowed = False  # from a device's names, which no server has validated
        self.is_rewrite = False  # emptied since its last version
        self.refused_at: int | None = None  # where the disk then had no room, until that write is made again
        self.drafted = Drafted.AS_NEXT_VERSION
        self.base = node.version
        self.place = node.links[0] if node.links else (ROOT, b"removed")
        self._series = 0 if node.inherits else node.follows or node.version
        self.log = change_log
        self._new_id = new_id
        self._mtime_ns = 0
        self._ctime_ns = 0
        self._written_bytes = 0
        self._last_fence = 0
        self.unsent_packs: set[int] = set()  # of its versions that were cancelled before the server had them

    @functools.cached_property
    def content(self) -> Content:
        """Made when first used. The kernel's cache serves most opens for reading, and those never need it."""
        return self._content_of(self._opened.content, self.log)

    @property
    def is_local(self) -> bool:
        return self.log.is_local

    @property
    def is_orphan(self) -> bool:
        return self.superseded or self.unlinked

    @property
    def was_empty(self) -> bool:
        """When it was opened, as a new file is."""
        return not self._opened.content

    @property
    def has_nothing_whole(self) -> bool:
        """Whether it is being written, and has no earlier content that is still wanted."""
        return self.unpublished and (self.is_rewrite or self.node.inherits or not self.node.content)

    @property
    def is_replacing(self) -> bool:
        """Whether it was emptied, or renamed over another, and others still see the old content."""
        return self.unpublished and bool(self.node.content) and (self.is_rewrite or self.node.inherits)

    @property
    def is_blank(self) -> bool:
        """Whether it has only been made or emptied. That is how a rewrite starts."""
        return self.unpublished and not self.content.size

    @property
    def is_held_back(self) -> bool:
        """A rollback journal is of no use to others while its database is locked, and could do harm after a crash."""
        return self.database is not None and self.database.is_locked and self.place[1].endswith(JOURNAL)

    @property
    def unsent_bytes(self) -> int:
        return min(self._written_bytes, self.content.size)

    @property
    def is_outdated(self) -> bool:
        """Whether the file lives on in the volume, with another laptop's version."""
        node = self.log.view.peek(self.node.id) if self.superseded else None
        return bool(node and node.links)

    def attributes(self) -> Attributes:
        attributes = attributes_of(self.node)
        attributes.version = self.version
        attributes.size = self.content.size
        attributes.stored_bytes = self.content.stored_bytes
        if self.is_orphan:
            attributes.nlink = 0
        if self.unpublished:
            attributes.mtime_ns = self._mtime_ns
            attributes.ctime_ns = max(self._ctime_ns, attributes.ctime_ns)
        return attributes

    def follow(self, node: Node) -> None:
        """Take in a change to the node's names or attributes."""
        self.node = node
        if node.links:
            self.place = node.links[0]

    def can_go_on_to(self, node: Node) -> bool:
        """Whether another laptop's version is a later state of the same log, and no writer here could overwrite it."""
        if self.unpublished or self.has_diverged or self.writers > self.appenders or self.content.lock.locked():
            return False
        return node.content is not None and not node.inherits and (not self.version or node.series == self._series)

    def go_on_to(self, node: Node) -> None:
        self.follow(node)
        self.content = self._content_of(node.content, self.log)
        self.version = node.version
        self.base = node.version
        self._series = node.series
        self.has_followed = True

    def go_across(self, copy: Node, log: ChangeLog) -> None:
        """Go on as the copy that a move between shared and local-only names has made."""
        self.log = log
        self.database = None
        self.unsent_packs.clear()
        self.go_on_to(copy)

    def begin_blank(self) -> Draft:
        self.unpublished = True
        self._mtime_ns = self.node.mtime_ns
        self._ctime_ns = self.node.ctime_ns
        store = self._store(())
        return Draft(self.key, store, {}, blank=True, origin=self.log.origin_of_draft(store))

    def begin_unnamed(self) -> None:
        self.is_unnamed = True
        self.unlinked = True
        self.superseded = False
        self.note_change(self.node.mtime_ns, 0)

    def note_change(self, now_ns: int, written_bytes: int) -> None:
        self.unpublished = True
        self.drafted = Drafted.NOT_ALL
        self._mtime_ns = now_ns
        self._ctime_ns = self._mtime_ns
        self._written_bytes += written_bytes

    def note_patch(self) -> None:
        """The change is something other than bytes added at the end."""
        self.has_only_grown = False
        self.was_patched = True
        self.has_stepped = False

    def note_emptied(self) -> None:
        self.is_rewrite = True
        self.has_only_grown = True
        self.refused_at = None

    def note_refusal(self, offset: int) -> None:
        if self.is_rewrite and self.node.content and self.refused_at is None:
            self.refused_at = offset

    def set_mtime(self, mtime_ns: int) -> None:
        self._mtime_ns = mtime_ns
        draft = self.log.journal.drafts.get(self.key)
        if draft and not draft.blank:
            self.log.journal.append(replace(draft, store=replace(draft.store, mtime_ns=mtime_ns)))

    def give_up_changes(self) -> None:
        self.log.discard(self.key)
        self.unpublished = False

    async def draft(self, kind: Drafted = Drafted.AS_NEXT_VERSION) -> None:
        async with self.content.lock:
            if self.unpublished and self.drafted is not kind and not self.unlinked and self.refused_at is None:
                content = await self.content.stage(is_still_growing=self.writers > 0)
                if not self.unlinked:
                    self.log.journal.append(self._draft_of(content, kind))
                    self.drafted = kind
                    self.log.changed.fire()

    def first_draft(self, place: Place, content: Manifest) -> Draft:
        """For an unnamed file. It goes into the journal with the name, so that no crash leaves the name empty."""
        self.place = place
        return self._draft_of(content, Drafted.AS_NEXT_VERSION)

    async def send_ahead(self, send: Callable[[Manifest], Awaitable[None]]) -> None:
        """Give the server what has been written, without making a version of it, so that it can leave this disk."""
        journal = self.log.journal
        draft = journal.drafts.get(self.key)
        version = self.version
        written_bytes = self._written_bytes
        await self.content.send_ahead(send)
        if self.version == version:
            self._written_bytes -= written_bytes
        if draft and draft.needs:
            await send(draft.store.content)
            if journal.drafts.get(self.key) is draft:
                journal.append(replace(draft, needs={}, data_bytes=0))

    async def publish(self, *, is_step: bool = False) -> None:
        """A step is a version of a log that goes on growing."""
        async with self.content.lock:
            await self.publish_locked(is_step=is_step)

    async def publish_locked(self, *, is_step: bool) -> None:
        """For a caller that holds the content's lock."""
        # A full disk here must not cost everyone the last whole version.
        if self.refused_at is not None and self.unpublished:
            self.give_up_changes()
            self.superseded = True
            self.has_diverged = True
            self.log.report_external(Changed({self.node.id}))
        elif self.unpublished and not self.unlinked:
            store = self._store(await self.content.stage(), is_step=is_step)
            if not self.unlinked:
                self._publish_as(store)

    def _publish_as(self, store: Store) -> None:
        origin = None
        draft = self.log.journal.drafts.get(self.key)
        if draft and not (draft.blank or draft.aside) and draft.store.content == store.content:
            # A copy of the journal holds this version as the draft, and must not apply it again.
            store = replace(store, version=draft.store.version)
            origin = draft.origin
        self.log.store(store, self.content.needs, self.unsent_bytes, self.key, self._fence(store), origin)
        self._last_fence = 0
        self.content.pass_needs_on()
        self.unsent_packs.clear()
        self.node = replace(
            self.node, content=store.content, mtime_ns=store.mtime_ns, ctime_ns=store.time_ns, inherits=False
        )
        self.version = store.version
        self.base = store.version
        self._series = store.follows or store.version
        self.has_stepped |= store.is_step
        self.has_diverged |= self.superseded
        self.was_locked = self.is_locked
        self.is_rewrite = False
        self.has_only_grown = True
        self.unpublished = False
        self.drafted = Drafted.AS_NEXT_VERSION
        self._written_bytes = 0

    def _draft_of(self, content: Manifest, kind: Drafted) -> Draft:
        store = self._store(content)
        is_blank = self.is_rewrite and not self.content.size  # after a crash the old content stays
        return Draft(
            key=self.key,
            store=store,
            needs=self.content.needs,
            data_bytes=self.unsent_bytes,
            blank=is_blank,
            fence=self._fence(store),
            origin=self.log.origin_of_draft(store),
            aside=self._new_id() if kind is Drafted.AS_PART and content else 0,
        )

    def _fence(self, store: Store) -> int:
        """What was closed once under a lock stays under it, even if the last close comes after the lock has gone."""
        self._last_fence = self.log.fence_for(store) or self._last_fence
        return self._last_fence

    def _store(self, content: tuple[Extent, ...], *, is_step: bool = False) -> Store:
        node = self.node
        is_append = bool(self.base) and self.has_only_grown and not self.is_replacing
        is_restarted_log = is_step and self.has_only_grown  # `tail -f` is to go on with it
        database = self.database if content else None
        return Store(
            time_ns=max(node.ctime_ns, self._ctime_ns),
            node=node.id,
            base=self.base,
            version=self._new_id(),
            content=content,
            mtime_ns=self._mtime_ns,
            place=self.place,
            mode=node.mode,
            uid=node.uid,
            gid=node.gid,
            follows=self._series if is_append or is_restarted_log else 0,
            is_append=is_append,
            is_step=is_step,
            is_locked=self.was_locked,
            database=(database.node.id, database.base) if database else None,
        )
