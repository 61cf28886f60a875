"""Brings what a laptop knows up to date when the log since its cursor has been collected or lost.

It compares digests of its directories with the server's, and lists again only the parts that differ. Nothing is
forgotten first, so a laptop that is cut off halfway still has all that it had.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator

from msgspec.structs import replace

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.actors.wire.messages import COMPARED_RANGES, PAGE_ENTRIES, Compare, List, Range
from roamfs.storage.cache.name_cache import Listing, NameCache
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.errors import Damaged
from roamfs.storage.ids import NOTHING
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.digests import NAMES_IN_A_RANGE, digest
from roamfs.storage.tree.model import Delta

_NAMES_AT_ONCE = 4096
_LISTINGS_AT_ONCE = 16


async def differing_ranges(names: NameCache, server: ActorRef, generation: int) -> AsyncIterator[list[Range]]:
    for ranges in _groups(names):
        positions = await call(server, Compare(ranges), Priority.FETCH, generation=generation)
        yield [part for at, part in enumerate(ranges) if at in positions]


def _groups(names: NameCache) -> Iterator[list[Range]]:
    group: list[Range] = []
    in_group = 0
    for directory in names.listed_directories():
        for part, count in _ranges(names, directory):
            group.append(part)
            in_group += count
            if in_group >= _NAMES_AT_ONCE or len(group) == COMPARED_RANGES:
                yield group
                group = []
                in_group = 0
    if group:
        yield group


def _ranges(names: NameCache, directory: int) -> Iterator[tuple[Range, int]]:
    """Each with how many names it holds. A directory that is known only in part is listed whole."""
    if names.listing(directory) is not Listing.ALL:
        yield Range(directory, b"", None, b""), 0
        return
    children = sorted(item for item in names.children(directory).items() if item[1])
    after = b""
    for end in range(NAMES_IN_A_RANGE, max(len(children), 1) + NAMES_IN_A_RANGE, NAMES_IN_A_RANGE):
        inside = children[end - NAMES_IN_A_RANGE : end]
        through = inside[-1][0] if end < len(children) else None
        nodes = ((name, names.node(child)) for name, child in inside)
        yield Range(directory, after, through, digest(None if after else names.node(directory), nodes)), len(inside)
        after = through or b""


class Revalidation:
    def __init__(
        self, view: View, server: ActorRef, generation: int, report_external: Callable[[Changed], None]
    ) -> None:
        self._view = view
        self._names = view.base
        self._server = server
        self._report_external = report_external
        self._generation = generation

    async def run(self) -> None:
        async for differing in differing_ranges(self._names, self._server, self._generation):
            await map_bounded(self._list_again, differing, _LISTINGS_AT_ONCE)
        await self._forget_unchecked()
        self._report_external(Changed(everything=True))

    async def _list_again(self, part: Range) -> None:
        after = part.after
        changed = Changed()
        present = set()
        most = PAGE_ENTRIES if part.through is None else NAMES_IN_A_RANGE
        while True:
            found = await call(
                self._server, List(part.directory, after, most), Priority.FETCH, generation=self._generation
            )
            tree_rules.check_names(found.delta)
            self._view.follow(found.delta, changed)
            self._names.absorb(Delta(found.delta.nodes), wanted=True)
            present |= {name for _, name, _ in found.delta.entries}
            if found.complete or not found.delta.nodes:
                break
            if not found.delta.entries or found.delta.entries[-1][1] <= after:
                raise Damaged("the server's listing does not advance")
            after = found.delta.entries[-1][1]
            if part.through is not None and after >= part.through:
                break
        known = (name for name, child in self._names.children(part.directory).items() if child and name not in present)
        gone = [name for name in known if name > part.after and (part.through is None or name <= part.through)]
        self._view.follow(Delta((), tuple((part.directory, name, NOTHING) for name in gone)), changed)
        if not found.delta.nodes:
            if directory := self._names.node(part.directory):
                self._view.follow(Delta((replace(directory, links=()),)), changed)
        elif not part.after and part.through is None:
            self._names.know(part.directory, Listing.ALL)
        self._report_external(changed)

    async def _forget_unchecked(self) -> None:
        """A node that no listing confirms has been removed, or moved to where this laptop has not looked."""
        names = self._names
        for count, node_id in enumerate(names.node_ids()):
            node = names.node(node_id)
            is_confirmed = node and (names.listing(node_id) or any(names.entry(link) == node_id for link in node.links))
            if node and node.links and not is_confirmed:
                names.forget(node_id)
            if not count % _NAMES_AT_ONCE:
                await asyncio.sleep(0)
