"""Guesses that a program which goes from directory to directory will go on, and lists those ahead of it in batches.

`find` and `grep -r` show it by listing a directory and then one inside it, `git status` by entering siblings in order.
"""

import contextlib
import itertools
from collections.abc import Iterator

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.tree_order import TreeOrder
from roamfs.actors.client.read.access_events import Entered
from roamfs.actors.wire.messages import EXPLORED, PAGE_ENTRIES
from roamfs.storage.lru import Lru

_FIRST_NAMES = 256
_NEAR_SIBLINGS = 3
_MOST_LOOKED_AT = 2000
_KEPT = 8192


class Listings:
    def __init__(self, fetcher: Fetcher, tree_order: TreeOrder) -> None:
        self._fetcher = fetcher
        self._tree_order = tree_order
        self._score = fetcher.prefetch_stats.score("listings")
        self._fetched: Lru[int, None] = Lru(_KEPT)  # and not entered yet
        self._last_child: Lru[int, bytes] = Lru(_KEPT)
        self._too_big: set[int] = set()
        self._here = 0
        self._top = 0
        self._lead = 0
        self._batch = 0
        self._most = _FIRST_NAMES
        self._is_asking = False

    def forget(self) -> None:
        self._last_child.clear()
        self._too_big.clear()
        self._top = 0
        self._lead = 0
        self._most = _FIRST_NAMES

    def entered(self, note: Entered) -> None:
        directory = note.directory
        is_hit = note.directory in self._fetched
        if not (is_hit or note.is_cold) or not (place := self._tree_order.place_of(directory)):
            return
        if is_hit:
            self._fetched.pop(directory)
            self._lead -= 1
            self._fetcher.prefetch_stats.hit(0 if note.is_cold else self._fetcher.link.pacer.round_trip_s)
        is_inside_listed = note.lister is not None and self._tree_order.was_listed(place[0])
        is_telling = self._follows_a_sibling(*place) or is_inside_listed
        if is_hit or is_telling or self._lead > 0:
            self._score.judge(is_right=is_hit or is_telling)
        if is_telling:
            self._top = self._tree_order.top_of(place[0], self._top or None)
        is_due = self._lead <= self._batch // 2 if is_hit else is_telling
        if is_due and self._top and self._score.is_trusted:
            self._here = directory
            if not self._is_asking:
                self._is_asking = True
                self._fetcher.spawn(self._ask())

    def _follows_a_sibling(self, parent: int, name: bytes) -> bool:
        last = self._last_child.get(parent)
        self._last_child.put(parent, name)
        near = itertools.islice(self._tree_order.subdirectories(parent, last), _NEAR_SIBLINGS) if last else ()
        return any(place[1] == name for place, _ in near)

    async def _ask(self) -> None:
        try:
            with contextlib.suppress(OSError):
                if wanted := list(itertools.islice(self._unlisted(), EXPLORED)):
                    listed = await self._fetcher.explore(wanted, self._most)
                    if self._most == PAGE_ENTRIES and wanted[0] not in listed and len(self._too_big) < _KEPT:
                        self._too_big.add(wanted[0])
                    for directory in listed:
                        self._fetched.put(directory, None)
                    self._lead = max(self._lead, 0) + len(listed)
                    self._batch = len(listed)
                    self._most = min(2 * self._most, PAGE_ENTRIES)
        finally:
            self._is_asking = False

    def _unlisted(self) -> Iterator[int]:
        """In the order that they would be come to, as far as that is known."""
        tree_order = self._tree_order
        view = self._fetcher.view
        waiting = []
        for directory in tree_order.above(self._here):
            if directory == self._top or not (place := tree_order.place_of(directory)):
                break
            waiting.append(tree_order.subdirectories(*place))
        waiting = [*reversed(waiting), tree_order.subdirectories(self._here)]
        for _ in range(_MOST_LOOKED_AT):
            if not waiting:
                return
            child = next(waiting[-1], None)
            if child is None:
                waiting.pop()
            elif view.is_listed(child[1].id):
                waiting.append(tree_order.subdirectories(child[1].id))
            elif child[1].id not in self._too_big:
                yield child[1].id
