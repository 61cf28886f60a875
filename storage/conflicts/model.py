"""What the conflict rules know beyond the tree, and what they decide."""

import enum
from collections.abc import Iterator, Mapping
from typing import Protocol

from msgspec import Struct

from roamfs.storage.tree.model import Count, Delta, Id, Manifest, Nanoseconds, Node, Place
from roamfs.storage.tree.rules import Tree


class Cause(enum.IntEnum):
    BOTH_WROTE = 1
    NAME_TAKEN = 2
    NOT_REMOVED = 3
    BROUGHT_BACK = 4
    BOTH_MOVED = 5
    NOT_MOVED = 6  # it stayed where this laptop last saw it, so its later changes still find it
    LOST_LOCK = 7
    DAMAGED = 8
    INCOMPLETE = 9
    REFUSED = 10
    LOST = 11  # listed by a laptop for itself, and never sent


# Each cause's kind and reason. In a reason, {0} is the late laptop and {1} the first.
WORDS = {
    Cause.BOTH_WROTE: ("write", "{0} and {1} wrote it apart"),
    Cause.NAME_TAKEN: ("create", "{0} and {1} gave this name to different things"),
    Cause.NOT_REMOVED: ("remove", "{0} removed it after {1} had changed, moved or filled it, so it stays"),
    Cause.BROUGHT_BACK: ("remove", "{0} changed, moved or filled it after {1} had removed it, so it is back"),
    Cause.BOTH_MOVED: ("rename", "{0} moved it after {1} had"),
    Cause.NOT_MOVED: ("rename", "{0} moved it, but {1}'s change was in the way"),
    Cause.LOST_LOCK: ("lock", "{0} changed it under a lock that had been lost"),
    Cause.DAMAGED: ("damaged", "a version was damaged on {0} before it was sent"),
    Cause.INCOMPLETE: (
        "incomplete",
        "{0} changed a version that is damaged or no longer kept; parts that it never read are zeros",
    ),
    Cause.REFUSED: ("refused", "a change from {0} could not be applied"),
    Cause.LOST: ("lost", "{0} was lost when the server went back to a backup"),
}
HAS_TWO_LAPTOPS = frozenset(Cause) - {Cause.DAMAGED, Cause.INCOMPLETE, Cause.REFUSED, Cause.LOST}


class ConflictRow(Struct, frozen=True, array_like=True):
    """An open conflict. It is about the thing at `place`, and ends when that name goes."""

    cause: Cause
    place: Place
    wanted: Place | None  # where the laptop that came late meant it to be
    is_copy: bool
    laptop: Id  # the one that came late
    time_ns: Nanoseconds
    base: Manifest | None = None  # what both sides started from
    first: Id = 0  # the laptop whose change came first, if that is known


class Conflict(Struct, frozen=True, array_like=True):
    """A `ConflictRow` as people see it. Paths start at the volume's root."""

    kind: str
    path: bytes
    copy: bytes | None
    reason: str
    laptop: str
    conflict_row: ConflictRow
    wanted: bytes | None = None  # where a rename that was not applied would have put it
    first_laptop: str | None = None


class Tombstone(Struct, frozen=True, array_like=True):
    """An object as it was when its last name went."""

    node: Node
    laptop: Count
    time_ns: Nanoseconds
    replaced_by: Id = 0  # the file that an editor's save put in its place


class Topic(enum.IntEnum):
    """What a note is about."""

    MERGED = 1  # a directory: the one that it became
    KEPT_IN = 2  # a version that came late: the file, and the version, that hold its bytes
    LAST_SEEN = 3  # a laptop and a name: the version that it took to be there, wrongly
    SPARED = 4  # a laptop and a directory: something in it has outlived that laptop's remove
    AWAITED = 5  # a file with no content yet: the copy to compare it with
    SAME_AS = 6  # a copy that was dropped: the file that it equalled
    HOLEY = 7  # a version that was kept with zeros for what nobody had
    # After a recovery. In each of these, `node` is a log number.
    WORKED_ON = 8  # an object: when it last changed; `version` is the lost epoch, if an offer from one did it
    OFFERED = 9  # an object and a lost epoch: how far the laptop that offered it had got, and what it showed
    SEEN_AT = 10  # the same, from a laptop that lacked the content
    APPLIED = 11  # a record that came with no origin: its receipt


class Note(Struct, frozen=True, array_like=True):
    time_ns: int
    node: int = 0
    version: int = 0
    place: Place | None = None


NoteKey = tuple[Topic, int] | tuple[Topic, int, int, bytes]


class Context(Tree, Protocol):
    """A volume, as the rules may question it."""

    def children(self, directory: int) -> Iterator[tuple[bytes, int]]: ...

    def tombstone(self, node_id: int) -> Tombstone | None: ...

    def remains(self, node_id: int) -> Node | None:
        """A removed object, if enough is left to bring it back whole."""

    def note(self, key: NoteKey) -> Note | None: ...

    def conflict_row(self, place: Place) -> ConflictRow | None: ...

    def conflict_count(self) -> int: ...

    def author(self, node_id: int) -> int:
        """The laptop that wrote a file's latest version."""

    def mover(self, node_id: int, source: Place) -> int:
        """The laptop that lately moved an object away from a place, or 0."""

    def content_of(self, node_id: int, version: int) -> Manifest | None: ...

    def content_once_at(self, place: Place, version: int) -> Manifest | None:
        """Of a version of one of the last files to leave that name."""

    def version_at(self, node_id: int, seq: int) -> int:
        """A file's version at that point in the log, or 0."""

    def head_seq(self) -> int: ...

    def has_had_damage(self) -> bool:
        """Whether any chunk of the volume has ever been found damaged."""

    def same_bytes(self, one: Manifest, other: Manifest) -> bool: ...

    def read(self, content: Manifest, most_bytes: int) -> bytes:
        """Empty if it is longer than that, or cannot be read."""

    def packed_refs(self, content: Manifest) -> Mapping[bytes, bytes]:
        """The object ids in a git `packed-refs` file, by ref."""


class Decision(Struct, frozen=True):
    delta: Delta
    tombstones: list[Tombstone]
    stored: list[Node]  # files that got a version
    notes: dict[NoteKey, Note]
    conflict_rows: dict[Place, ConflictRow | None]  # None ends one
    homes: dict[int, int]  # directories that came back or were merged, each with its id now
