"""Guesses which files are shared. Pure: time is passed in.

Windows of ten minutes start every five. A file is shared while some window that is still open has seen two
laptops use it. A new file is private. The guess only steers priorities and pulls, so it may be forgotten.
"""

from dataclasses import dataclass

from roamfs.actors.wire.messages import SHARING_STEP_S
from roamfs.storage.lru import Lru

_FILES_REMEMBERED = 200_000


@dataclass(slots=True)
class _Use:
    holder: int = 0  # the last laptop to write it
    last: int = 0  # the last to use it, and in which step
    last_step: int = -2
    other: int = 0  # the one before that
    other_step: int = -2


class Sharing:
    def __init__(self) -> None:
        self._uses: Lru[int, _Use] = Lru(_FILES_REMEMBERED)

    def is_shared(self, node: int, now_s: float) -> bool:
        use = self._uses.get(node)
        return use is not None and bool(use.other) and use.other_step >= now_s // SHARING_STEP_S - 1

    def holder(self, node: int) -> int:
        return self._uses[node].holder if node in self._uses else 0

    def note(self, node: int, laptop: int, now_s: float, *, wrote: bool) -> None:
        use = self._uses.get(node) or _Use()
        self._uses.put(node, use)
        if use.last != laptop:
            use.other = use.last
            use.other_step = use.last_step
        use.last = laptop
        use.last_step = int(now_s // SHARING_STEP_S)
        if wrote:
            use.holder = laptop

    def replaced(self, old: int, new: int) -> None:
        """A save by rename goes on being the same file to those who use it."""
        if use := self._uses.pop(old):
            self._uses.put(new, use)
