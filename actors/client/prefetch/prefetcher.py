"""The prefetcher: the actor that hears what programs do, and passes it to each source of hints."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.prefetch.access_graph import AccessGraph
from roamfs.actors.client.prefetch.fetcher import EvictionGuard, Fetcher, Spawn
from roamfs.actors.client.prefetch.file_groups import FileGroups
from roamfs.actors.client.prefetch.listings import Listings
from roamfs.actors.client.prefetch.sequential import Sequential
from roamfs.actors.client.prefetch.siblings import Siblings
from roamfs.actors.client.prefetch.tree_order import TreeOrder
from roamfs.actors.client.prefetch.tree_scan import TreeScan
from roamfs.actors.client.prefetch.user_requests import Flush, UserRequests
from roamfs.actors.client.read.access_events import Closed, Entered, Opened, Program, ReadOn
from roamfs.actors.runtime.actor import Actor, ActorRef, Message, Supervision
from roamfs.actors.runtime.environment import Environment
from roamfs.storage.access.probability_graph import ProbabilityGraph
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.errors import describe
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Node, Place

PREFETCHER_SUPERVISION = Supervision(mailbox_capacity=4096)
_PAUSE_S = 1.5  # after this, what comes is some other piece of work
_SAVE_AFTER_S = 10
_FILES_SAVED_PER_S = 50  # a big graph is saved less often
_DAY_NS = 86_400 * 10**9
log = get_logger()


@dataclass(slots=True)
class PrefetchRequest(Message[None]):
    nodes: Sequence[Node]
    wait: bool
    flush: Flush  # since what is still queued for the cache must not count as there


class Prefetcher(Actor):
    def __init__(
        self,
        make_fetcher: Callable[[type[Fetcher], Spawn], Fetcher],
        server: ActorRef,
        state: StateFolder,
        options: Options,
        env: Environment,
    ) -> None:
        fetcher = make_fetcher(Fetcher, self._in_background)
        self._fetcher = fetcher
        self._eviction_guard = make_fetcher(EvictionGuard, self._in_background) if options.only_rescues else None
        self._state = state
        self._env = env
        self._is_on = options.guesses
        self._graph = ProbabilityGraph(options.prefetch_lookahead, options.prefetch_min_chance)
        self._tree_order = TreeOrder(fetcher.view)
        self._access_graph = AccessGraph(self._graph, self._eviction_guard or fetcher)
        self._groups = FileGroups(fetcher, server)
        self._sequential = Sequential(fetcher)
        self._tree_scan = TreeScan(fetcher, self._tree_order)
        self._listings = Listings(fetcher, self._tree_order)
        self._siblings = Siblings(fetcher, self._tree_order)
        self._user_requests = UserRequests(fetcher)
        self._has_learnt = asyncio.Event()
        self._heard_at_s = 0.0
        self._fetches = 0  # as of the last close
        self._is_routine = False  # then the cruder sources have nothing to add

    async def start(self) -> None:
        if self._is_on:
            try:
                if data := self._state.habits():
                    self._access_graph.score.restore(await self._env.disk.run(self._graph.load, data, self._day()))
            except OSError as error:
                log.warning("starting the record of habits afresh", cause=describe(error))
            self.spawn(self._groups.run())
            self.spawn(self._keep_saving())

    def receive(self, message: Message[Any]) -> object:
        match message:
            case Opened(_, place, program) if self._eviction_guard:
                self._learn(place, program)
            case Closed(reading) if self._eviction_guard:
                self._access_graph.closed(reading.place, reading)
            case ReadOn() | Entered() if self._eviction_guard:
                pass
            case Opened(node, place, program):
                self._note_time(may_begin=True)
                self._is_routine = self._learn(place, program)
                self._groups.opened(node)
                self._tree_scan.opened(place)
                self._siblings.opened(place)
            case Closed(reading):
                self._note_time(may_begin=False)
                self._access_graph.closed(reading.place, reading)
                self._sequential.closed(reading)
                prefetch_stats = self._fetcher.prefetch_stats
                before = self._fetches
                self._fetches = prefetch_stats.hits + prefetch_stats.misses
                is_news = self._fetches > before and not self._is_routine  # among cached files there is nothing to do
                if not self._tree_scan.closed(reading.place, reading, may_start=is_news) and is_news:
                    self._siblings.closed(reading.place, reading)
            case ReadOn(reading):
                self._sequential.read_on(reading)
            case Entered(directory, _, lister):
                self._note_time(may_begin=True)
                self._listings.entered(message)
                if lister is not None:
                    self._tree_order.note_listed(directory)
                    self._learn((directory, b""), lister)
            case PrefetchRequest(nodes, wait, flush):
                outcome = self._user_requests.grant(nodes, flush)
                return _raise_problem(outcome) if wait else None
            case _:
                return super().receive(message)
        return None

    async def stop(self) -> None:
        if self._has_learnt.is_set():
            await self._save()

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        """The host gives an actor its `spawn` only after making it."""
        self.spawn(work)

    def _learn(self, place: Place, program: Program) -> bool:
        self._has_learnt.set()
        return self._access_graph.opened(place, program, self._day())

    def _note_time(self, *, may_begin: bool) -> None:
        before_s = self._heard_at_s
        self._heard_at_s = self._fetcher.now()
        if may_begin and self._heard_at_s - before_s > _PAUSE_S + 4 * self._fetcher.link.pacer.round_trip_s:
            for part in (self._tree_order, self._tree_scan, self._listings, self._siblings):
                part.forget()

    def _day(self) -> int:
        return max(self._env.clock.now_ns() // _DAY_NS, 0)

    async def _keep_saving(self) -> NoReturn:
        while True:
            await self._has_learnt.wait()
            await asyncio.sleep(_SAVE_AFTER_S + len(self._graph) / _FILES_SAVED_PER_S)
            await self._save()

    async def _save(self) -> None:
        self._has_learnt.clear()
        with contextlib.suppress(OSError):  # nothing but speed depends on it
            await self._env.disk.run(self._state.save_habits, self._graph.encode(self._access_graph.score.accuracy))


async def _raise_problem(outcome: "asyncio.Future[OSError | None]") -> None:
    if problem := await outcome:
        raise problem
