"""The guesses that lie just ahead of a program, in order. It widens with each that comes true. No I/O."""

import enum
import itertools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from roamfs.storage.access.byte_ranges import WHOLE, Spans
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Manifest, Place

Key = Place | int
PROVEN_HITS = 2
_STEPS_PER_HIT = 8
_MOST_STEPS = 256
_MOST_REMEMBERED = 16_384


class Hint(NamedTuple):
    key: Key  # a file's place, unless its content is given
    spans: Spans = WHOLE
    content: Manifest | None = None


class Gap(NamedTuple):
    """What comes next is in a directory that has yet to be listed."""

    directory: int


class Met(enum.Enum):
    AHEAD = enum.auto()
    BEHIND = enum.auto()
    NOT = enum.auto()


@dataclass(slots=True, eq=False)
class WindowStep:
    hint: Hint
    position: int
    size_bytes: int = 0  # as far as it has been carried out
    is_live: bool = True
    has_pages_asked: bool = False


class Window:
    def __init__(self, hints: Iterable[Hint | Gap], slack: int | None, hits: int) -> None:
        """A guess that the program has overtaken by more than `slack` is dropped. With None, any order will do."""
        self.hits = hits
        self.meetings = 0
        self.size_bytes = 0
        self.strays = 0  # opens in a row of things that it has passed
        self.overtaken: list[Key] = []  # at the last meeting
        self.todo: deque[WindowStep] = deque()
        self.gap: Gap | None = None
        self.is_exhausted = False
        self._hints = iter(hints)
        self._slack = slack
        self._positions = itertools.count()
        self._in_order_hits = 0
        self._ahead: Lru[Key, WindowStep] = Lru(_MOST_REMEMBERED)
        self._behind: Lru[Key, None] = Lru(_MOST_REMEMBERED)
        self.fill()

    @property
    def ahead(self) -> int:
        return len(self._ahead)

    @property
    def width(self) -> int:
        return min(_STEPS_PER_HIT * (1 + self.hits), _MOST_STEPS)

    @property
    def is_proven(self) -> bool:
        return self.hits >= PROVEN_HITS

    @property
    def hits_in_order(self) -> int:
        return self._in_order_hits if self._slack is None else self.hits

    def expects(self, key: Key) -> bool:
        return key in self._ahead

    def awaits(self, key: Key) -> bool:
        """Whether it is expected, and has not been fetched."""
        return key in self._ahead and not self._ahead[key].size_bytes

    def expected_before(self, key: Key) -> list[Key]:
        return list(itertools.takewhile(lambda other: other != key, self._ahead))

    def has_passed(self, key: Key) -> bool:
        return key in self._behind

    def meet(self, key: Key, *, is_proof: bool) -> Met:
        if key not in self._ahead:
            self.strays += key in self._behind
            return Met.BEHIND if key in self._behind else Met.NOT
        self._in_order_hits = self._in_order_hits + 1 if key == next(iter(self._ahead)) else 0
        last = 0 if self._slack is None else self._ahead[key].position - self._slack
        self.overtaken = list(itertools.takewhile(lambda other: self._ahead[other].position < last, self._ahead))
        for passed in (key, *self.overtaken):
            self._pass(passed)
        self.hits = self.hits + 1 if is_proof else self.hits // 2
        self.meetings += 1
        self.strays = 0
        if 4 * self.ahead <= 3 * self.width:
            self.fill()
        return Met.AHEAD

    def fill(self) -> None:
        self.take(self.width - self.ahead)

    def take(self, count: int) -> None:
        while count > 0 and not (self.gap or self.is_exhausted):
            hint = next(self._hints, None)
            if hint is None:
                self.is_exhausted = True
            elif isinstance(hint, Gap):
                self.gap = hint
            elif hint.key not in self._ahead:
                step = WindowStep(hint, next(self._positions))
                self._ahead.put(hint.key, step)
                self.todo.append(step)
                count -= 1
        while self.todo and not self.todo[0].is_live:
            self.todo.popleft()

    def count(self, step: WindowStep, size_bytes: int) -> None:
        step.size_bytes += size_bytes
        self.size_bytes += size_bytes

    def _pass(self, key: Key) -> None:
        step = self._ahead[key]
        self._ahead.pop(key)
        step.is_live = False
        self._behind.put(key, None)
        self.size_bytes -= step.size_bytes
