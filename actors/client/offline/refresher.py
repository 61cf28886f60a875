"""Fetches other laptops' changes to the files that were lately used here, and lets go of the versions they replace."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from roamfs.actors.client.offline import repositories
from roamfs.actors.client.offline.holdings import Holdings
from roamfs.actors.client.offline.lister import Lister
from roamfs.actors.client.offline.pace import GATHER_S, Pace
from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.read.chunk_reader import Download
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits
from roamfs.storage.cache.kept_versions import MOST_FILES, Held
from roamfs.storage.errors import Damaged
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Node, Place

_SOURCE = "recent files"
_MOST_BYTES = 64 * limits.MIB  # of one file or repository
_STEP_BYTES = limits.MIB
_FILES_AT_ONCE = 64
_LONGEST_PAUSE_S = 600
_RETRY_S = 30
_MOST_REPOSITORIES = 64
_MOST_LISTINGS = 64  # requests, for one repository
_HEAD = b"HEAD"


class _Refresh(NamedTuple):
    at_s: float
    pause_s: float  # before the next, unless the file has been used again
    use_s: int


class Refresher:
    """Without `fetches`, as on a metered link, it only lets go."""

    def __init__(self, fetcher: Fetcher, holdings: Holdings, lister: Lister, pace: Pace, *, fetches: bool) -> None:
        self._fetcher = fetcher
        self._fetches = fetches
        self._holdings = holdings
        self._recent = holdings.recent
        self._lister = lister
        self._pace = pace
        self._names = fetcher.view.base
        self._kept = fetcher.view.kept
        self._waiting = dict.fromkeys(self._kept.files())
        self._heads: Lru[int, None] = Lru(_MOST_REPOSITORIES)  # the directories in which a `HEAD` has been used
        self._refreshes: Lru[Place, _Refresh] = Lru(MOST_FILES)
        self._has_news = bool(self._waiting)
        self._changed = Signal()

    def look_at(self, node_id: int) -> None:
        """It has a kept version, and has been changed or opened."""
        self._waiting[node_id] = None
        self._wake()

    def note_use(self, place: Place) -> None:
        if place[1] == _HEAD and self._fetches:
            self._heads.put(place[0], None)
            self._wake()

    async def run(self) -> NoReturn:
        while True:
            await self._changed.until(lambda: self._has_news, _RETRY_S if self._waiting or self._heads else None)
            await asyncio.sleep(_RETRY_S if self._pace.is_crowded else GATHER_S)
            self._has_news = False
            with contextlib.suppress(OSError):  # what it had not finished is still waiting
                await self._round()

    def _wake(self) -> None:
        if not self._has_news:
            self._has_news = True
            self._changed.fire()

    async def _round(self) -> None:
        await self._pace.turn()
        due: list[Node] = []
        for node_id in list(self._waiting):
            node = await self._let_go(node_id)
            if node is None or not (self._fetches and self._last_use_s(node)):
                if node is None or node_id not in self._holdings.files.current:  # else it may be being read
                    self._waiting.pop(node_id, None)
            elif self._is_due(node):
                due.append(node)
        if due:
            await self._pace.count_laptops()
            await self._refresh([node for node in due if self._is_due(node)])
        for directory in list(self._heads):
            git = repositories.git_folder_of(self._names, directory)
            if git and git.id == directory:
                await self._fetch_repository(git)
            self._heads.pop(directory)

    async def _let_go(self, node_id: int) -> Node | None:
        """Of what a later whole version has made needless. Returns the file if its latest is still to come."""
        await asyncio.sleep(0)
        latest = self._names.node(node_id)
        versions = self._kept.of(latest) if latest and latest.links else ()
        is_whole = latest is not None and await self._holdings.is_whole(latest)
        if self._names.node(node_id) != latest:
            return self._names.node(node_id)
        if is_whole or not versions:
            self._kept.drop(node_id)
            return None
        for older in versions[:-1]:
            if await self._holdings.is_whole(older):
                self._kept.drop_older_than(node_id, older)
                break
        return latest

    def _last_use_s(self, node: Node) -> int:
        return self._recent.last_use_s([*node.links, *(older.links[0] for older in self._kept.of(node))])

    def _is_due(self, node: Node) -> bool:
        """A file that keeps changing, and that nobody here looks at, is fetched ever less often."""
        now_s = self._fetcher.now()
        last = self._refreshes.get(node.links[0]) if node.links else None
        if self._pace.is_crowded:
            if node.links and not last:
                self._refreshes.put(node.links[0], _Refresh(now_s, _LONGEST_PAUSE_S, 0))
            return last is not None and now_s >= last.at_s + _LONGEST_PAUSE_S
        return last is None or last.use_s != self._last_use_s(node) or now_s >= last.at_s + last.pause_s

    async def _refresh(self, due: list[Node]) -> None:
        for start in range(0, len(due), _FILES_AT_ONCE):
            group = due[start : start + _FILES_AT_ONCE]
            sizes: dict[bytes, int] = {}
            for node in group:
                if git := repositories.git_folder_of(self._names, node.links[0][0]):
                    self._heads.put(git.id, None)
                else:
                    sizes |= await self._lacking([node]) or {}
            await self._fetch(sizes)
            for node in group:
                self._note_refresh(node)
                if await self._let_go(node.id) in (None, node):  # else there is a newer one already
                    self._waiting.pop(node.id, None)

    def _note_refresh(self, node: Node) -> None:
        last = self._refreshes.get(node.links[0])
        use_s = self._last_use_s(node)
        pause_s = min(2 * last.pause_s, _LONGEST_PAUSE_S) if last and last.use_s == use_s else GATHER_S
        self._refreshes.put(node.links[0], _Refresh(self._fetcher.now(), pause_s, use_s))

    async def _fetch_repository(self, git: Node) -> None:
        await self._lister.list_tree(git.id, _MOST_LISTINGS)
        objects, others = repositories.git_files(self._names, git) or ([], [])
        lacking = await self._lacking(objects)
        if lacking is not None and await self._fetch(lacking):
            await self._fetch(await self._lacking(others) or {})
        await self._lister.list_tree(git.links[0][0], _MOST_LISTINGS)
        await self._fetch(await self._lacking(repositories.small_work_files(self._names, git)) or {})

    async def _lacking(self, files: Sequence[Node]) -> dict[bytes, int] | None:
        """The chunks that are not here, with their sizes. None if that is too much, or some are not to be had."""
        lacking: dict[bytes, int] = {}
        left_bytes = min(_MOST_BYTES, self._fetcher.lead_bytes)
        for node in files:
            await asyncio.sleep(0)
            if self._holdings.is_held(node) is Held.YES:
                continue
            try:
                extents = self._fetcher.extents_in(node.content or (), 0, node.size)
                sizes = {extent.chunk: extent.length async for extent in extents}
            except Damaged:
                return None
            for chunk in await self._holdings.reader.absent(list(sizes), on_disk=True):
                lacking[chunk] = sizes[chunk]
                left_bytes -= sizes[chunk]
            if left_bytes < 0:
                return None
        return lacking

    async def _fetch(self, sizes: dict[bytes, int]) -> bool:
        """Whether there was room for all. It gives way to programs between steps."""
        step: dict[bytes, int] = {}
        step_bytes = 0
        for count, (chunk, size_bytes) in enumerate(sizes.items(), 1):
            step[chunk] = size_bytes
            step_bytes += size_bytes
            if step_bytes >= _STEP_BYTES or count == len(sizes):
                await self._pace.turn()
                if not self._fetcher.has_spare_room():
                    return False
                await self._fetch_step(step)
                step = {}
                step_bytes = 0
        return True

    async def _fetch_step(self, sizes: dict[bytes, int]) -> None:
        sent: list[Download] = []
        self._fetcher.prefetch_stats.score(_SOURCE)  # so that `status` lists it
        await self._fetcher.fetch(sizes, _SOURCE, lambda _chunk: True, sent, lead_factor=1)
        if sent:
            await asyncio.wait([download.task for download in sent])
        for download in sent:
            if not download.task.cancelled():
                download.task.result()
