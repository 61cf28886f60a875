"""Guesses from the probability graph.

Each program learns and is guessed for on its own. A new one goes on from the last opens of its nearest relative, so a
habit that spans the commands of a script or a build is learnt too.
"""

import itertools
from collections import OrderedDict
from dataclasses import dataclass

from roamfs.actors.client.prefetch.fetcher import Courier
from roamfs.actors.client.prefetch.stream import Manner, Trail
from roamfs.actors.client.prefetch.window import Hint, Met
from roamfs.actors.client.read.access_events import Program, Reading
from roamfs.storage.access.probability_graph import ProbabilityGraph
from roamfs.storage.tree.model import Place

_PROGRAMS_KEPT, _TRAILS_KEPT = 512, 8
_UNRELATED_AFTER_S = 300
_MOST_STRAYS, _TRY_EVERY = 4, 8  # once it has backed off, it guesses at only some opens
_SURE_ACCURACY, _HEAD_START_HITS = 0.8, 4
_MANNER = Manner(patience_s=_UNRELATED_AFTER_S)


@dataclass(frozen=True, slots=True)
class _Stream:
    recent: tuple[Place, ...] = ()
    at_s: float = 0
    trail: Trail | None = None


class Routines:
    def __init__(self, graph: ProbabilityGraph, courier: Courier) -> None:
        self.score, self._graph, self._courier = courier.outcomes.score("routines"), graph, courier
        self._own: OrderedDict[int, _Stream] = OrderedDict()
        self._families: OrderedDict[int, _Stream] = OrderedDict()
        self._trails: OrderedDict[Trail, int] = OrderedDict()  # each with the program that last moved it
        self._turns = itertools.count()

    def opened(self, place: Place, program: Program, day: int) -> bool:
        """Whether it is part of a known routine."""
        program, now_s, right = program or (0,), self._courier.now(), self.score.right
        stream = self._own.get(program[0]) or next(filter(None, map(self._families.get, program)), _Stream())
        recent = stream.recent if now_s - stream.at_s < _UNRELATED_AFTER_S else ()
        if not recent or recent[-1] != place:
            recent = self._graph.learn(recent, place, day)
            stream = _Stream(recent, now_s, self._follow(stream.trail, recent, program[0]))
        _keep(self._own, program[0], stream)
        for relative in program:
            _keep(self._families, relative, stream)
        return self.score.right > right and self.score.is_trusted

    def closed(self, place: Place, reading: Reading) -> None:
        self._graph.note_read(place, reading.read)

    def _follow(self, trail: Trail | None, recent: tuple[Place, ...], program: int) -> Trail | None:
        hits = _HEAD_START_HITS if self.score.accuracy >= _SURE_ACCURACY else 0
        if trail and trail in self._trails and not trail.is_over:
            met, is_own = trail.meet(recent[-1]), self._trails[trail] == program
            if met is Met.AHEAD or (met is Met.NOT and trail.window.ahead):
                self.score.judge(is_right=met is Met.AHEAD)
            has_more = trail.window.ahead > 2 * len(recent) or not trail.window.is_exhausted
            if met is not Met.NOT and has_more and trail.window.strays < _MOST_STRAYS:
                self._trails[trail] = program
                self._trails.move_to_end(trail)
                return trail
            hits = trail.window.hits // 2 if met is Met.NOT else trail.window.hits
            if is_own or met is not Met.NOT:  # else a sibling is still on it
                del self._trails[trail]
                trail.end(keep_flying=met is not Met.NOT)
        if self.score.has_backed_off and not hits and next(self._turns) % _TRY_EVERY:
            return None
        hints = (Hint(place, read) for place, read in self._graph.predict(recent))
        trail = Trail(self._courier, self.score, hints, _MANNER, hits)
        if not trail.window.ahead:
            return None
        self._trails[trail.start()] = program
        if len(self._trails) > _TRAILS_KEPT:
            self._trails.popitem(last=False)[0].end()
        return trail


def _keep(streams: OrderedDict[int, _Stream], program: int, stream: _Stream) -> None:
    streams[program] = stream
    streams.move_to_end(program)
    if len(streams) > _PROGRAMS_KEPT:
        streams.popitem(last=False)
