"""How often a source is right, and so how much it may do.

Guesses are scored whether or not they were fetched, so a source that has backed off wins its place back for free.
"""

from collections.abc import Callable

NEUTRAL = 0.45
_TRUSTED = 0.5
_DISTRUSTED = 0.25
_WEIGHT = 0.2
_FORGIVE_S = 60  # half of the way back to neutral


class Accuracy:
    def __init__(self, name: str, now: Callable[[], float]) -> None:
        self.name = name
        self.right = 0
        self.wrong = 0
        self._accuracy = NEUTRAL
        self._judged_at_s = now()
        self._now = now

    @property
    def accuracy(self) -> float:
        if self._accuracy >= NEUTRAL:
            return self._accuracy
        left: float = 0.5 ** ((self._now() - self._judged_at_s) / _FORGIVE_S)
        return NEUTRAL + (self._accuracy - NEUTRAL) * left

    @property
    def is_trusted(self) -> bool:
        """Only then may it use a link that somebody is waiting on."""
        return self._accuracy >= _TRUSTED

    @property
    def has_backed_off(self) -> bool:
        return self.accuracy < _DISTRUSTED

    def restore(self, accuracy: float) -> None:
        self._accuracy = max(accuracy, NEUTRAL)

    def judge(self, *, is_right: bool) -> None:
        self.right += is_right
        self.wrong = self.wrong + (not is_right)
        self._accuracy = (1 - _WEIGHT) * self.accuracy + _WEIGHT * is_right
        self._judged_at_s = self._now()
