"""What an actor is, and how it is reached.

`receive` is a plain function, so it cannot wait while holding the mailbox. Slow work is returned as an
awaitable, which the host runs on the side and whose result is the reply. An `OSError` goes back to the
asker; any other exception is a bug, and the supervisor replaces the actor with a fresh one.
"""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import RoamfsError

Reply = TypeVar("Reply")


class Message(Generic[Reply]):
    """Subclass with the type of the reply."""

    __slots__ = ()

    lends_task: ClassVar[bool] = False
    """Whether an idle actor may do the work in the asker's own task, which saves making one.

    If the actor then stops or crashes, that task is cancelled, and the actor waits for it to end.
    """


class ActorGone(RoamfsError):
    """The actor crashed or was stopped before it answered."""


class Actor:
    ref: "ActorRef"
    """Its own address."""

    spawn: Callable[[Coroutine[Any, Any, None]], None]
    """Run background work until it ends or the actor does. If it raises, the actor has crashed."""

    async def start(self) -> None:
        """Load durable state. No message arrives before this returns."""

    def receive(self, message: Message[Any]) -> object:
        raise TypeError(f"{type(self).__name__} does not take {type(message).__name__}")

    async def stop(self) -> None:
        """Let go of everything. Also called after a crash and after a failed start."""


class SupervisedTask(Actor):
    """Puts an endless piece of work under supervision."""

    def __init__(self, run: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._run = run

    async def start(self) -> None:
        self.spawn(self._run())


@dataclass(frozen=True)
class Supervision:
    mailbox_capacity: int = 256
    restarts: int = 5  # within the window; one more crash is final
    window_s: float = 60
    bulk_per_turn: int | None = None
    """How many bulk messages are delivered in one turn of the event loop, if that is limited.

    The rest wait in the mailbox, where an urgent message that arrives in the next turn overtakes them.
    """


class ActorRef(Protocol):
    async def ask(self, message: Message[Reply], priority: Priority = Priority.VALIDATE) -> Reply:
        """Wait for a place in the mailbox, then for the reply. Cancelling this cancels the work."""

    def tell(self, message: Message[Any], priority: Priority = Priority.VALIDATE) -> None:
        """Send without waiting."""

    async def ended(self) -> BaseException | None:
        """Wait until the actor is gone for good, and return the cause unless it was stopped."""

    async def stop(self) -> None: ...


@dataclass(frozen=True)
class Machine:
    id: str  # changes when it rejoins
    address: str
    name: str
    is_home: bool  # the one that asks
    public_host: str = ""  # as laptops see it, if not by its address
    cores: int = 1


class Host(Protocol):
    has_processes: bool
    """Whether each actor has a process of its own, which outlives whoever started it."""

    async def machines(self) -> list[Machine]: ...

    async def start(
        self, name: str, make: Callable[[], Actor], supervision: Supervision = ..., machine: Machine | None = None
    ) -> ActorRef:
        """On this machine unless told. Where actors have processes, one that already has the name is returned."""
