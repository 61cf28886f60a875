"""The directories that have changed lately, kept once for all laptops."""

from collections import OrderedDict, defaultdict
from dataclasses import dataclass, field

from roamfs.storage.lru import Lru
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Node

_MOST_KEPT = 4096
_NODE_BYTES = 128
_SURVEYS_KEPT = 4


@dataclass(slots=True)
class _Siblings:
    nodes: dict[int, Node] = field(default_factory=dict)
    size_bytes: int = 0


class ChangedDirectories:
    """Laptops that were answered together ask together next time, from the same seq. So they share one survey."""

    def __init__(self, seq: int) -> None:
        self._latest: OrderedDict[int, tuple[int, Node]] = OrderedDict()  # each with the seq of its last change
        self._forgotten_seq = seq
        self._surveys: Lru[int, dict[int, _Siblings]] = Lru(_SURVEYS_KEPT)  # by seq, and then by parent
        self._are_surveys_stale = False

    def note(self, seq: int, directory: Node) -> None:
        self._latest[directory.id] = seq, directory
        self._latest.move_to_end(directory.id)
        self._are_surveys_stale = True
        if len(self._latest) > _MOST_KEPT:
            _, (self._forgotten_seq, _) = self._latest.popitem(last=False)

    def since(self, after: int, interest: Interest, most_bytes: int) -> dict[int, Node] | None:
        """Those that are named where a laptop has looked. None if that is too much to say."""
        if after < self._forgotten_seq:
            return None
        if self._are_surveys_stale:
            self._surveys.clear()
            self._are_surveys_stale = False
        if after not in self._surveys:
            self._surveys.put(after, self._survey(after))
        found: dict[int, Node] = {}
        size_bytes = 0
        for parent, siblings in self._surveys[after].items():
            if parent in interest:
                found |= siblings.nodes
                size_bytes += siblings.size_bytes
        return found if size_bytes <= most_bytes else None

    def _survey(self, after: int) -> dict[int, _Siblings]:
        by_parent = defaultdict[int, _Siblings](_Siblings)
        for seq, node in reversed(self._latest.values()):
            if seq <= after:
                break
            if node.links:
                siblings = by_parent[node.links[0][0]]
                siblings.nodes[node.id] = node
                siblings.size_bytes += _NODE_BYTES + (sum(len(value) for _, value in node.xattrs) if node.xattrs else 0)
        return by_parent
