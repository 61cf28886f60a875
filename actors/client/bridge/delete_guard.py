"""Holds back the deletion of a large share of the files, until someone has confirmed just those."""

from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal

from roamfs.storage.bridge.baseline import Baseline
from roamfs.storage.bridge.entries import BaselineEntry
from roamfs.storage.bridge.folder import Paused

Side = Literal["volume", "folder"]  # that which is to be changed
_MANY_FILES = 10
_LARGE_SHARE = 0.25
_COUNT_FOR_S = 600


class DeleteGuard:
    def __init__(self, baseline: Baseline, folder: Path, now: Callable[[], float]) -> None:
        self.held: tuple[Side, set[BaselineEntry]] | None = None  # by the last pass
        self._baseline = baseline
        self._folder = folder
        self._now = now
        self._confirmed: dict[Side, set[BaselineEntry]] = {"volume": set(), "folder": set()}
        self._recent_s: deque[float] = deque()

    def admit(self, side: Side, gone: Iterable[BaselineEntry]) -> None:
        """Recent ones count too, since a big `rm -r` is seen a slice at a time."""
        files = {one for entry in gone for one in entry.family() if _counts(one)}
        total = self._baseline.files
        self._confirmed[side] &= files
        while self._recent_s and self._recent_s[0] < self._now() - _COUNT_FOR_S:
            self._recent_s.popleft()
        count = len(files - self._confirmed[side])
        recent = len(self._recent_s)
        if count and (count + recent >= max(_MANY_FILES, _LARGE_SHARE * (total + recent)) or count == total > 1):
            self.held = (side, files)
            other = "folder" if side == "volume" else "volume"
            raise Paused(
                f"{len(files):,} of {total:,} files have gone from the {other}; run `roamfs bridge {self._folder}` "
                f"with --confirm to delete them from the {side} too, or with --afresh to bring them back"
            )

    def note(self, side: Side, entry: BaselineEntry) -> None:
        if _counts(entry) and entry not in self._confirmed[side]:
            self._recent_s.append(self._now())

    def confirm(self) -> None:
        if self.held:
            self._confirmed[self.held[0]] = self.held[1]
            self.held = None
            self._recent_s.clear()


def _counts(entry: BaselineEntry) -> bool:
    """git packs its objects, and deletes them by the hundred, as a matter of course."""
    return not entry.is_dir and b".git/objects/" not in entry.path
