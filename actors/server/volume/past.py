"""Answers about a volume as it was: for `restore --at`, and for the sessions of `mount --at`."""

import asyncio
import errno
from collections.abc import Callable
from typing import TypeVar

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.runtime.waiting import Alarm
from roamfs.actors.server.volume import queries
from roamfs.actors.server.volume.session import Session
from roamfs.actors.wire import messages
from roamfs.actors.wire.messages import Changes, Found, ListPast, Moment, PastListing, Space
from roamfs.storage import limits
from roamfs.storage.errors import Refused, RoamfsError
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import Cursor, Delta, Node
from roamfs.storage.volume import past_tree
from roamfs.storage.volume.past_tree import PastTree, Rewind
from roamfs.storage.volume.volume import Volume

Answer = TypeVar("Answer")
_MOMENTS_KEPT = 4
_IDLE_S = 600
_PAGE_BYTES = limits.MIB


class VolumePast:
    """Rewinding takes as long as the log since then, so it is kept for the next question about the same moment."""

    def __init__(self, volume: Volume, clock: Clock, space: Callable[[], Space]) -> None:
        self._volume = volume
        self._clock = clock
        self._space = space
        self._rewinds: Lru[int, Rewind] = Lru(_MOMENTS_KEPT)
        self._idle = Alarm(self._rewinds.clear)

    def close(self) -> None:
        self._idle.close()
        self._rewinds.clear()

    def find(self, time_ns: int | None) -> Moment:
        now_ns = self._clock.now_ns()
        time_ns = now_ns if time_ns is None else time_ns
        with self._volume.reading() as tables:
            seq = past_tree.seq_at(tables, time_ns, now_ns)
            return Moment(min(time_ns, now_ns), seq, tables.head().epoch)

    async def prepare(self, time_ns: int | None) -> Moment:
        """Rewinds first, since a laptop's listings take turns, and its other calls would wait behind a slow one."""
        moment = self.find(time_ns)
        if time_ns is not None:
            await self._read(moment, lambda _: None)
        return moment

    async def listing(self, request: ListPast) -> PastListing:
        return await self._read(request.moment, lambda tree: _listing(tree, request))

    def answer_view(self, session: Session, moment: Moment, request: messages.AnyRequest) -> object:
        """For a laptop that shows that moment as if it were the present, and nothing ever changed."""
        match request:
            case messages.Head() | messages.Access():
                return Found(moment.seq)
            case messages.GetNode() | messages.Lookup() | messages.List() | messages.Explore():
                return self._read(moment, lambda tree: queries.find(tree, session.interest, request, tree.seq))
            case messages.Poll():
                return self._no_changes(moment)
            case messages.ListConflicts():
                return 0, []
            case messages.Members() | messages.ListGroups() | messages.ListDamaged():
                return []
            case messages.Progress() | messages.Barrier():
                return None
        raise Refused("this mount shows the past; do that in an ordinary mount", errno.EROFS)

    async def _no_changes(self, moment: Moment) -> Changes:
        await asyncio.sleep(messages.POLL_HOLD_S)
        return Changes(cursor_of(moment), Delta(), (), self._space())

    async def _read(self, moment: Moment, question: Callable[[PastTree], Answer]) -> Answer:
        rewind = self._rewinds.get(moment.seq) or Rewind(moment.seq)
        self._rewinds.put(moment.seq, rewind)
        self._idle.set(_IDLE_S)
        while True:
            with self._volume.reading() as tables:
                if moment.epoch != tables.head().epoch:
                    raise RoamfsError("the server has been recovered from a backup meanwhile; run the command again")
                past_tree.expect_kept(tables, moment.time_ns)
                if rewind.step(tables):
                    return question(PastTree(tables, rewind))
            await asyncio.sleep(0)


def cursor_of(moment: Moment) -> Cursor:
    return Cursor(moment.seq, 0, moment.epoch)


def _listing(tree: PastTree, request: ListPast) -> PastListing:
    directory = request.directory
    time_ns = request.moment.time_ns
    if request.is_lookup:
        place = directory, request.name
        node = tree.node(tree.entry(place) if request.name else directory)
        return PastListing(
            children={request.name: node} if node else {},
            late=tree.late_names(directory, time_ns),
            was_removed=node is None and tree.was_removed(place),
        )
    children: dict[bytes, Node] = {}
    extra_bytes = 0
    for name, child in tree.children(directory, request.name):
        if len(children) == messages.PAGE_ENTRIES or extra_bytes > _PAGE_BYTES:
            return PastListing(children=children, is_complete=False)
        node = tree.node(child)
        assert node
        children[name] = node
        extra_bytes += node.variable_bytes
    return PastListing(children=children, late=tree.late_names(directory, time_ns))
