"""Guesses from the probability graph.

Each program learns and is guessed for on its own. A new one goes on from the last opens of its nearest relative, so a
habit that spans the commands of a script or a build is learnt too.
"""

import itertools
from dataclasses import dataclass

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.window import Hint, Met
from roamfs.actors.client.read.access_events import Program, Reading
from roamfs.storage.access.probability_graph import ProbabilityGraph
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Place

_PROGRAMS_KEPT = 512
_STREAMS_KEPT = 8
_UNRELATED_AFTER_S = 300
_MOST_STRAYS = 4
_TRY_EVERY = 8  # once it has backed off, it guesses at only some opens
_SURE_ACCURACY = 0.8
_HEAD_START_HITS = 4
_POLICY = StreamPolicy(timeout_s=_UNRELATED_AFTER_S)


@dataclass(frozen=True, slots=True)
class _History:
    recent: tuple[Place, ...] = ()
    at_s: float = 0
    stream: Stream | None = None


class AccessGraph:
    def __init__(self, graph: ProbabilityGraph, fetcher: Fetcher) -> None:
        self.score = fetcher.prefetch_stats.score("routines")
        self._graph = graph
        self._fetcher = fetcher
        self._own: Lru[int, _History] = Lru(_PROGRAMS_KEPT)
        self._families: Lru[int, _History] = Lru(_PROGRAMS_KEPT)
        # Each with the program that last moved it.
        self._streams: Lru[Stream, int] = Lru(_STREAMS_KEPT, on_evict=lambda stream, _: stream.end())
        self._turns = itertools.count()

    def opened(self, place: Place, program: Program, day: int) -> bool:
        """Whether it is part of a known routine."""
        program = program or (0,)
        now_s = self._fetcher.now()
        right = self.score.right
        history = self._own.get(program[0]) or next(filter(None, map(self._families.get, program)), _History())
        recent = history.recent if now_s - history.at_s < _UNRELATED_AFTER_S else ()
        if not recent or recent[-1] != place:
            recent = self._graph.learn(recent, place, day)
            history = _History(recent, now_s, self._follow(history.stream, recent, program[0]))
        self._own.put(program[0], history)
        for relative in program:
            self._families.put(relative, history)
        return self.score.right > right and self.score.is_trusted

    def closed(self, place: Place, reading: Reading) -> None:
        self._graph.note_read(place, reading.read)

    def _follow(self, stream: Stream | None, recent: tuple[Place, ...], program: int) -> Stream | None:
        hits = _HEAD_START_HITS if self.score.accuracy >= _SURE_ACCURACY else 0
        if stream and stream in self._streams and not stream.is_over:
            met = stream.meet(recent[-1])
            is_own = self._streams[stream] == program
            if met is Met.AHEAD or (met is Met.NOT and stream.window.ahead):
                self.score.judge(is_right=met is Met.AHEAD)
            has_more = stream.window.ahead > 2 * len(recent) or not stream.window.is_exhausted
            if met is not Met.NOT and has_more and stream.window.strays < _MOST_STRAYS:
                self._streams.put(stream, program)
                return stream
            hits = stream.window.hits // 2 if met is Met.NOT else stream.window.hits
            if is_own or met is not Met.NOT:  # else a sibling is still on it
                self._streams.pop(stream)
                stream.end(keep_in_flight=met is not Met.NOT)
        if self.score.has_backed_off and not hits and next(self._turns) % _TRY_EVERY:
            return None
        hints = (Hint(place, read) for place, read in self._graph.predict(recent))
        first = next(hints, None)
        if first is None:  # as at every open of a first run
            return None
        stream = Stream(self._fetcher, self.score, itertools.chain([first], hints), _POLICY, hits)
        if not stream.window.ahead:
            return None
        self._streams.put(stream.start(), program)
        return stream
