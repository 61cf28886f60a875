"""Makes local-only objects shared, or shared ones local-only.

Each is copied under a new id, since the server may bring a removed id back. Its data is copied first. Then, with no
other call in between, the copies are journalled and synced, and the originals are removed. So a crash may leave both,
and never neither. Open handles, and the kernel's inodes, go on with the copies.
"""

import contextlib
import errno
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.handle import HandleParts
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage import limits
from roamfs.storage.cache.view import Changed
from roamfs.storage.errors import Refused, over_quota, refused
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.items import Draft
from roamfs.storage.local.patterns import IGNORE_FILE, Rules
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, Remove, Rename, SetAttr, SetXattr, Store

_TRIES = 3


class TooMany(Refused):
    """`mv` takes this number as a sign to copy instead."""

    default_errno = errno.EXDEV


@dataclass(slots=True)
class _Item:
    node: Node
    place: Place
    parent: "_Item | None"
    new_id: int  # 0 for what is local-only and stays so
    names: list[bytes]
    content: Content | None = None


class Crossing:
    def __init__(self, parts: HandleParts, feed: ChangeFeed, rules: IgnoreRules, new_id: IdAllocator) -> None:
        self._parts = parts
        self._files = parts.files
        self._view = parts.change_log.view
        self._retry_on_miss = feed.retry_on_miss
        self._rules = rules
        self._new_id = new_id

    def spare_place(self, directory: int) -> Place:
        """Where a copy waits for a name that is taken."""
        return directory, b".roamfs-moving-%x" % self._new_id()

    async def move(self, source: Place, target: Place, *, by_way_of: Place, check: Callable[[], object]) -> int:
        """For a rename. The copy is left at `by_way_of`, which is free. `check` may refuse. Returns the copy's id."""
        return await self._cross(source, target, by_way_of, check, is_deep=True)

    async def in_place(self, place: Place, *, is_deep: bool) -> int:
        """Unless `is_deep`, all that a directory holds is local-only, and stays so."""

        def check() -> None:
            if self._view.is_local(self._view.entry(place)) and self._view.covered(place):
                raise Refused("the server has something else under that name; rename yours first", errno.EEXIST)

        spare = self.spare_place(place[0])
        copy = await self._cross(place, place, spare, check, is_deep=is_deep)
        version = self._view.known(copy).version
        record = Rename(self._parts.now_ns(), copy, spare, place, version=version, is_new=True)
        self._files.follow(self._parts.change_log.submit(record))
        return copy

    async def _cross(
        self, source: Place, target: Place, free: Place, check: Callable[[], object], *, is_deep: bool
    ) -> int:
        self._parts.change_log.expect_writable()
        await self._retry_on_miss(lambda: (check(), self._view.entry(free)))
        for _ in range(_TRIES):
            items = await self._plan(source, target, is_deep=is_deep)
            log = self._files.log_for(is_local=not self._view.is_local(items[0].node.id))
            with contextlib.ExitStack() as holding:
                await self._copy_data(items, log, holding)
                await log.journal.sync()
                if all(map(self._is_unchanged, items)):
                    await self._retry_on_miss(lambda: (check(), self._view.entry(free)))
                if all(map(self._is_unchanged, items)):
                    self._carry_out(items, free, log)
                    return items[0].new_id
        raise Refused("a program is writing to it or has it locked; try again once that has ended", errno.EXDEV)

    async def _plan(self, source: Place, target: Place, *, is_deep: bool) -> list[_Item]:
        """Parents first."""
        view = self._view
        top = await self._item_at(source, None)
        is_sharing = view.is_local(top.node.id)
        above = await self._rules.of(target[0]) if is_sharing and is_deep else Rules(is_matched=True)
        items = [top]
        directories = [(top, above.inside(target[1]))] if top.node.is_dir else []
        for parent, inherited in directories:
            rules = inherited
            parent.names = await self._retry_on_miss(lambda: view.names(parent.node.id))  # noqa: B023 - used at once
            if is_deep and len(items) + len(parent.names) > limits.CROSSING_NAMES:
                raise TooMany(f"it holds over {limits.CROSSING_NAMES:,} names; move it with `mv`")
            if is_sharing and IGNORE_FILE in parent.names:
                file = view.known(view.entry((parent.node.id, IGNORE_FILE)))
                rules = rules.with_file(await self._rules.read(file))
            for name in parent.names:
                item = await self._item_at((parent.node.id, name), parent)
                items.append(item)
                if view.is_local(item.node.id) and (not is_sharing or rules.matches(name, is_dir=item.node.is_dir)):
                    item.new_id = 0
                elif item.node.is_dir:
                    directories.append((item, rules.inside(name)))
        if source != target and any(item.new_id and len(item.node.links) > 1 for item in items):
            raise refused(errno.EXDEV)  # the kernel has one inode for all of a file's names
        return items

    async def _item_at(self, place: Place, parent: _Item | None) -> _Item:
        def look() -> Node:
            if child := self._view.entry(place):
                return self._view.known(child)
            raise refused(errno.ENOENT)

        file = self._files.current.get((await self._retry_on_miss(look)).id)
        if file and file.unpublished:
            await self._files.publish(file)
        return _Item(await self._retry_on_miss(look), place, parent, self._new_id(), [])

    async def _copy_data(self, items: list[_Item], log: ChangeLog, holding: contextlib.ExitStack) -> None:
        files = [item for item in items if item.new_id and item.node.is_file]
        left_bytes = None if log.is_local else self._parts.quota.left_bytes()
        if left_bytes is not None and sum(item.node.size for item in files) > max(left_bytes, 0):
            raise over_quota()
        await self._parts.reserver.admit(len(items) * limits.KIB)
        for item in files:
            item.content = holding.enter_context(self._files.loose_content(item.node.content, log))
            await item.content.take_in(self._parts.reserver.admit)

    def _is_unchanged(self, item: _Item) -> bool:
        view = self._view
        node = item.node
        if not view.knows(item.place) or view.entry(item.place) != node.id:
            return False
        if not item.new_id:
            return True
        if node.is_dir:
            return view.is_listed(node.id) and view.names(node.id) == item.names
        file = self._files.current.get(node.id)
        if file and (file.unpublished or file.is_locked or file.content.lock.locked()):
            return False
        return view.peek(node.id) == node and not (node.is_file and (node.content is None or node.inherits))

    def _carry_out(self, items: list[_Item], free: Place, log: ChangeLog) -> None:
        def new_place(item: _Item) -> Place:
            return (item.parent.new_id, item.place[1]) if item.parent else free

        shared_log = self._parts.change_log  # it passes on what is about a local-only object
        now_ns = self._parts.now_ns()
        copied = [item for item in items if item.new_id]
        for item in copied:
            self._make_copy(item, new_place(item), log, now_ns)
        for item in copied:
            self._copy_attributes(item.node, self._view.known(item.new_id), log, now_ns)
        log.journal.sync_at_once()
        changed = Changed()
        try:
            for item in reversed(items):
                node = self._view.known(item.node.id)
                if not item.new_id:
                    self._files.follow(shared_log.submit(Rename(now_ns, node.id, item.place, new_place(item))))
                    continue
                is_last = len(node.links) == 1
                file = self._files.current.pop(node.id, None) if is_last else None
                if file:
                    file.go_across(self._view.known(item.new_id), log)
                    self._files.current[item.new_id] = file
                if is_last:
                    changed.merged[node.id] = item.new_id
                changed.nodes.add(item.new_id)
                self._files.follow(
                    shared_log.submit(Remove(now_ns, node.id, item.place, node.version, last_name=is_last))
                )
                if len(item.node.links) > 1:
                    changed.places.add(new_place(item) if item.parent else item.place)
        finally:
            shared_log.report_external(changed)

    def _make_copy(self, item: _Item, place: Place, log: ChangeLog, now_ns: int) -> None:
        node = item.node
        creation = Create(now_ns, item.new_id, place, node.mode, node.uid, node.gid, target=node.target, rdev=node.rdev)
        if item.content:
            store = Store(
                time_ns=now_ns,
                node=item.new_id,
                base=0,
                version=self._new_id(),
                content=node.content or (),
                mtime_ns=node.mtime_ns,
                place=place,
                mode=node.mode,
                uid=node.uid,
                gid=node.gid,
            )
            needs = item.content.needs
            draft = Draft(self._new_id(), store, needs, item.content.stored_bytes, origin=log.origin_of_draft(store))
            log.submit(creation, starts_draft=draft)
            log.store(store, needs, draft.data_bytes, draft.key, log.fence_for(store), draft.origin)
        else:
            log.submit(creation)

    def _copy_attributes(self, node: Node, copy: Node, log: ChangeLog, now_ns: int) -> None:
        """Last, since filling a directory changes its times."""
        for name, value in node.xattrs:
            log.submit(SetXattr(now_ns, copy.id, name, value, copy.version))
        times = SetAttr(now_ns, copy.id, atime_ns=node.atime_ns, mtime_ns=node.mtime_ns, version=copy.version)
        log.submit(replace(times, mode=node.mode, gid=node.gid))
