"""Names from a device that no server has validated. They may be looked at while offline, and never built on."""

from roamfs.storage.devices.format import NameSnapshot
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Cursor, Node


class DeviceNames:
    def __init__(self, carried: NameSnapshot) -> None:
        self.cursor = carried.cursor
        self._whole = set(carried.whole)
        self.nodes: dict[int, Node] = {}
        self.children: dict[int, dict[bytes, int]] = {}
        for directory in carried.directories:
            names: dict[bytes, int] = {}
            self.children[directory.node.id] = names
            self.nodes[directory.node.id] = directory.node
            for name, child in directory.children:
                tree_rules.check_name(name)
                names[name] = child.id
                self.nodes[child.id] = child

    def is_newer_than(self, cursor: Cursor | None) -> bool:
        return cursor is None or (self.cursor.epoch == cursor.epoch and self.cursor.seq > cursor.seq)

    def can_replace(self, node_id: int) -> bool:
        """A newer version that cannot be read must not hide an older one that can."""
        return not (self.nodes[node_id].is_file and self.nodes[node_id].content) or node_id in self._whole
