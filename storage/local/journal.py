"""The journal of local-only changes. It has a folder and a staging of its own, from which nothing is ever sent.

No server settles its entries. Instead it is compacted: the state of each node is written again, and the segments from
before are deleted. So it stays within a few times the size of the tree.
"""

import asyncio
from pathlib import Path

from roamfs.storage.io.disk import Disk
from roamfs.storage.journal.items import Entry, Item, ParentPath
from roamfs.storage.journal.journal import Journal
from roamfs.storage.local.tree import LocalTree
from roamfs.storage.tree.model import Delta, Node
from roamfs.storage.tree.records import Create, Record, Store

_SPARE_ITEMS = 10_000
_ITEMS_A_NODE = 4  # unpacking a file takes about three
_NODES_A_TURN = 128


class LocalJournal(Journal):
    """An entry goes into `tree`, and is not kept."""

    def __init__(self, disk: Disk, folder: Path, salvage: Path, pack_bytes: int) -> None:
        self.tree = LocalTree()
        self.parent_paths: dict[int, bytes] = {}
        self.recent_packs: set[int] = set()  # that entries have named since someone last emptied this
        self._items = 0
        super().__init__(disk, folder, salvage, pack_bytes)

    @property
    def is_due_for_compaction(self) -> bool:
        return self._items > _ITEMS_A_NODE * len(self.tree.nodes) + _SPARE_ITEMS

    def take(self, item: Item) -> None:
        super().take(item)
        self._items += 1
        if isinstance(item, Entry):
            del self.entries[item.seq]
            self.recent_packs.update(item.needs)
            for node in item.delta.nodes:
                self.tree.put(node)
        elif isinstance(item, ParentPath):
            self.parent_paths[item.directory] = item.path

    def needed_packs(self) -> set[int]:
        return super().needed_packs() | self.recent_packs

    async def compact(self) -> None:
        """Other changes go on meanwhile. If it is cut short, the old segments are still there."""
        self._start_segment()
        spent = list(self._closed_segments)
        items_before = self._items
        self.parent_paths = {at: path for at, path in self.parent_paths.items() if at in self.tree.children}
        for directory, path in list(self.parent_paths.items()):
            self.append(ParentPath(directory, path))
        for count, node_id in enumerate(list(self.tree.nodes), 1):
            if node := self.tree.nodes.get(node_id):
                self.append(Entry(self.last_seq + 1, _record_of(node), Delta((node,)), {}))
            if not count % _NODES_A_TURN:
                await asyncio.sleep(0)
        await self.sync()
        if self.sync_failure:  # the kernel may have dropped what it could not write
            raise self.sync_failure
        await self._drop_segments(spent)
        self._items -= items_before


def _record_of(node: Node) -> Record:
    """Only `salvage` reads it."""
    place = node.links[0]
    if node.content is None:
        return Create(node.ctime_ns, node.id, place, node.mode, node.uid, node.gid, target=node.target)
    return Store(
        time_ns=node.ctime_ns,
        node=node.id,
        base=0,
        version=node.version,
        content=node.content,
        mtime_ns=node.mtime_ns,
        place=place,
        mode=node.mode,
        uid=node.uid,
        gid=node.gid,
    )
