"""Lets locks outlive a restart of the server, though they are only in its memory.

A marker file lists the laptops that hold any. A server that starts and finds it grants nothing new until those have
claimed theirs again, or have had time to.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path

from roamfs.actors.wire.messages import LOCK_LEASE_S
from roamfs.storage.io import files

ANYONE = 0  # stands for holders that will not say when they have claimed all, so the whole time is waited out
EARLIER_HOLDER = "a laptop from before the server's restart"


class Grace:
    def __init__(self, marker: Path, now: Callable[[], float]) -> None:
        self._marker = marker
        self._now = now
        self._ends_at_s = now() + LOCK_LEASE_S
        self._awaited = _read(marker)
        self._holders: set[int] = set()
        self._written = set(self._awaited)

    @property
    def left_s(self) -> float:
        return max(self._ends_at_s - self._now(), 0) if self._awaited else 0

    def awaits(self, laptop: int) -> bool:
        return laptop in self._awaited and bool(self.left_s)

    def note_claimed(self, laptop: int) -> None:
        self._awaited.discard(laptop)
        self._save()

    def note_holding(self, holder: int, *, holds_any: bool) -> None:
        if holds_any:
            self._holders.add(holder)
        else:
            self._holders.discard(holder)
        self._save()

    def _save(self) -> None:
        listed = self._holders | (self._awaited if self.left_s else set())
        if listed == self._written:
            return
        with contextlib.suppress(OSError):  # on a full disk, a lock that may not outlive a restart is better than none
            if listed:
                self._marker.write_text(" ".join(map(str, sorted(listed))) + "\n")
            else:
                self._marker.unlink(missing_ok=True)
            self._written = listed


def _read(marker: Path) -> set[int]:
    """The first release and a torn write both leave a marker that lists nobody."""
    if not files.exists(marker):
        return set()
    try:
        text = marker.read_text()
        listed = set(map(int, text.split())) if text.endswith("\n") else set()
    except (OSError, ValueError):
        listed = set()
    return listed or {ANYONE}
