"""Which bytes go next. Plain code: time is passed in.

The highest priority goes first. Within a priority, short messages go before long ones, and each kind in
order. A lane that has had no turn for `AGE_S` gets one frame, so nothing starves.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.frames import PACKET_FRAMES, Frame, Kind
from roamfs.storage.limits import KIB

AGE_S = 0.5
_SHORT_BYTES = 16 * KIB
_EXPRESS_BYTES = 2 * KIB
_FRAME_OVERHEAD_BYTES = 12


@dataclass(slots=True, eq=False)
class Outgoing:
    kind: Kind
    call: int
    priority: Priority
    body: memoryview
    when_sent: Callable[[], object] | None = None
    sent_bytes: int = 0

    @property
    def finished(self) -> bool:
        return self.sent_bytes == len(self.body)


class _Lane:
    def __init__(self) -> None:
        self.messages: OrderedDict[Outgoing, None] = OrderedDict()
        self.waiting_since_s = 0.0


class Outbox:
    def __init__(self) -> None:
        self._lanes = [_Lane() for _ in range(2 * len(Priority))]
        self._count = 0

    def __bool__(self) -> bool:
        return self._count > 0

    def add(self, message: Outgoing, now_s: float) -> None:
        lane = self._lane(message)
        if not lane.messages:
            lane.waiting_since_s = now_s
        lane.messages[message] = None
        self._count += 1

    def remove(self, message: Outgoing) -> bool:
        """Whether any of it was still waiting."""
        messages = self._lane(message).messages
        if message not in messages:
            return False
        del messages[message]
        self._count -= 1
        return True

    def move(self, message: Outgoing, priority: Priority, now_s: float) -> None:
        waiting = self.remove(message)
        message.priority = priority
        if waiting:
            self.add(message, now_s)

    def take(self, allowance_bytes: int, now_s: float) -> list[Frame]:
        frames: list[Frame] = []
        while self._count and allowance_bytes > 0 and len(frames) < PACKET_FRAMES // 2:
            waiting = [lane for lane in self._lanes if lane.messages]
            oldest = min(waiting, key=lambda lane: lane.waiting_since_s)
            lane = oldest if now_s - oldest.waiting_since_s >= AGE_S else waiting[0]
            frames.append(self._cut(lane, allowance_bytes, now_s))
            allowance_bytes -= len(frames[-1].data) + _FRAME_OVERHEAD_BYTES
        return frames

    def take_express(self, now_s: float) -> list[Frame]:
        """One small foreground message, which is worth sending even when the window is full."""
        for lane in self._lanes[: 2 * Priority.STORE_DATA : 2]:
            if lane.messages and len(next(iter(lane.messages)).body) <= _EXPRESS_BYTES:
                return [self._cut(lane, _EXPRESS_BYTES, now_s)]
        return []

    def _cut(self, lane: _Lane, most_bytes: int, now_s: float) -> Frame:
        message = next(iter(lane.messages))
        data = message.body[message.sent_bytes : message.sent_bytes + most_bytes]
        message.sent_bytes += len(data)
        lane.waiting_since_s = now_s
        if message.finished:
            self.remove(message)
            if message.when_sent:
                message.when_sent()
        return Frame(message.kind, message.call, message.priority, message.finished, data)

    def _lane(self, message: Outgoing) -> _Lane:
        return self._lanes[2 * message.priority + (len(message.body) > _SHORT_BYTES)]
