"""Reads from the server what paths held at a time."""

import errno
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.history.restore_plan import Names, Objects
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.actors.wire.messages import FindMoment, ListPast, Moment, PastListing
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node
from roamfs.storage.tree.rules import check_name

MOST_NAMES = 500_000
_LISTINGS_AT_ONCE = 16
_REWIND_TIMEOUT_S = 300  # the server may have to read all its log since then


class Lineage(NamedTuple):
    nodes: list[Node]  # the root, and then those on the path, as far as it led
    was_removed: bool  # the name at which it ended had been used earlier


async def find_moment(server: ActorRef, time_ns: int | None) -> Moment:
    """With None, the present one, by the server's clock."""
    return await call(server, FindMoment(time_ns), Priority.FETCH, generation=None, timeout_s=_REWIND_TIMEOUT_S)


class PastReader:
    def __init__(self, server: ActorRef, moment: Moment) -> None:
        self.moment = moment
        self.late: dict[Names, int] = {}  # paths with a change that had been made by then, and when it arrived
        self._server = server

    async def lineage(self, names: Names) -> Lineage:
        nodes: list[Node] = []
        for depth, name in enumerate((b"", *names)):
            listing = await self._ask(nodes[-1].id if nodes else ROOT, name, is_lookup=True)
            if name in listing.late:
                self.late[names[:depth]] = listing.late[name]
            if name not in listing.children:
                return Lineage(nodes, listing.was_removed)
            nodes.append(listing.children[name])
        return Lineage(nodes, was_removed=False)

    async def children(self, names: Names, directory: Node) -> dict[bytes, Node]:
        found: dict[bytes, Node] = {}
        after = b""
        while len(found) <= MOST_NAMES:
            listing = await self._ask(directory.id, after)
            for name in listing.children:
                check_name(name)
            found |= listing.children
            self.late |= {(*names, name): arrived_ns for name, arrived_ns in listing.late.items()}
            if listing.is_complete:
                break
            last = max(listing.children, default=after)
            if last <= after:
                raise Damaged("the server's listing does not advance")
            after = last
        return found

    async def _ask(self, directory: int, name: bytes, *, is_lookup: bool = False) -> PastListing:
        request = ListPast(self.moment, directory, name, is_lookup)
        return await call(self._server, request, Priority.FETCH, generation=None, timeout_s=_REWIND_TIMEOUT_S)


async def walk(tops: Objects, children: Callable[[Names, Node], Awaitable[dict[bytes, Node]]]) -> Objects:
    """Those objects and all under them. A level's directories are listed together, to save round trips."""
    found = dict(tops)
    next_level = [names for names, node in tops.items() if node.is_dir]

    async def list_one(names: Names) -> None:
        for name, child in (await children(names, found[names])).items():
            found[*names, name] = child
            if child.is_dir:
                next_level.append((*names, name))
        if len(found) > MOST_NAMES:
            raise RoamfsError(f"that is over {MOST_NAMES:,} names; restore one folder of it at a time", errno.E2BIG)

    while next_level:
        level = sorted(next_level)
        next_level.clear()
        await map_bounded(list_one, level, _LISTINGS_AT_ONCE)
    return found
