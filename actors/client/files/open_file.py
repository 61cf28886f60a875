"""One version of a file, shared by the handles that are open on it.

A program may close a descriptor many times before it has done (a shell does so right after truncating), so
`close` only journals a draft. The last close of a handle, or `fsync`, publishes a version. After a crash the
draft is published instead.
"""

import functools
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.metadata.attributes import Attributes, attributes_of, version_of
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import Changed
from roamfs.storage.ids import ROOT, IdAllocator
from roamfs.storage.journal.items import Draft
from roamfs.storage.tree.model import Extent, Manifest, Node, Place
from roamfs.storage.tree.records import Store


class OpenFile:
    def __init__(
        self, node: Node, content_of: Callable[[Manifest | None], Content], change_log: ChangeLog, new_id: IdAllocator
    ) -> None:
        self.node = node
        self._content_of = content_of
        self._opened_content = node.content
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
        self._change_log = change_log
        self._new_id = new_id
        self._base = node.version
        self._place = node.links[0] if node.links else (ROOT, b"removed")
        self._drafted = True
        self._mtime_ns = 0
        self._ctime_ns = 0
        self._written_bytes = 0
        self._last_fence = 0
        self.unsent_packs: set[int] = set()  # of its versions that were cancelled before the server had them

    @functools.cached_property
    def content(self) -> Content:
        """Made when first used. The kernel's cache serves most opens for reading, and those never need it."""
        return self._content_of(self._opened_content)

    @property
    def is_orphan(self) -> bool:
        return self.superseded or self.unlinked

    @property
    def has_nothing_whole(self) -> bool:
        """Whether it is being written, and has no earlier content that is still wanted."""
        return self.unpublished and (self.is_rewrite or self.node.inherits or not self.node.content)

    @property
    def unsent_bytes(self) -> int:
        return min(self._written_bytes, self.content.size)

    @property
    def is_outdated(self) -> bool:
        """Whether the file lives on in the volume, with another laptop's version."""
        node = self._change_log.view.peek(self.node.id) if self.superseded else None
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
            self._place = node.links[0]

    def begin_blank(self) -> Draft:
        self.unpublished = True
        self._mtime_ns = self.node.mtime_ns
        self._ctime_ns = self.node.ctime_ns
        store = self._store(())
        return Draft(self.key, store, {}, blank=True, origin=self._change_log.origin_of_draft(store))

    def begin_unnamed(self) -> None:
        self.is_unnamed = True
        self.unlinked = True
        self.superseded = False
        self.note_change(self.node.mtime_ns, 0)

    def note_change(self, now_ns: int, written_bytes: int) -> None:
        self.unpublished = True
        self._drafted = False
        self._mtime_ns = now_ns
        self._ctime_ns = self._mtime_ns
        self._written_bytes += written_bytes

    def note_refusal(self, offset: int) -> None:
        if self.is_rewrite and self.node.content and self.refused_at is None:
            self.refused_at = offset

    def set_mtime(self, mtime_ns: int) -> None:
        self._mtime_ns = mtime_ns
        draft = self._change_log.journal.drafts.get(self.key)
        if draft and not draft.blank:
            self._change_log.journal.append(replace(draft, store=replace(draft.store, mtime_ns=mtime_ns)))

    async def draft(self) -> None:
        async with self.content.lock:
            if not self._drafted and not self.unlinked and self.refused_at is None:
                content = await self.content.stage()
                if not self.unlinked:
                    self._change_log.journal.append(self._draft_of(content))
                    self._drafted = True
                    self._change_log.changed.fire()

    def first_draft(self, place: Place, content: Manifest) -> Draft:
        """For an unnamed file. It goes into the journal with the name, so that no crash leaves the name empty."""
        self._place = place
        return self._draft_of(content)

    async def send_ahead(self, send: Callable[[Manifest], Awaitable[None]]) -> None:
        """Give the server what has been written, without making a version of it, so that it can leave this disk."""
        journal = self._change_log.journal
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

    async def publish(self) -> None:
        async with self.content.lock:
            # A full disk here must not cost everyone the last whole version.
            if self.refused_at is not None and self.unpublished:
                self._change_log.discard(self.key)
                self.unpublished = False
                self.superseded = True
                self._change_log.report_external(Changed({self.node.id}))
            elif self.unpublished and not self.unlinked:
                store = self._store(await self.content.stage())
                if not self.unlinked:
                    origin = None
                    draft = self._change_log.journal.drafts.get(self.key)
                    if draft and not draft.blank and draft.store.content == store.content:
                        # A copy of the journal holds this version as the draft, and must not apply it again.
                        store = replace(store, version=draft.store.version)
                        origin = draft.origin
                    needs = self.content.needs
                    self._change_log.store(store, needs, self.unsent_bytes, self.key, self._fence(store), origin)
                    self._last_fence = 0
                    self.content.pass_needs_on()
                    self.unsent_packs.clear()
                    self.is_rewrite = False
                    self.node = replace(
                        self.node,
                        content=store.content,
                        mtime_ns=store.mtime_ns,
                        ctime_ns=store.time_ns,
                        inherits=False,
                    )
                    self.version = store.version
                    self._base = self.version
                    self.unpublished = False
                    self._drafted = True
                    self._written_bytes = 0

    def _draft_of(self, content: Manifest) -> Draft:
        store = self._store(content)
        return Draft(
            key=self.key,
            store=store,
            needs=self.content.needs,
            data_bytes=self.unsent_bytes,
            blank=self._is_bare_truncation(),
            fence=self._fence(store),
            origin=self._change_log.origin_of_draft(store),
        )

    def _is_bare_truncation(self) -> bool:
        """That is how a rewrite starts. It counts at the last close, but after a crash the old content stays."""
        return self.is_rewrite and not self.content.size

    def _fence(self, store: Store) -> int:
        """What was closed once under a lock stays under it, even if the last close comes after the lock has gone."""
        self._last_fence = self._change_log.fence_for(store) or self._last_fence
        return self._last_fence

    def _store(self, content: tuple[Extent, ...]) -> Store:
        node = self.node
        time_ns = max(self.node.ctime_ns, self._ctime_ns)
        return Store(
            time_ns=time_ns,
            node=node.id,
            base=self._base,
            version=self._new_id(),
            content=content,
            mtime_ns=self._mtime_ns,
            place=self._place,
            mode=node.mode,
            uid=node.uid,
            gid=node.gid,
        )
