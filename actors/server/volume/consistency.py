"""Selective invalidation with reader pull, on the server. All of it is soft state that dies with a session.

An announcement says that a laptop holds a newer version of a file, and previews its size and time. Laptops that cache
the file are told. One that opens it asks here, and waits while the writer is pulled.
"""

import asyncio
from collections.abc import Iterable, Mapping, Sequence

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.server.volume.session import SILENT_S, Session
from roamfs.actors.server.volume.sharing import Sharing
from roamfs.actors.server.volume.subscribers import Subscribers
from roamfs.actors.wire.messages import Access, Found
from roamfs.storage import limits
from roamfs.storage.errors import Invalid
from roamfs.storage.ids import NOTHING
from roamfs.storage.tree.model import Node, Preview, SharingChoice
from roamfs.storage.tree.records import Create, Record, Rename, Store
from roamfs.storage.volume.volume import Volume

_BARRIER_S = 5
_WATCH_WRITERS_S = 1


class Consistency:
    """`_writers` has a file for exactly as long as some session has announced it.

    A session is in `_invalidated_for` a file only while another laptop's announcement of that file stands.
    """

    def __init__(
        self, volume: Volume, sessions: dict[int, Session], subscribers: Subscribers[Session], clock: Clock
    ) -> None:
        self._volume = volume
        self._sessions = sessions
        self._subscribers = subscribers
        self._now = clock.monotonic
        self._invalidated_for: dict[int, dict[Session, None]] = {}
        self._writers: dict[int, dict[Session, None]] = {}
        self._watched: dict[Session, asyncio.TimerHandle] = {}  # those with announcements
        self._silent: set[Session] = set()  # of those
        self._sharing = Sharing()

    def join(self, session: Session) -> None:
        nodes = self._nodes(list(self._writers))
        self.tell_of(session, (n for n in nodes if any(parent in session.interest for parent, _ in n.links)))

    def leave(self, session: Session) -> None:
        session.end()
        self.withdraw(session, list(session.announced))
        self._silent.discard(session)
        if watch := self._watched.pop(session, None):
            watch.cancel()
        for node in session.invalidated:
            self._invalidated_for.get(node, {}).pop(session, None)

    def announce(self, session: Session, nodes: Sequence[int], previews: Mapping[int, Preview]) -> None:
        if not nodes or session.is_over or session.laptop.read_only:
            return
        if len(session.announced) > 4 * limits.UNSENT_RECORDS:
            raise Invalid("this laptop has announced more files than it can have unsent")
        for node in nodes:
            self._writers.setdefault(node, {})[session] = None
            session.announced[node] = previews.get(node)
        if previews and session not in self._watched:
            self._watch(session)
        self._tell(nodes)

    def withdraw(self, session: Session, nodes: Sequence[int]) -> None:
        for node in nodes:
            if node not in session.announced:
                continue
            del session.announced[node]
            del self._writers[node][session]
            if not self._writers[node]:
                del self._writers[node]
            for other in self._invalidated_for.pop(node, ()):
                if not self._invalidate(other, node):
                    other.revalidate(node)

    def tell_of(self, session: Session, nodes: Iterable[Node]) -> None:
        """For nodes that a laptop is about to be sent."""
        for node in nodes:
            if node.id in self._writers and not session.is_over:
                self._invalidate(session, node.id)

    def committed(self, session: Session, records: Sequence[Record]) -> None:
        # Some may only now exist, or have come into a directory that others cache.
        if self._writers:
            self._tell([record.node for record in records if record.node in self._writers])
        noted = NOTHING  # a new file's two records mostly come together
        for record in records:
            if isinstance(record, Rename) and record.displaced:
                self._sharing.replaced(record.displaced, record.node)
            elif record.node == noted or not isinstance(record, (Store, Create)):
                continue
            noted = record.node
            self._note(noted, session, wrote=True)

    async def access(self, session: Session, request: Access) -> Found:
        asked: dict[Session, list[int]] = {}
        for node in self._nodes(request.nodes):
            holders = set(self._writers.get(node.id, ())) if request.pull else set()
            if (node.content is None or not self._is_shared(node)) and (holder := self._holder(node.id)):
                holders.add(holder)
            for holder in sorted(holders - {session}, key=lambda holder: holder.laptop.id):
                asked.setdefault(holder, []).append(node.id)
            self._note(node.id, session, wrote=False)
        replies = await asyncio.gather(*(holder.ask(ids, pull=request.pull) for holder, ids in asked.items()))
        with self._volume.reading() as tables:
            seq = tables.head().seq
        session.owe(seq)
        return Found(
            seq,
            announced=[node for node in request.nodes if node in session.invalidated],
            is_busy=any(reply.is_busy for reply in replies if reply),
        )

    async def barrier(self, session: Session) -> None:
        """Wait until every other laptop, and its kernel, has taken in what it has been told so far."""
        self._subscribers.wake_the_rest()
        others = [other for other in self._sessions.values() if other is not session and other.was_told_since_barrier]
        await asyncio.gather(*(other.catch_up(_BARRIER_S) for other in others))

    def _holder(self, node: int) -> Session | None:
        return self._sessions.get(self._sharing.holder(node))

    def _is_shared(self, node: Node) -> bool:
        if node.sharing is SharingChoice.GUESS:
            return self._sharing.is_shared(node.id, self._now())
        return node.sharing is SharingChoice.SHARED

    def _note(self, node: int, session: Session, *, wrote: bool) -> None:
        now_s = self._now()
        self._sharing.note(node, session.laptop.id, now_s, wrote=wrote)
        if self._sharing.is_shared(node, now_s):
            for user in (session, self._holder(node)):
                if user:
                    user.tell_shared(node)

    def _invalidate(self, session: Session, node: int) -> bool:
        """Tell it of another laptop's announcement of the file. False if there is none."""
        for writer in self._writers.get(node, ()):
            if writer is not session:
                self._invalidated_for.setdefault(node, {})[session] = None
                session.invalidate(node, None if writer in self._silent else writer.announced[node])
                return True
        return False

    def _watch(self, writer: Session) -> None:
        """A session outlasts its laptop by most of a minute. A size that no read could give must go sooner."""
        if writer.silent_s > SILENT_S / 2:
            writer.wake()  # if it is there, it polls again
        is_silent = writer.silent_s > 1.5 * SILENT_S
        if is_silent != (writer in self._silent):
            self._silent ^= {writer}
            self._tell(list(writer.announced))
        if writer.announced:
            self._watched[writer] = asyncio.get_running_loop().call_later(_WATCH_WRITERS_S, self._watch, writer)
        else:
            self._watched.pop(writer, None)
            self._silent.discard(writer)

    def _tell(self, node_ids: Sequence[int]) -> None:
        for node in self._nodes(node_ids):
            for session in self._subscribers.of(parent for parent, _ in node.links):
                self.tell_of(session, (node,))

    def _nodes(self, node_ids: Sequence[int]) -> list[Node]:
        if not node_ids:
            return []
        with self._volume.reading() as tables:
            return [node for node in map(tables.node, node_ids) if node]
