"""What has become of the data that was fetched ahead."""

import itertools
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from msgspec import Struct

from roamfs.actors.client.read.prefetch_accuracy import Accuracy

LATELY_S = 600  # what was used this recently is the working set, and what has waited longer is waste
_MOST_WAITING = 50_000


class _Guess(NamedTuple):
    source: str
    size_bytes: int
    asked_at_s: float


class SourceSummary(Struct, frozen=True):
    right: int
    wrong: int
    backed_off: bool
    used_bytes: int
    wasted_bytes: int


class PrefetchSummary(Struct, frozen=True, kw_only=True):
    hits: int
    late_hits: int
    misses: int
    used_bytes: int
    waiting_bytes: int
    wasted_bytes: int
    saved_s: float
    sources: dict[str, SourceSummary]


class PrefetchStats:
    def __init__(self, now: Callable[[], float]) -> None:
        self.hits = 0
        self.late_hits = 0
        self.misses = 0
        self.consumed_bytes = 0  # fetched and read, ahead or not
        self._now = now
        self._saved_s = 0.0
        self._waiting_bytes = 0
        self._waiting: OrderedDict[bytes, _Guess] = OrderedDict()
        self._used_bytes = Counter[str]()
        self._wasted_bytes = Counter[str]()
        self._scores: dict[str, Accuracy] = {}

    def __contains__(self, chunk: bytes) -> bool:
        return chunk in self._waiting

    @property
    def waiting_bytes(self) -> int:
        while self._waiting:
            chunk, oldest = next(iter(self._waiting.items()))
            if len(self._waiting) <= _MOST_WAITING and self._now() - oldest.asked_at_s < LATELY_S:
                break
            self.lose([chunk])
        return self._waiting_bytes

    def recent_bytes(self, within_s: float) -> int:
        """Of those waiting."""
        since_s = self._now() - within_s
        recent = itertools.takewhile(lambda guess: guess.asked_at_s >= since_s, reversed(self._waiting.values()))
        return sum(guess.size_bytes for guess in recent)

    def score(self, source: str) -> Accuracy:
        return self._scores.setdefault(source, Accuracy(source, self._now))

    def ask(self, source: str, sizes: Mapping[bytes, int]) -> None:
        self.lose(sizes)  # they were fetched before, and have been evicted
        self._waiting.update((chunk, _Guess(source, size, self._now())) for chunk, size in sizes.items())
        self._waiting_bytes = sum(sizes.values()) + self.waiting_bytes

    def withdraw(self, chunks: Iterable[bytes]) -> None:
        """They never came."""
        self._take(chunks)

    def lose(self, chunks: Iterable[bytes]) -> None:
        for guess in self._take(chunks):
            self._wasted_bytes[guess.source] += guess.size_bytes

    def use(self, chunks: Iterable[bytes], round_trip_s: float, *, is_late: bool) -> None:
        if self._waiting and (guesses := self._take(chunks)):
            for guess in guesses:
                self._used_bytes[guess.source] += guess.size_bytes
                self.consumed_bytes += guess.size_bytes
            self.late_hits += is_late
            self.hit(min(self._now() - max(guess.asked_at_s for guess in guesses), round_trip_s))

    def hit(self, saved_s: float) -> None:
        self.hits += 1
        self._saved_s += saved_s

    def stats(self) -> PrefetchSummary:
        waiting_bytes = self.waiting_bytes
        used = self._used_bytes
        wasted = self._wasted_bytes
        return PrefetchSummary(
            hits=self.hits,
            late_hits=self.late_hits,
            misses=self.misses,
            used_bytes=used.total(),
            waiting_bytes=waiting_bytes,
            wasted_bytes=wasted.total(),
            saved_s=round(self._saved_s, 3),
            sources={
                name: SourceSummary(
                    right=score.right,
                    wrong=score.wrong,
                    backed_off=score.has_backed_off,
                    used_bytes=used[name],
                    wasted_bytes=wasted[name],
                )
                for name, score in self._scores.items()
            },
        )

    def _take(self, chunks: Iterable[bytes]) -> list[_Guess]:
        taken = [self._waiting.pop(chunk) for chunk in chunks if chunk in self._waiting]
        self._waiting_bytes -= sum(guess.size_bytes for guess in taken)
        return taken
