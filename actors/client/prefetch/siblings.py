"""Guesses that a program which has read several of a small directory's files, in no order, will read more of them.

A Python import and a build do. It acts only where a file costs less than a round trip.
"""

import itertools
from collections import deque

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.tree_order import TreeOrder
from roamfs.actors.client.prefetch.tree_scan import kind_of
from roamfs.actors.client.prefetch.window import PROVEN_HITS, Hint, Met
from roamfs.actors.client.read.access_events import PEEK_BYTES, Reading
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Place

_READS_KEPT = 24
_STREAMS_KEPT = 16
_LEAST_READ = 3
_LEAST_SHARE = 0.1
_MOST_GUESSES = 96
_MOST_NAMES = 512
_MOST_TIMES_READ = 4  # a neighbour's size, to that of the largest read
_POLICY = StreamPolicy(slack=None)


class Siblings:
    def __init__(self, fetcher: Fetcher, tree_order: TreeOrder) -> None:
        self._fetcher = fetcher
        self._tree_order = tree_order
        self._score = fetcher.prefetch_stats.score("neighbours")
        self._lately: deque[tuple[Place, int]] = deque(maxlen=_READS_KEPT)  # with sizes
        self._streams: Lru[int, Stream] = Lru(_STREAMS_KEPT, on_evict=lambda _, stream: stream.end())
        self._too_big: set[int] = set()

    def forget(self) -> None:
        self._lately.clear()
        self._too_big.clear()
        while self._streams:
            self._streams.evict_oldest()

    def opened(self, place: Place) -> None:
        stream = self._streams.get(place[0])
        if stream and stream.meet(place) is Met.AHEAD:
            self._score.judge(is_right=True)

    def closed(self, place: Place, reading: Reading) -> None:
        directory = place[0]
        if not reading.is_whole or reading.node.size > PEEK_BYTES or directory in self._streams:
            return
        self._lately.append((place, reading.node.size))
        read = {name: size for (parent, name), size in self._lately if parent == directory}
        if len(read) < _LEAST_READ or directory in self._too_big or not self._fetcher.is_latency_bound:
            return
        kinds = set(map(kind_of, read))
        most_bytes = min(_MOST_TIMES_READ * max(read.values()), PEEK_BYTES)
        hints = [
            Hint(other)
            for other, node in itertools.islice(self._tree_order.children(directory), _MOST_NAMES)
            if node.is_file and other[1] not in read and kind_of(other[1]) in kinds and node.size <= most_bytes
        ]
        if len(hints) > _MOST_GUESSES or len(self._tree_order.names(directory)) > _MOST_NAMES:
            self._too_big = {*list(self._too_big)[-_MOST_NAMES:], directory}
        elif len(read) >= _LEAST_SHARE * len(hints):
            hits = 0 if self._score.has_backed_off else max(PROVEN_HITS, len(hints) // 8)
            self._streams.put(directory, Stream(self._fetcher, self._score, hints, _POLICY, hits).start())
