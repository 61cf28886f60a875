"""Guesses from MFS's file groups: once a member is opened, the others, from that one on.

Only the group touched last is being fetched. When it is all here, the one before it goes on.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.window import PROVEN_HITS, Hint, Met
from roamfs.actors.client.read.prefetch_stats import LATELY_S
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.wire.messages import Members
from roamfs.storage.lru import Lru
from roamfs.storage.tree import groups
from roamfs.storage.tree.model import Node, Place

_GROUPS_KEPT = 32
_TOUCHES_WAITING = 256
_LIST_AGAIN_S = 300
_LIST_AGAIN_IF_LACKING_S = 2
_NEAR_STEPS = 3
_MOST_STRAYS = 4
_POLICY = StreamPolicy(slack=None, is_thorough=True, timeout_s=LATELY_S)


@dataclass(slots=True)
class _Group:
    positions: dict[Place, int] = field(default_factory=dict)
    listed_at_s: float = -_LIST_AGAIN_S
    touched_at_s: float = 0
    last: int | None = None
    is_backwards: bool = False
    stream: Stream | None = None


class FileGroups:
    def __init__(self, fetcher: Fetcher, server: ActorRef) -> None:
        self._fetcher = fetcher
        self._server = server
        self._score = fetcher.prefetch_stats.score("groups")
        self._groups: Lru[str, _Group] = Lru(_GROUPS_KEPT)
        self._touches: deque[tuple[str, Place]] = deque(maxlen=_TOUCHES_WAITING)
        self._touched = Signal()
        self._active = _Group()

    def opened(self, node: Node) -> None:
        member = groups.membership_of(node)
        if member and self._fetcher.link.connected:
            self._touches.append((member.group, node.links[0]))
            self._touched.fire()

    async def run(self) -> NoReturn:
        while True:
            await self._touched.until(lambda: self._touches)
            name, place = self._touches.popleft()
            group = self._groups.get(name) or _Group()
            self._groups.put(name, group)
            try:
                await self._refresh(name, group, place)
            except OSError:
                continue
            self._touch(group, place)

    async def _refresh(self, name: str, group: _Group, place: Place) -> None:
        age_s = self._fetcher.now() - group.listed_at_s
        if age_s >= (_LIST_AGAIN_S if place in group.positions else _LIST_AGAIN_IF_LACKING_S):
            group.listed_at_s = self._fetcher.now()
            listed = await call(self._server, Members(name, 0, False), Priority.PREFETCH, generation=None)
            positions = {member.place: at for at, member in enumerate(listed)}
            if positions != group.positions:
                self._pause(group)
                group.positions = positions
                group.last = None
                group.stream = None

    def _touch(self, group: _Group, place: Place) -> None:
        position = group.positions.get(place)
        if position is None:
            return
        before = self._active.stream
        stream = group.stream
        now_s = self._fetcher.now()
        step = 0 if group.last is None else position - group.last
        met = Met.NOT
        is_near = abs(step) <= _NEAR_STEPS  # among random opens, a far one would come true by luck
        if stream and now_s - group.touched_at_s < LATELY_S and (is_near or not stream.window.awaits(place)):
            met = stream.meet(place, is_proof=is_near)
        group.last = position
        group.touched_at_s = now_s
        if (
            stream
            and met is not Met.NOT
            and (stream.is_complete or not stream.is_over)
            and stream.window.strays < _MOST_STRAYS
        ):
            if met is Met.AHEAD and is_near:
                self._score.judge(is_right=True)
            return
        # Among groups that take turns, only the very next member is more than luck.
        is_next = met is Met.AHEAD and abs(step) == 1
        if is_next or (before and before.window.ahead and (before is stream or before.window.hits < PROVEN_HITS)):
            self._score.judge(is_right=is_next)
        group.is_backwards = -_NEAR_STEPS <= step < 0
        hits = 0
        if stream and is_next:
            hits = stream.window.hits
        elif stream and before is stream:
            hits = stream.window.hits // 2
        self._start(group, hits)

    def _start(self, group: _Group, hits: int) -> None:
        self._pause(self._active, group)
        group.stream = Stream(self._fetcher, self._score, _in_order(group), _POLICY, hits)
        self._active = group
        self._fetcher.spawn(self._follow(group.stream))

    def _pause(self, *paused: _Group) -> None:
        for group in paused:
            if group.stream and not group.stream.is_complete:
                group.stream.end(keep_in_flight=group.stream.window.is_proven)

    async def _follow(self, stream: Stream) -> None:
        await stream.run()
        if stream.is_complete and self._active.stream is stream:
            for group in self._groups.newest_first():
                is_recent = self._fetcher.now() - group.touched_at_s < LATELY_S
                if is_recent and group.stream and not group.stream.is_complete:
                    self._start(group, 0)
                    break


def _in_order(group: _Group) -> Iterator[Hint]:
    places = list(group.positions)
    last = group.last or 0
    after = places[last + 1 :]
    before = places[:last]
    return map(Hint, itertools.chain(before[::-1], after) if group.is_backwards else itertools.chain(after, before))
