"""Guesses that a program which reads files whole, in the order they are listed, will go on through the tree.

`grep -r`, `diff -r`, `tar` and `cp -r` do. It learns which kinds of file the program skips or only peeks at, and
whether it does a directory's files before its subdirectories. Of a large file it fetches only the start.
"""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.tree_order import TreeOrder
from roamfs.actors.client.prefetch.window import PROVEN_HITS, Gap, Hint
from roamfs.actors.client.read.access_events import PEEK_BYTES, Reading
from roamfs.storage.access.byte_ranges import WHOLE, Spans
from roamfs.storage.limits import KIB
from roamfs.storage.tree.model import Node, Place

_START: Spans = ((0, 512 * KIB),)
_ONE_READ_BYTES = 16 * KIB  # the kernel reads this much for any peek
_WALKS_KEPT = 4
_KINDS_KEPT = 256
_MOST_LAPSES = 2
_MOST_SKIPPED = 2
_MOST_PASSED = 4096
_POLICY = StreamPolicy(needs_proof=True)


def kind_of(name: bytes) -> bytes:
    return os.path.splitext(name)[1].lower()  # noqa: PTH122 - bytes


@dataclass(slots=True)
class _Walk:
    stream: Stream
    top: int
    last: Place
    lapses: int = 0  # opens that no walk foresaw


class TreeScan:
    def __init__(self, fetcher: Fetcher, tree_order: TreeOrder) -> None:
        self._fetcher = fetcher
        self._tree_order = tree_order
        self._score = fetcher.prefetch_stats.score("walks")
        self._walks: list[_Walk] = []  # the last to move is last
        self._read: set[bytes] = set()
        self._skipped: set[bytes] = set()
        self._peeked: set[bytes] = set()
        self._reads_large = False
        self._files_first = False

    def forget(self) -> None:
        self._read = set()
        self._skipped = set()
        self._peeked = set()
        self._reads_large = False

    def opened(self, place: Place) -> None:
        for walk in reversed(self._walks):
            if _goes_on_to(walk.stream, place):
                walk.stream.meet(place)
                self._learn_order(walk.last, place)
                walk.last = place
                self._walks.remove(walk)
                self._walks.append(walk)
                self._skipped.update(kind_of(key[1]) for key in walk.stream.window.overtaken if isinstance(key, tuple))
                if walk.stream.window.hits > PROVEN_HITS:
                    self._score.judge(is_right=True)
                return
        for walk in self._walks:  # among random opens, some would come true by luck
            walk.lapses += 1
            if walk.stream.window.hits < PROVEN_HITS and walk.lapses > _MOST_LAPSES:
                walk.stream.end()

    def closed(self, place: Place, reading: Reading, *, may_start: bool) -> bool:
        """Whether it was part of a walk."""
        kind = kind_of(place[1])
        size_bytes = reading.node.size
        if len(self._read) + len(self._skipped) + len(self._peeked) > _KINDS_KEPT:
            self.forget()
        if reading.is_whole:
            self._read.add(kind)
            if size_bytes > _ONE_READ_BYTES:
                self._peeked.discard(kind)
        elif reading.read and size_bytes <= PEEK_BYTES:
            self._peeked.add(kind)
        if reading.read and size_bytes > PEEK_BYTES:
            self._reads_large = reading.is_whole
        if walk := next((w for w in self._walks if not w.stream.is_over and w.stream.window.has_passed(place)), None):
            return walk.stream.window.is_proven
        if may_start and reading.is_whole and self._fetcher.view.is_listed(place[0]):
            self._start(place, hits=int(size_bytes > PEEK_BYTES))
        return False

    def _start(self, place: Place, hits: int) -> None:
        """A walk that has lost its program takes it up again here."""
        before = self._walks[-1] if self._walks else None
        earlier = None
        if before and before.stream.window.is_proven and not before.stream.is_over:
            has_run_out = not before.stream.window.ahead
            if has_run_out or before.top in self._tree_order.above(place[0]):
                self._learn_order(before.last, place)
                if not has_run_out:
                    self._score.judge(is_right=False)
                hits = before.stream.window.hits // 2
                earlier = before.top
                self._walks.pop().stream.end()
        top = self._tree_order.top_of(place[0], earlier)
        stream = Stream(self._fetcher, self._score, self._hints(place, top), _POLICY, hits)
        self._walks.append(_Walk(stream.start(), top, place))
        if len(self._walks) > _WALKS_KEPT:
            weakest = min(self._walks[:-1], key=lambda walk: not walk.stream.is_over and walk.stream.window.is_proven)
            self._walks.remove(weakest)
            weakest.stream.end()

    def _learn_order(self, last: Place, place: Place) -> None:
        tree_order = self._tree_order
        if place[0] == last[0]:
            passed = () if self._files_first else tree_order.children(last[0], last[1], before=place[1])
            between = next((node for _, node in itertools.islice(passed, _MOST_PASSED) if node.is_dir), None)
            self._files_first |= bool(between and not tree_order.was_listed(between.id))
        elif (own := tree_order.place_of(last[0])) and own[0] == place[0]:
            self._files_first = False  # back to the files of the directory above

    def _hints(self, place: Place, top: int) -> Iterator[Hint | Gap]:
        files_first = self._files_first
        for stop in self._tree_order.after(place, top, files_first=files_first):
            if isinstance(stop, Gap):
                yield stop
            elif not stop[1].is_dir:
                yield Hint(stop[0], self._spans(*stop))

    def _spans(self, place: Place, node: Node) -> Spans:
        kind = kind_of(place[1])
        if kind in self._peeked or (kind in self._skipped and kind not in self._read):
            return ()
        if node.size <= PEEK_BYTES:
            return WHOLE
        return _START if self._reads_large else ()


def _goes_on_to(stream: Stream, place: Place) -> bool:
    if stream.is_over or not stream.window.expects(place):
        return False
    skipped = () if stream.window.is_proven else stream.window.expected_before(place)
    return sum(isinstance(key, tuple) and kind_of(key[1]) == kind_of(place[1]) for key in skipped) <= _MOST_SKIPPED
