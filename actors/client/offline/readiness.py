"""Puts together the parts that keep a laptop ready for an outage, and tells each what it needs to hear."""

import asyncio
import contextlib
from typing import NoReturn

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import ViewEvents
from roamfs.actors.client.offline.fallback import Fallback
from roamfs.actors.client.offline.holdings import Holdings
from roamfs.actors.client.offline.lister import Lister
from roamfs.actors.client.offline.pace import Pace
from roamfs.actors.client.offline.refresher import Refresher
from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.read.access_events import Notifier
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.waiting import run_all
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.io.disk import Disk
from roamfs.storage.tree.model import Node, Place

_SAVE_AFTER_S = 30


class Readiness:
    def __init__(
        self,
        *,
        holdings: Holdings,
        fetcher: Fetcher,
        change_log: ChangeLog,
        feed: ChangeFeed,
        events: ViewEvents,
        notify: Notifier,
        disk_budget: DiskBudget,
        server: ActorRef,
        state: StateFolder,
        disk: Disk,
        options: Options,
    ) -> None:
        link = fetcher.link
        view = change_log.view
        pace = Pace(link, feed, server, fetcher.now)
        self._fetches = options.guesses and not options.only_rescues
        self._recent = holdings.recent
        self._kept = view.kept
        self._state = state
        self._disk = disk
        self._has_uses = asyncio.Event()
        self._fallback = Fallback(change_log, holdings.files, holdings, link, server)
        self._lister = Lister(view.base, feed, link, disk_budget, self._recent, pace, lambda: notify.directory)
        self._refresher = Refresher(fetcher, holdings, self._lister, pace, fetches=self._fetches)
        self._recent.on_first_use = self._note_first_use
        if options.caches_data:  # a bridge must never write an older version into its folder
            self._kept.is_held = holdings.is_held
            self._kept.on_change = self._refresher.look_at
            events.local.subscribe(self._recent.note_change)
        if self._fetches:
            events.external.subscribe(self._lister.notice)

    def note_read(self, node: Node) -> None:
        self._recent.note(node.links[0])
        if node.id in self._kept:
            self._refresher.look_at(node.id)

    def may_fall_back(self, node_id: int) -> bool:
        return self._fallback.may_apply(node_id)

    async def fall_back(self, node_id: int) -> None:
        await self._fallback.before_open(node_id)

    async def start(self) -> None:
        await self._fallback.show_all()

    async def run(self) -> None:
        loops = [self._fallback.run(), self._refresher.run(), self._keep_saving()]
        await run_all(*loops, *([self._lister.run()] if self._fetches else []))

    async def save(self) -> None:
        if self._recent.is_unsaved:
            self._recent.is_unsaved = False
            with contextlib.suppress(OSError):  # without it, files are only refreshed from their next use
                await self._disk.run(self._state.save_recent_files, self._recent.encode())

    def _note_first_use(self, place: Place) -> None:
        self._has_uses.set()
        if self._fetches:
            self._lister.note_use(place[0])
            self._refresher.note_use(place)

    async def _keep_saving(self) -> NoReturn:
        while True:
            await self._has_uses.wait()
            await asyncio.sleep(_SAVE_AFTER_S)
            self._has_uses.clear()
            await self.save()
