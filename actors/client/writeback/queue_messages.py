"""The messages of the server write queue, and how they are sent."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field

from roamfs.actors.runtime.actor import ActorGone, ActorRef, Message
from roamfs.actors.runtime.priority import Priority


@dataclass(slots=True)
class FlushNow(Message[None]):
    """Someone is waiting: do not gather or delay, and try again now if the last try failed."""


@dataclass(slots=True)
class LogChanged(Message[None]):
    """A change was logged or a batch was answered, or the connection or the quota has changed."""


@dataclass(slots=True)
class UploadEnded(Message[None]):
    """A slot is free, and the records that waited for that data may go."""


@dataclass(slots=True)
class RaisePriority(Message[None]):
    """Send the changes to these files, and all that they depend on, at this priority or a higher one."""

    priority: Priority
    nodes: dict[int, None]


@dataclass
class Outstanding:
    """Messages that were sent and have not been acted on. Senders add to it, and the queue removes from it."""

    kinds: set[type[Message[None]]] = field(default_factory=set)
    raises: dict[Priority, RaisePriority] = field(default_factory=dict)


class QueueSender:
    """Merges a message into an outstanding one of its kind, so the mailbox never fills and no sender waits."""

    def __init__(self, queue: ActorRef, outstanding: Outstanding) -> None:
        self._queue = queue
        self._outstanding = outstanding

    def flush_now(self) -> None:
        """Raises `ActorGone` if the queue has stopped, since the caller would wait in vain."""
        self._send(FlushNow, Priority.VALIDATE)

    def log_changed(self) -> None:
        if LogChanged not in self._outstanding.kinds:
            with contextlib.suppress(ActorGone):  # the journal has the change
                self._send(LogChanged, Priority.STORE_DATA)

    def upload_ended(self) -> None:
        with contextlib.suppress(ActorGone):
            self._send(UploadEnded, Priority.STORE_ATTR)

    def raise_priority(self, nodes: Iterable[int], priority: Priority) -> None:
        raises = self._outstanding.raises
        with contextlib.suppress(ActorGone):
            if priority not in raises:
                message = RaisePriority(priority, {})
                self._queue.tell(message, priority)
                raises[priority] = message
            raises[priority].nodes.update(dict.fromkeys(nodes))

    def _send(self, kind: type[Message[None]], priority: Priority) -> None:
        if kind not in self._outstanding.kinds:
            self._queue.tell(kind(), priority)
            self._outstanding.kinds.add(kind)
