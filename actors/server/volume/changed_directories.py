"""The directories that have changed lately, kept once for all laptops.

In a crowd, they are most of each answer from the change feed. So each is encoded once, too.
"""

from collections import OrderedDict, defaultdict
from dataclasses import dataclass, field

import msgspec
from msgspec import Raw

from roamfs.storage.lru import Lru
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Node

_MOST_KEPT = 4096
_SURVEYS_KEPT = 4
_encode = msgspec.msgpack.Encoder().encode


@dataclass(slots=True)
class _Change:
    seq: int
    directory: Node
    encoded: Raw | None = None  # once a laptop has wanted it


@dataclass(slots=True)
class _Siblings:
    nodes: dict[int, Raw] = field(default_factory=dict)
    size_bytes: int = 0


class ChangedDirectories:
    """Laptops that were answered together ask together next time, from the same seq. So they share one survey."""

    def __init__(self, seq: int) -> None:
        self._latest: OrderedDict[int, _Change] = OrderedDict()
        self._forgotten_seq = seq
        self._surveys: Lru[int, dict[int, _Siblings]] = Lru(_SURVEYS_KEPT)  # by seq, and then by parent
        self._are_surveys_stale = False

    def note(self, seq: int, directory: Node) -> None:
        self._latest[directory.id] = _Change(seq, directory)
        self._latest.move_to_end(directory.id)
        self._are_surveys_stale = True
        if len(self._latest) > _MOST_KEPT:
            _, oldest = self._latest.popitem(last=False)
            self._forgotten_seq = oldest.seq

    def since(self, after: int, interest: Interest, most_bytes: int) -> dict[int, Raw] | None:
        """Those that are named where a laptop has looked. None if that is too much to say."""
        if after < self._forgotten_seq:
            return None
        if self._are_surveys_stale:
            self._surveys.clear()
            self._are_surveys_stale = False
        if after not in self._surveys:
            self._surveys.put(after, self._survey(after))
        found: dict[int, Raw] = {}
        size_bytes = 0
        for parent, siblings in self._surveys[after].items():
            if parent in interest:
                found |= siblings.nodes
                size_bytes += siblings.size_bytes
        return found if size_bytes <= most_bytes else None

    def _survey(self, after: int) -> dict[int, _Siblings]:
        by_parent = defaultdict[int, _Siblings](_Siblings)
        for change in reversed(self._latest.values()):
            if change.seq <= after:
                break
            directory = change.directory
            if directory.links:
                change.encoded = change.encoded or Raw(_encode(directory))
                siblings = by_parent[directory.links[0][0]]
                siblings.nodes[directory.id] = change.encoded
                siblings.size_bytes += len(change.encoded)
        return by_parent
