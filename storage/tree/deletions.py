"""Tells which removes belong to one command, such as `rm -r`, so that undoing it brings back nothing else.

A deletion is a run of removes by one process. A file manager makes many in its life, so a run also ends at a long
pause, or when the process pauses and then lists a directory that it has already removed something from.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from roamfs.storage import limits
from roamfs.storage.ids import ROOT
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node

_PROCESSES_REMEMBERED = 256
_LONG_PAUSE_NS = 60 * 10**9
# Some programs list again after each batch of removes. So the longer a run has been, the longer a pause must be.
_PAUSE_A_REMOVE_NS = 250 * 10**6
_ENOUGH_PAUSE_NS = 5 * 10**9


@dataclass(slots=True)
class _Run:
    number: int
    directory: int = ROOT  # of its last remove
    removes: int = 0
    last_ns: int = 0


class Deletions:
    def __init__(
        self, find: Callable[[int], Node | None], now_ns: Callable[[], int], waited_s: Callable[[], float]
    ) -> None:
        """`waited_s` is how long programs have waited for the server so far, which is no pause of theirs."""
        self._find = find
        self._now_ns = now_ns
        self._waited_s = waited_s
        self._runs: Lru[int, _Run] = Lru(_PROCESSES_REMEMBERED)

    def note_remove(self, process: int, directory: int) -> int:
        """Returns the number of its deletion, which is the time when that began."""
        own_ns = self._own_time_ns()
        run = self._runs.get(process)
        if run is None or own_ns - run.last_ns > _LONG_PAUSE_NS:
            run = _Run(max(self._now_ns(), 1))
        run.directory = directory
        run.removes += 1
        run.last_ns = own_ns
        self._runs.put(process, run)
        return run.number

    def note_listing(self, processes: Iterable[int], directory: int) -> None:
        for process in processes:
            run = self._runs.get(process)
            if run and self._has_paused(run) and self._is_within(run.directory, directory):
                self._runs.pop(process)

    def _has_paused(self, run: _Run) -> bool:
        return self._own_time_ns() - run.last_ns >= min(run.removes * _PAUSE_A_REMOVE_NS, _ENOUGH_PAUSE_NS)

    def _own_time_ns(self) -> int:
        return self._now_ns() - int(self._waited_s() * 10**9)

    def _is_within(self, directory: int, ancestor: int) -> bool:
        for _ in range(limits.TREE_DEPTH):
            node = self._find(directory)
            if directory in (ancestor, ROOT) or node is None or not node.links:
                break
            directory = node.links[0][0]
        return directory == ancestor
