"""Puts files into groups, takes them out, and lists them."""

import errno
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import ListGroups, Member, Members
from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.errors import Damaged, Invalid, Refused
from roamfs.storage.tree import groups
from roamfs.storage.tree.groups import ATTRIBUTE, GroupMembership


@dataclass(frozen=True, kw_only=True, slots=True)
class Groups:
    link: LinkState
    server: ActorRef
    view: View
    change_log: ChangeLog
    waits: SyncWaits
    namespace: Namespace
    clock: Clock

    async def add(self, group: str, named: Sequence[Sequence[bytes]]) -> int:
        """At the end, in the order given. A file leaves the group that it was in."""
        groups.check_name(group)
        self.change_log.expect_writable()
        files: dict[int, None] = {}
        for names in named:
            async for node in _files_under(self.namespace, names):
                files[node] = None
                if len(files) > limits.GROUP_FILES:
                    raise Invalid(f"that is over {limits.GROUP_FILES:,} files; make smaller groups, or pin the folder")
        if not files:
            raise Invalid("there is no regular file there; name files, or folders that hold some")
        with self.change_log.as_external():
            for rank, node in enumerate(files, self.clock.now_ns()):
                await self.namespace.set_xattr(node, ATTRIBUTE, GroupMembership(group, rank).encode())
        return len(files)

    async def remove(self, group: str, named: Sequence[Sequence[bytes]]) -> int:
        groups.check_name(group)
        self.change_log.expect_writable()
        candidates: dict[int, None] = {}
        listed: list[Member] | None = None
        for names in named:
            found = await paths.expect(self.namespace, names)
            prefix = b"".join(name + b"/" for name in names)
            if not found.is_dir:
                candidates[found.node] = None
            elif self.link.connected:  # the folder may be far bigger than the group
                listed = await self.members(group) if listed is None else listed
                for member in listed:
                    linked = None if member.path.startswith(prefix) else self.view.peek(member.node)
                    if member.path.startswith(prefix) or (linked and self.view.is_inside(linked, found.node)):
                        candidates[member.node] = None
            else:
                candidates.update({node: None async for node in _files_under(self.namespace, names)})
        removed = 0
        with self.change_log.as_external():
            for node in candidates:
                await self.namespace.attributes(node)
                membership = groups.membership_of(self.view.peek(node))
                if membership and membership.group == group:
                    await self.namespace.set_xattr(node, ATTRIBUTE, None)
                    removed += 1
        if not removed:
            raise Refused(f"nothing there is in the group {group}; `roamfs group list` shows the members", errno.ENOENT)
        return removed

    async def listing(self) -> dict[str, int]:
        await self.waits.send_changes()
        found = dict[str, int]()
        last = ""
        while page := await call(self.server, ListGroups(last), Priority.FETCH, generation=None):
            if page[-1][0] <= last:
                raise Damaged("the server's listing does not advance")
            found.update(page)
            last = page[-1][0]
        return found

    async def members(self, group: str) -> list[Member]:
        groups.check_name(group)
        await self.waits.send_changes()
        found: list[Member] = []
        while page := await call(self.server, Members(group, len(found), True), Priority.FETCH, generation=None):
            found += page
        return found


async def _files_under(tree: Namespace, names: Sequence[bytes]) -> AsyncIterator[int]:
    waiting = [await paths.expect(tree, names)]
    while waiting:
        found = waiting.pop()
        if found.is_file:
            yield found.node
        elif found.is_dir:
            children = [await tree.lookup(found.node, name) for name in await tree.list(found.node)]
            waiting += filter(None, reversed(children))
