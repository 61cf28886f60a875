"""Whether a laptop has been in touch with the server. Locks and growing files promise less for one that has not."""

import asyncio
import math
from typing import NoReturn

from roamfs.experiments.world import Laptop

_LOOK_S = 0.5
_ROAM_S = 25  # until the laptop has noticed that its connection carries nothing


class Presence:
    def __init__(self, laptop: Laptop) -> None:
        self._laptop = laptop
        self._now = asyncio.get_running_loop().time
        self._lost_until_s = -math.inf
        self._away_since_s: float | None = None
        self._absences: list[tuple[float, float]] = []  # each with its start and its end

    @property
    def is_here(self) -> bool:
        laptop = self._laptop
        if laptop.link.is_cut or not laptop.is_running or self._now() < self._lost_until_s:
            return False
        return laptop.client.status().phase != "disconnected"

    def note_fault(self, fault: str) -> None:
        if fault == "roam":
            self._lost_until_s = self._now() + _ROAM_S
        elif fault in ("reset", "wake"):  # the laptop has yet to notice
            self._lost_until_s = max(self._lost_until_s, self._now() + _LOOK_S)
        self.look()

    def look(self) -> None:
        if not self.is_here:
            self._away_since_s = self._now() if self._away_since_s is None else self._away_since_s
        elif self._away_since_s is not None:
            self._absences.append((self._away_since_s, self._now()))
            self._away_since_s = None

    def longest_absence_s(self, since_s: float) -> float:
        """Of those that lasted until then or later. -1 if there was none."""
        self.look()
        ongoing = [] if self._away_since_s is None else [(self._away_since_s, self._now())]
        return max((end - start for start, end in (*self._absences, *ongoing) if end >= since_s), default=-1)

    async def run(self) -> NoReturn:
        while True:
            self.look()
            await asyncio.sleep(_LOOK_S)
