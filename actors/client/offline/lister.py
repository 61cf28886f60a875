"""Lists the whole volume in the background, nearest to what is in use first. The change feed then keeps it current."""

import asyncio
import contextlib
import errno
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.offline.pace import GATHER_S, Pace
from roamfs.actors.client.read.recent_files import RecentFiles
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import EXPLORED, PAGE_ENTRIES, SMALL_DIRECTORY_ENTRIES, Explore
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import Listing, NameCache
from roamfs.storage.cache.view import Changed
from roamfs.storage.errors import Refused, RoamfsError
from roamfs.storage.ids import ROOT
from roamfs.storage.lru import Lru

_CACHE_SHARE = 0.25
_MOST_BYTES = 512 * limits.MIB
_WIRE_BYTES_A_NAME = 70
_ANSWER_S = 0.25  # a program that needs one of its directories waits for all of it
_REST_S = 0.05
_RETRY_S = 30
_MOST_WAITING = 100_000
_USED_REMEMBERED = 1024


class Lister:
    """`_near` and `_far` hold the tops of the trees that may still have unlisted directories.

    On a crowded volume only `_near` is listed, and without the directories above those in use.
    """

    def __init__(
        self,
        names: NameCache,
        feed: ChangeFeed,
        link: LinkState,
        disk_budget: DiskBudget,
        recent: RecentFiles,
        pace: Pace,
        last_entered: Callable[[], int],
    ) -> None:
        self._names = names
        self._feed = feed
        self._link = link
        self._disk_budget = disk_budget
        self._recent = recent
        self._pace = pace
        self._last_entered = last_entered
        self._near = deque[int](maxlen=_MOST_WAITING)
        self._far = deque[int]()
        self._used: Lru[int, None] = Lru(_USED_REMEMBERED)
        self._wipes: int | None = None  # of the names, as of the last start from the root
        self._has_news = True
        self._changed = Signal()

    def note_use(self, directory: int) -> None:
        if directory != ROOT and directory not in self._used:
            self._used.put(directory, None)
            if self._far:  # else all is listed
                self._near.appendleft(directory)
                self._wake()

    def notice(self, changed: Changed) -> None:
        names = self._names
        if changed.everything or len(self._far) > _MOST_WAITING:
            self._wipes = None
        if self._wipes != names.wipes:
            self._wake()
            return
        for place in changed.places:
            child = names.node(names.entry(place) or 0)
            if child and child.is_dir and not self._is_listed(child.id):
                (self._near if place[0] in self._used else self._far).append(child.id)
                self._wake()

    async def run(self) -> NoReturn:
        while True:
            await self._changed.until(lambda: self._has_news)
            await asyncio.sleep(GATHER_S)
            self._has_news = False
            try:
                await self._list_all()
            except OSError:  # the link, or the room
                generation = self._link.generation
                await self._link.changed.until(lambda: self._link.generation != generation, _RETRY_S)  # noqa: B023 - used at once
                self._has_news = True

    async def list_tree(self, top: int, most_requests: int) -> None:
        waiting = deque([top])
        for _ in range(most_requests):
            if waiting:
                await self._list_some(waiting)

    def _wake(self) -> None:
        self._has_news = True
        self._changed.fire()

    async def _list_all(self) -> None:
        await self._pace.turn()
        if self._wipes != self._names.wipes:
            self._wipes = self._names.wipes
            self._far = deque([ROOT])
            self._used.clear()
            for directory in reversed(self._recent.directories()[:_USED_REMEMBERED]):
                self.note_use(directory)
        while self._near or self._far:
            if self._near:
                top = self._near[0]
                await self._list_some(self._near)
                if not self._near and not self._pace.is_crowded:
                    self._far.extendleft(reversed(self._above(top)))
                continue
            await self._skip_listed(self._far)
            if self._far:
                await self._pace.count_laptops()
                if self._pace.is_crowded:
                    return
                self.note_use(self._last_entered() or ROOT)
                await self._list_some(self._near or self._far)

    async def _skip_listed(self, waiting: deque[int]) -> None:
        """Until the first is one that the server has to list. Each that is listed gives way to those in it."""
        while waiting and not self._needs_listing(waiting[0]):
            if inside := self._subdirectories(waiting.popleft()):
                waiting += inside
                await asyncio.sleep(0)

    async def _list_some(self, waiting: deque[int]) -> None:
        await self._skip_listed(waiting)
        if not waiting:
            return
        await self._await_turn()
        batch = [waiting[at] for at in range(min(len(waiting), EXPLORED)) if self._needs_listing(waiting[at])]
        if batch:
            await self._feed.explore(Explore([], batch, self._names_at_once()))
            if self._needs_listing(batch[0]):  # it is too big for one answer, or has gone
                with contextlib.suppress(Refused):
                    await self._feed.list_slowly(batch[0], self._await_turn)
            if self._needs_listing(batch[0]) and batch[0] in waiting:
                waiting.remove(batch[0])

    async def _await_turn(self) -> None:
        await asyncio.sleep(_REST_S)
        await self._pace.turn()
        budget = self._disk_budget
        most_bytes = min(_CACHE_SHARE * budget.limit_bytes, _MOST_BYTES)
        if self._names.expected_bytes >= most_bytes or budget.for_cache_bytes() <= 0:
            raise RoamfsError("there is no room for more names", errno.ENOSPC)

    def _names_at_once(self) -> int:
        rate_bytes_per_s = self._link.channel.download.bytes_per_s
        most = PAGE_ENTRIES // 2 if rate_bytes_per_s is None else rate_bytes_per_s * _ANSWER_S / _WIRE_BYTES_A_NAME
        return max(SMALL_DIRECTORY_ENTRIES, min(round(most), PAGE_ENTRIES))

    def _is_listed(self, directory: int) -> bool:
        return self._names.listing(directory) is Listing.ALL

    def _needs_listing(self, directory: int) -> bool:
        if self._is_listed(directory):
            return False
        node = self._names.node(directory)
        return directory == ROOT or bool(node and node.links)

    def _subdirectories(self, directory: int) -> list[int]:
        names = self._names
        node = names.node(directory)
        if not (node and node.subdirs):
            return []
        children = map(names.node, names.children(directory).values())
        return [child.id for child in children if child and child.is_dir]

    def _above(self, directory: int) -> list[int]:
        """The nearest first, without the root."""
        found: list[int] = []
        node = self._names.node(directory)
        while node and node.links and node.links[0][0] != ROOT and len(found) < limits.TREE_DEPTH:
            found.append(node.links[0][0])
            node = self._names.node(found[-1])
        return found
