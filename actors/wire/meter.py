"""Counts traffic, and estimates a link's bandwidth from bulk transfers. Time is passed in."""

from dataclasses import dataclass, field

from roamfs.actors.runtime.priority import Priority
from roamfs.storage.limits import KIB

_SAMPLE_S = 0.5
_PAUSE_S = 1.5
_BULK_BYTES = KIB


@dataclass(slots=True)
class Tally:
    """By priority. Many connections may share one."""

    received_bytes: list[int] = field(default_factory=lambda: [0] * len(Priority))
    sent_bytes: list[int] = field(default_factory=lambda: [0] * len(Priority))


class Meter:
    def __init__(self) -> None:
        self.bytes_per_s: int | None = None  # as of the last transfer
        self._began_s = -_PAUSE_S
        self._last_s = self._began_s
        self._size_bytes = 0

    def note(self, size_bytes: int, now_s: float) -> None:
        if size_bytes < _BULK_BYTES:
            return
        if now_s - self._last_s >= _PAUSE_S:
            self._began_s = now_s
            self._size_bytes = 0
        else:
            self._size_bytes += size_bytes
        self._last_s = now_s
        if now_s - self._began_s >= _SAMPLE_S:
            sample = self._size_bytes / (now_s - self._began_s)
            self.bytes_per_s = round((sample + (self.bytes_per_s or sample)) / 2)
            self._began_s = now_s
            self._size_bytes = 0
