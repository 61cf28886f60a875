"""Which bytes go next. Plain code: time is passed in.

The highest priority goes first. Within a priority, short and long messages take turns. Long foreground
messages take turns among themselves too; background ones go in order, so that a cut wastes little. A priority
that has had no turn for `AGE_S` gets one frame, so nothing starves.
"""

import bisect
import operator
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.frames import PACKET_FRAMES, Frame, Kind
from roamfs.storage.limits import KIB

AGE_S = 0.25
_AGE_BEHIND_WRITES_S = 0.03  # about a quarter of the link, so that old writes end however many new ones come
_SHORT_BYTES = 16 * KIB
_EXPRESS_BYTES = 2 * KIB
_UNCUT_BYTES = 4 * KIB
_FRAME_OVERHEAD_BYTES = 12
_rank_of = operator.attrgetter("rank")


@dataclass(slots=True, eq=False)
class Outgoing:
    kind: Kind
    call: int
    priority: Priority
    body: memoryview
    when_sent: Callable[[int], object] | None = None  # it is told the call
    sent_bytes: int = 0

    @property
    def finished(self) -> bool:
        return self.sent_bytes == len(self.body)


class _Queue:
    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.priority = rank // 2
        self.last_turn = 0
        self.messages: OrderedDict[Outgoing, None] = OrderedDict()
        self.waiting_since_s = 0.0


class Outbox:
    def __init__(self) -> None:
        self._queues = [_Queue(rank) for rank in range(2 * len(Priority))]  # short, then long
        self._waiting: list[_Queue] = []  # those that hold a message, in the same order
        self.is_empty = True
        self.size_bytes = 0
        self._turns = 0
        self._last_was_starved = False

    @property
    def has_foreground(self) -> bool:
        return any(queue.messages for queue in self._queues[1 : 2 * Priority.STORE_ATTR : 2])

    @property
    def uncut_bytes(self) -> int:
        """The size of the next message, if it is small and of the highest priority, and otherwise 0."""
        messages = self._queues[0].messages
        size_bytes = len(next(iter(messages)).body) if messages else 0
        return size_bytes if size_bytes <= _UNCUT_BYTES else 0

    def add(self, message: Outgoing, now_s: float) -> None:
        queue = self._queue_of(message)
        if not queue.messages:
            queue.waiting_since_s = now_s
            bisect.insort(self._waiting, queue, key=_rank_of)
            self.is_empty = False
        queue.messages[message] = None
        self.size_bytes += len(message.body)

    def remove(self, message: Outgoing) -> bool:
        """Whether any of it was still waiting."""
        queue = self._queue_of(message)
        if message not in queue.messages:
            return False
        self._drop(queue, message)
        return True

    def move(self, message: Outgoing, priority: Priority, now_s: float) -> None:
        waiting = self.remove(message)
        message.priority = priority
        if waiting:
            self.add(message, now_s)

    def take(self, allowance_bytes: int, now_s: float) -> list[Frame]:
        frames: list[Frame] = []
        while self._waiting and allowance_bytes > 0 and len(frames) < PACKET_FRAMES // 2:
            frame = self._cut(self._next_queue(now_s), allowance_bytes, now_s)
            frames.append(frame)
            allowance_bytes -= len(frame.data) + _FRAME_OVERHEAD_BYTES
        return frames

    def take_express(self, now_s: float) -> list[Frame]:
        """One small foreground message, which is worth sending even when the window is full."""
        for queue in self._queues[: 2 * Priority.STORE_DATA : 2]:
            if queue.messages and len(next(iter(queue.messages)).body) <= _EXPRESS_BYTES:
                return [self._cut(queue, _EXPRESS_BYTES, now_s)]
        return []

    def _next_queue(self, now_s: float) -> _Queue:
        """Of the starved queues, or else of the most urgent, the one whose turn was longest ago."""
        urgent = self._waiting[0]
        starved = None
        for queue in self._waiting[1:]:
            if queue.priority == urgent.priority:
                urgent = queue if queue.last_turn < urgent.last_turn else urgent
            elif not self._last_was_starved:  # on a slow link all are always overdue
                age_s = AGE_S if urgent.priority <= Priority.FETCH else _AGE_BEHIND_WRITES_S
                if now_s - queue.waiting_since_s >= age_s and not (starved and starved.last_turn <= queue.last_turn):
                    starved = queue
        self._last_was_starved = starved is not None
        return starved or urgent

    def _cut(self, queue: _Queue, most_bytes: int, now_s: float) -> Frame:
        message = next(iter(queue.messages))
        data = message.body[message.sent_bytes : message.sent_bytes + most_bytes]
        message.sent_bytes += len(data)
        self._turns += 1
        queue.waiting_since_s = now_s
        queue.last_turn = self._turns
        is_last = message.finished
        if is_last:
            self._drop(queue, message)
            if message.when_sent:
                message.when_sent(message.call)
        elif message.priority <= Priority.FETCH and len(message.body) > _SHORT_BYTES:
            queue.messages.move_to_end(message)
        return Frame(message.kind, message.call, message.priority, is_last, data)

    def _drop(self, queue: _Queue, message: Outgoing) -> None:
        del queue.messages[message]
        self.size_bytes -= len(message.body)
        if not queue.messages:
            self._waiting.remove(queue)
            self.is_empty = not self._waiting

    def _queue_of(self, message: Outgoing) -> _Queue:
        return self._queues[2 * message.priority + (len(message.body) > _SHORT_BYTES)]
