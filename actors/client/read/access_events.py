"""What the prefetcher is told. Nobody waits for it, and an event is dropped if its mailbox is full."""

from dataclasses import dataclass

from roamfs.actors.runtime.actor import ActorRef, Message
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.access import byte_ranges
from roamfs.storage.access.byte_ranges import Spans
from roamfs.storage.limits import FILE_BYTES, KIB
from roamfs.storage.tree.model import Node, Place

Program = tuple[int, ...]  # its id, then those of the programs that started it
PEEK_BYTES = 256 * KIB  # a buffered read of a header, with the kernel's readahead
_RUN_BYTES = 128 * KIB
_SLACK_BYTES = 512 * KIB  # the kernel's own reads may come out of order


class Reading:
    """What one handle has read."""

    __slots__ = ("has_sought", "last_run_bytes", "node", "place", "position", "read", "run_bytes", "step_bytes")

    def __init__(self, node: Node, place: Place) -> None:
        self.node = node
        self.place = place
        self.has_sought = False
        self.position = 0
        self.run_bytes = 0
        self.last_run_bytes = 0
        self.step_bytes = _RUN_BYTES  # of the prefetch stream that runs ahead of it
        self.read: Spans = ()

    @property
    def is_whole(self) -> bool:
        return self.read == byte_ranges.WHOLE

    @property
    def is_on_a_run(self) -> bool:
        return self.run_bytes >= _RUN_BYTES

    def note(self, start: int, end: int) -> None:
        if abs(start - self.position) > min(_SLACK_BYTES, self.run_bytes // 2):
            self.last_run_bytes = self.run_bytes if self.is_on_a_run else self.last_run_bytes
            self.has_sought = True
            self.position = 0
            self.run_bytes = 0
        self.position = max(self.position, end)
        self.run_bytes += end - start
        self.read = byte_ranges.joined(self.read, start, FILE_BYTES if end >= self.node.size else end)


@dataclass(slots=True)
class Opened(Message[None]):
    node: Node
    place: Place
    program: Program


@dataclass(slots=True)
class ReadOn(Message[None]):
    reading: Reading


@dataclass(slots=True)
class Closed(Message[None]):
    reading: Reading


@dataclass(slots=True)
class Entered(Message[None]):
    """A program has turned to another directory."""

    directory: int
    is_cold: bool  # it has to wait for the server
    lister: Program | None = None  # if it is listing it


Note = Opened | ReadOn | Closed | Entered


class Notifier:
    def __init__(self, prefetcher: ActorRef | None) -> None:
        self._prefetcher = prefetcher
        self.directory = 0  # the last that a program turned to

    def place_of(self, node: Node) -> Place:
        """The kernel does not say by which of its names a file was opened."""
        if len(node.links) == 1:
            return node.links[0]
        return next((link for link in node.links if link[0] == self.directory), node.links[0])

    def __call__(self, note: Note) -> None:
        if self._prefetcher:
            try:
                self._prefetcher.tell(note, Priority.PREFETCH)
            except OSError:
                return
