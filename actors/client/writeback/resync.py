"""Offers a server that has gone back in time all that this laptop knows and it does not.

It runs before the cursor moves and before any unsent change goes, and can be cut short and run again.
"""

import itertools
import os
from collections.abc import Iterable, Iterator

import msgspec

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.metadata.revalidation import differing_ranges
from roamfs.actors.client.writeback.uploader import STORE_TIMEOUT_S, Upload, Uploader
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.wire.messages import OFFERED_NODES, Offer, Range
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.logs import get_logger
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Node

_GROUP_BYTES = limits.MIB
_NAMES_LOGGED = 20
log = get_logger()


class Resync:
    def __init__(self, names: NameCache, uploader: Uploader, server: ActorRef, generation: int) -> None:
        self._names = names
        self._uploader = uploader
        self._server = server
        self._generation = generation

    async def run(self) -> list[Node]:
        """Returns the files whose versions neither side holds."""
        log.warning("the server has gone back to an earlier state; offering it what this laptop holds")
        lost: list[Node] = []
        for group in await self._differing():
            if wanted := await self._offer(group):
                extents = tuple(extent for node in wanted for extent in node.content or ())
                await self._uploader.send_content(extents, self._upload())
                lost += await self._offer(wanted)
        return self._logged(lost)

    async def find_lost(self) -> list[Node]:
        """For a laptop that may offer nothing: the files whose versions the server lacks."""
        lost: list[Node] = []
        for group in await self._differing():
            files = [node for node in group if node.content and not node.inherits]
            lacks = await self._uploader.server_lacks([node.content or () for node in files], self._upload())
            lost += itertools.compress(files, lacks)
        return self._logged(lost)

    async def _differing(self) -> Iterator[list[Node]]:
        parts = [
            part async for group in differing_ranges(self._names, self._server, self._generation) for part in group
        ]
        parts.sort(key=self._depth)  # a directory before what is in it
        return _groups(self._nodes_in(parts))

    def _upload(self) -> Upload:
        return Upload(Urgency(Priority.STORE_FAST), self._generation)

    def _logged(self, lost: list[Node]) -> list[Node]:
        if lost:
            paths = list(map(self._path, lost[:_NAMES_LOGGED]))
            log.warning("some files had newer versions that this laptop cannot give back", count=len(lost), paths=paths)
        return lost

    async def _offer(self, nodes: list[Node]) -> list[Node]:
        assert self._names.cursor
        request = Offer(self._names.cursor, nodes, self._names.ancestry)
        generation = self._generation
        wanted = await call(
            self._server, request, Priority.STORE_ATTR, generation=generation, timeout_s=STORE_TIMEOUT_S
        )
        return [nodes[position] for position in sorted(set(wanted)) if 0 <= position < len(nodes)]

    def _nodes_in(self, parts: list[Range]) -> Iterator[Node]:
        """Whole directories, since a rename may join two parts of one."""
        names = self._names
        for directory in dict.fromkeys(part.directory for part in parts):
            ids = (directory, *(child for _, child in sorted(names.children(directory).items()) if child))
            yield from (node for node in map(names.node, ids) if node and node.links)

    def _depth(self, part: Range) -> int:
        node = self._names.node(part.directory)
        return len(self._path(node).split("/")) + bool(node.links[0][1]) if node and node.links else 0

    def _path(self, node: Node) -> str:
        return os.fsdecode(tree_rules.path_of(self._names.node, node.links[0]))


def _groups(nodes: Iterable[Node]) -> Iterator[list[Node]]:
    group: list[Node] = []
    size_bytes = 0
    for node in nodes:
        group.append(node)
        size_bytes += len(msgspec.msgpack.encode(node))
        if len(group) == OFFERED_NODES or size_bytes >= _GROUP_BYTES:
            yield group
            group = []
            size_bytes = 0
    if group:
        yield group
