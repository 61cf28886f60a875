"""What a user has asked for with `roamfs prefetch`, one request after another."""

import asyncio
import errno
import math
from collections.abc import Awaitable, Callable, Iterator, Sequence

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.tree_order import TreeOrder
from roamfs.actors.client.prefetch.window import Gap, Hint
from roamfs.storage.errors import Damaged, InUse, Refused, RoamfsError, TimedOut, Unreachable, describe
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Node, Place

_MOST_WAITING = 64
_MOST_PASSES = 100
_MOST_FRUITLESS = 3
_AWAY_S = 60
log = get_logger()
_POLICY = StreamPolicy(is_thorough=True, is_asked_for=True)
Flush = Callable[[], Awaitable[object]]  # writes out the cache's queue


class UserRequests:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._score = fetcher.prefetch_stats.score("asked for")
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._skipped = 0  # in this pass: files whose content the server does not have yet,
        self._unknown = 0  # and directories and names that had to be asked for

    def grant(self, nodes: Sequence[Node], flush: Flush) -> "asyncio.Future[OSError | None]":
        """The work goes on whether or not anybody waits for its outcome."""
        if not self._fetcher.link.connected:
            raise Unreachable("the server is away, so nothing can be fetched; `roamfs pin` would wait for it")
        if self._waiting >= _MOST_WAITING:
            raise Refused(f"{_MOST_WAITING} prefetches are waiting already; try again later", errno.EBUSY)
        self._waiting += 1
        outcome: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()
        self._fetcher.spawn(self._fetch(nodes, flush, outcome))
        return outcome

    async def _fetch(self, nodes: Sequence[Node], flush: Flush, outcome: "asyncio.Future[OSError | None]") -> None:
        problem: OSError | None = Unreachable("the prefetch was stopped; run it again")
        try:
            async with self._turn:
                await self._bring(nodes, flush)
            problem = None
        except OSError as error:
            log.info("a prefetch did not finish", cause=describe(error))
            problem = error
        finally:
            self._waiting -= 1
            if not outcome.done():
                outcome.set_result(problem)

    async def _bring(self, nodes: Sequence[Node], flush: Flush) -> None:
        """It goes over them until a pass finds all in the cache: a transfer or a write to the cache may be dropped."""
        fetcher = self._fetcher
        fruitless = 0
        least_lacking = math.inf
        for _ in range(_MOST_PASSES):
            self._skipped = 0
            self._unknown = 0
            before_bytes = fetcher.prefetch_stats.waiting_bytes
            await flush()
            stream = Stream(fetcher, self._score, self._hints(nodes), _POLICY)
            try:
                await stream.run()
                await stream.finished()
                is_sound = stream.last_absent is None or await fetcher.can_fetch(stream.last_absent)
            except (TimedOut, Unreachable):
                fruitless = 0 if fetcher.prefetch_stats.waiting_bytes > before_bytes else fruitless + 1
                if fruitless >= _MOST_FRUITLESS or not await fetcher.link.changed.until(self._is_connected, _AWAY_S):
                    raise
                await asyncio.sleep(1)
                continue
            if not stream.is_complete:
                advice = "the rest would evict what is in use; pin it, or mount with a larger --cache-size"
                raise Refused(f"only part was fetched: {advice}", errno.ENOSPC)
            lacking = stream.absent_chunks + self._unknown
            if not lacking and self._skipped:
                advice = "run it again later for those"
                raise InUse(f"another laptop is still sending {self._skipped} of the files; {advice}")
            if not lacking:
                return
            fruitless = 0 if lacking < least_lacking else fruitless + 1
            least_lacking = min(lacking, least_lacking)
            if fruitless >= _MOST_FRUITLESS and not is_sound:
                raise Damaged("only part was fetched: the rest is damaged on the server; run `roamfs fsck` there")
            if fruitless >= _MOST_FRUITLESS:
                advice = "check the laptop's disk, or mount with a larger --cache-size"
                raise RoamfsError(f"only part was fetched: the cache did not keep the rest; {advice}")
            if stream.last_absent and not stream.has_sent and await fetcher.is_absent(stream.last_absent):
                fetcher.forget_memory()
        raise TimedOut("only part was fetched: the link or the files kept changing; run it again")

    def _is_connected(self) -> bool:
        return self._fetcher.link.connected

    def _hint(self, place: Place, node: Node) -> Hint:
        self._skipped += node.is_file and self._fetcher.content_at(place) is None and self._fetcher.knows(place)
        self._unknown += not self._fetcher.knows(place)
        return Hint(place)

    def _hints(self, nodes: Sequence[Node]) -> Iterator[Hint | Gap]:
        tree_order = TreeOrder(self._fetcher.view)
        for node in nodes:
            if node.is_dir:
                for stop in tree_order.after((node.id, b""), node.id):
                    self._unknown += isinstance(stop, Gap)
                    yield stop if isinstance(stop, Gap) else self._hint(*stop)
            elif node.links:
                yield self._hint(node.links[0], node)
