"""What a laptop asks and a server answers. Every field is checked for type and size as it is decoded."""

from collections.abc import Sequence
from typing import Annotated, Any, Generic, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from roamfs.actors.wire import compression
from roamfs.storage import limits
from roamfs.storage.conflicts.model import Conflict
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.changes import Bookmark, LogPage
from roamfs.storage.tree.digests import DIGEST_BYTES
from roamfs.storage.tree.model import MALFORMED, ChunkId, Count, Cursor, Delta, Id, Name, Node, Place, Preview
from roamfs.storage.tree.records import Origin, Record
from roamfs.storage.tree.shared_types import DeviceRecord, Outcome, Past

MESSAGE_BYTES = 16 * limits.MIB
FETCH_CHUNKS = 32
QUERY_CHUNKS = 4096
POLL_HOLD_S = 15  # the longest that a server keeps a `Poll` waiting; each poll renews the lease
LEASE_S = 45
MOST_NODES = 4096
PULL_S = 120  # the longest that a reader waits for a writer that is still sending
LOCK_LEASE_S = 20
LOCK_HOLD_S = 10
SHARING_STEP_S = 300
COMPARED_RANGES = 128
PAGE_ENTRIES = 2000
SMALL_DIRECTORY_ENTRIES = 256
EXPLORED = 64
VOUCHED_NAMES = 20_000
OFFERED_NODES = 512
EPOCHS_TOLD = 64
_MOST_SUPERSEDED = limits.BATCH_RECORDS * limits.SUPERSEDED_CHANGES
_BLOB_OVERHEAD_BYTES = 48

Answer = TypeVar("Answer")
Blobs = Annotated[dict[ChunkId, memoryview], Meta(max_length=QUERY_CHUNKS)]
NodeIds = Annotated[Sequence[Id], Meta(max_length=MOST_NODES)]
Ancestry = Annotated[dict[Count, Count], Meta(max_length=EPOCHS_TOLD)]  # where each earlier epoch ended
Fences = Annotated[dict[Count, Count], Meta(max_length=limits.BATCH_RECORDS)]
Previews = Annotated[dict[Id, Preview], Meta(max_length=MOST_NODES)]  # of those announced files that have one
GroupName = Annotated[str, Meta(max_length=64)]
LockPath = Annotated[bytes, Meta(max_length=4096)]


class Space(Struct, frozen=True, array_like=True):
    free_bytes: Count
    total_bytes: Count
    quota_left_bytes: int | None = None  # negative when the volume is over it


class Recall(Struct, frozen=True, array_like=True):
    """Another laptop wants a lease on the file. Return yours, or as much of it as is in the way, or say it is busy."""

    grant: Count  # 0 only asks whether it is busy
    is_exclusive: bool  # of the lease that is wanted


class Callback(Struct, frozen=True, array_like=True):
    """From the server: announce what you hold of these files, or with `pull` send it. With none, catch up to `seq`."""

    number: Count
    nodes: NodeIds
    pull: bool
    seq: Count
    recall: Recall | None = None  # then it is about the lease on its one file


class Changes(Struct, frozen=True, array_like=True):
    """The net effect, up to `cursor`, of the changes that this laptop was promised."""

    cursor: Cursor
    delta: Delta
    own_directories: tuple[Id, ...]  # made by this laptop, so it knows all their names
    space: Space
    announced: dict[Id, bool] = {}  # whether another laptop now holds a newer version
    shared: Sequence[Id] = ()
    callbacks: Sequence[Callback] = ()
    conflicts: tuple[Count, Count] = (0, 0)  # when the list last changed, and how long it is
    skipped: bool = False  # the log up to `cursor` has been collected, so the laptop must compare what it knows
    damage: Count = 0  # 0 while the volume has no damaged chunk, and otherwise new whenever one more is found
    previews: dict[Id, Preview] = {}


class Found(Struct, frozen=True, array_like=True):
    """Part of the tree as it stood at `seq`. The directory or node asked for is absent if it is gone."""

    seq: Count
    delta: Delta = Delta()
    complete: bool = False  # no name in the directory comes after these
    announced: Sequence[Id] = ()
    whole: Sequence[Id] = ()  # the directories that an `Explore` lists in full
    changed: Sequence[Id] = ()  # those of a device that are not as it has them
    previews: dict[Id, Preview] = {}
    is_busy: bool = False  # for an `Access`: a laptop that was asked has one of the files open or unsent
    laptops: Count = 0  # for a `Head`: how many are connected to the volume


class Member(Struct, frozen=True, array_like=True):
    node: Id
    place: Place
    path: bytes = b""


class Request(Struct, Generic[Answer], frozen=True, array_like=True):
    pass


class Poll(Request[Changes], frozen=True, tag=1):
    after: Count


class Head(Request[Found], frozen=True, tag=2):
    pass


class GetNode(Request[Found], frozen=True, tag=3):
    node: Id


class Lookup(Request[Found], frozen=True, tag=4):
    """A small directory comes back whole."""

    place: Place


class List(Request[Found], frozen=True, tag=5):
    directory: Id
    after: Name
    most: Annotated[int, Meta(ge=1, le=PAGE_ENTRIES)] = PAGE_ENTRIES


class Fetch(Request[Blobs], frozen=True, tag=6):
    chunks: Annotated[list[ChunkId], Meta(max_length=FETCH_CHUNKS)]
    verify: bool = False  # an earlier answer was damaged, so the server is to check its copies


class Lacking(Request[list[int]], frozen=True, tag=7):
    """Answered with the positions of those that the server does not have."""

    chunks: Annotated[list[ChunkId], Meta(max_length=QUERY_CHUNKS)]
    announce: NodeIds = ()
    verify_bytes: Count = 0  # of what the server has under them, as much as the laptop would otherwise have sent
    previews: Previews = {}


class Put(Request[None], frozen=True, tag=8):
    blobs: Blobs
    plain: bool = False  # compressed as a whole on the way, and one by one by the server


class Commit(Request[Outcome | None], frozen=True, tag=9):
    """Answered with None, once, if the server lacks data that the laptop may still hold."""

    number: Count
    token: Count
    after: Count  # an unanswered batch that must be applied first, or 0
    settled: Count  # outcomes up to this one will not be asked for again
    records: Annotated[list[Record], Meta(max_length=limits.BATCH_RECORDS)]
    blobs: Blobs
    announce: NodeIds = ()  # before the batch is applied
    withdraw: NodeIds = ()  # after it
    fences: Fences = {}  # by position, the token of the lock that a record was made under
    locks: Annotated[dict[Count, LockPath], Meta(max_length=1024)] = {}  # those still held, by token
    cached_nodes: Annotated[Sequence[Node], Meta(max_length=limits.BATCH_RECORDS)] = ()  # what it moves, if asked for
    origins: Annotated[Sequence[Origin], Meta(max_length=limits.BATCH_RECORDS)] = ()  # of each record, or of none
    superseded: Annotated[Sequence[Origin], Meta(max_length=_MOST_SUPERSEDED)] = ()
    seen_versions: Annotated[Sequence[Id], Meta(max_length=_MOST_SUPERSEDED)] = ()
    previews: Previews = {}


class Access(Request[Found], frozen=True, tag=10):
    """These files are being opened. Answered once their writers have been asked, or with `pull` have sent."""

    nodes: NodeIds
    pull: bool


class Reply(Request[None], frozen=True, tag=11):
    callback: Count
    is_busy: bool = False  # a program holds a lock that is in the way, or a file is open or unsent


class Barrier(Request[None], frozen=True, tag=12):
    """Answered once the other laptops have taken in what they have been told."""


class Lock(Request[str | None], frozen=True, tag=13):
    """Answered with None, or with the name of the laptop that still holds it."""

    path: LockPath
    token: Count
    wait_s: Annotated[float, Meta(ge=0, le=LOCK_HOLD_S)]


class Renew(Request[bool], frozen=True, tag=14):
    path: LockPath
    token: Count


class Unlock(Request[None], frozen=True, tag=15):
    token: Count


class Range(Struct, frozen=True, array_like=True):
    directory: Id
    after: Name
    through: Name | None  # None for all the rest
    digest: Annotated[bytes, Meta(max_length=DIGEST_BYTES)]


class Compare(Request[list[int]], frozen=True, tag=16):
    """Answered with the positions of those that differ."""

    ranges: Annotated[list[Range], Meta(max_length=COMPARED_RANGES)]


class ListConflicts(Request[tuple[Count, list[Conflict]]], frozen=True, tag=17):
    """Answered with when the list last changed, and a page of it."""

    start: Count


class History(Request[list[Past]], frozen=True, tag=18):
    names: Annotated[list[Name], Meta(max_length=limits.TREE_DEPTH)]
    number: Count = 0


class Deleted(Request[tuple[list[Past], Name | None]], frozen=True, tag=19):
    directory: Id
    after: Name


class ReadLog(Request[LogPage], frozen=True, tag=40):
    """With `after`, the laptop is watching, so the volume's next commit also moves its change feed on."""

    start: Bookmark
    since_ns: Count
    after: Cursor | None


class Offer(Request[list[int]], frozen=True, tag=20):
    """Objects as of a cursor that the server has lost. Answered with the positions of those whose content it needs."""

    as_of: Cursor
    nodes: Annotated[list[Node], Meta(max_length=OFFERED_NODES)]
    ancestry: Ancestry = {}


class Moment(Struct, frozen=True, array_like=True):
    """A time in a volume's past, and how far its log had got by then."""

    time_ns: Count
    seq: Count
    epoch: Count


class FindMoment(Request[Moment], frozen=True, tag=60):
    time_ns: Count | None  # None for now


class PastListing(Struct, frozen=True, array_like=True):
    children: dict[Name, Node]
    is_complete: bool = True
    late: dict[Name, Count] = {}  # names with a change that had been made by then, and when the server got it
    was_removed: bool = False  # for a lookup that finds nothing: something had had the name earlier


class ListPast(Request[PastListing], frozen=True, tag=61):
    """A page of the names after `name`. A lookup is for that name alone, or with none for the directory itself."""

    moment: Moment
    directory: Id
    name: Name
    is_lookup: bool = False


class Progress(Request[None], frozen=True, tag=21):
    """For the operator's eyes."""

    is_reintegrating: bool = False
    pending_ops: Count = 0
    pending_bytes: Count = 0


class Explore(Request[Found], frozen=True, tag=22):
    """A guess: some places, with all that leads to them, and then trees, depth first, for about `most` names."""

    places: Annotated[list[Place], Meta(max_length=EXPLORED)]  # an empty name stands for all of them
    trees: Annotated[list[Id], Meta(max_length=EXPLORED)]
    most: Annotated[int, Meta(ge=1, le=PAGE_ENTRIES)]


class Members(Request[list[Member]], frozen=True, tag=23):
    group: GroupName
    start: Count
    with_paths: bool


class ListGroups(Request[list[tuple[str, Count]]], frozen=True, tag=24):
    """Answered with a page of names, each with its number of files."""

    after: GroupName


class Register(Request[None], frozen=True, tag=25):
    device: DeviceRecord


class Attach(Request[Found], frozen=True, tag=26):
    """The answer is `complete` only if these are the names that the device was last detached with."""

    device: Id
    digest: Annotated[bytes, Meta(max_length=32)]


class CheckDirectories(Request[Found], frozen=True, tag=27):
    directories: Annotated[list[tuple[Id, Annotated[bytes, Meta(max_length=16)]]], Meta(max_length=MOST_NODES)]


class ListDamaged(Request[list[ChunkId]], frozen=True, tag=28):
    """Answered with a page of the chunks that the server would like good copies of."""

    after: Annotated[bytes, Meta(max_length=chunks.ID_BYTES)]


class Mend(Request[None], frozen=True, tag=29):
    """Only damaged chunks are taken, so a laptop that may only read can send it too."""

    blobs: Blobs


class Grant(Struct, frozen=True, array_like=True):
    number: Count  # higher than any earlier one on this connection
    is_exclusive: bool
    seq: Count  # by then the server had all that the last holder wrote


class TakeLease(Request[Grant | str], frozen=True, tag=30):
    """Answered with the name of the laptop that is in the way, if one still is after `LOCK_HOLD_S` at the most."""

    node: Id
    is_exclusive: bool
    waits: bool  # for a program to unlock. A holder that is only sending its changes is waited for in any case.


class ReturnLeases(Request[None], frozen=True, tag=31):
    grants: Annotated[dict[Id, Count], Meta(max_length=MOST_NODES)]  # by file
    keeps_shared: bool = False


class KeepLeases(Request[list[Id]], frozen=True, tag=32):
    """Of those from earlier connections, keep these and drop the rest. Answered with those that others now have."""

    claims: Annotated[dict[Id, bool], Meta(max_length=limits.LOCKED_FILES)]  # whether each is exclusive


class FindLock(Request[str | None], frozen=True, tag=33):
    """Answered with the name of a laptop on which a program holds a lock that such a lease would have to wait for."""

    node: Id
    is_exclusive: bool
    with_own: bool = False  # a `roamfs lock` of the asking laptop counts too


AnyRequest = (
    Poll
    | Head
    | GetNode
    | Lookup
    | List
    | Fetch
    | Lacking
    | Put
    | Commit
    | Access
    | Reply
    | Barrier
    | Lock
    | Renew
    | Unlock
    | Compare
    | ListConflicts
    | ReadLog
    | History
    | Deleted
    | FindMoment
    | ListPast
    | Offer
    | Progress
    | Explore
    | Members
    | ListGroups
    | Register
    | Attach
    | CheckDirectories
    | ListDamaged
    | Mend
    | TakeLease
    | ReturnLeases
    | KeepLeases
    | FindLock
)
_decode_request = msgspec.msgpack.Decoder(AnyRequest).decode
_ANSWERS: dict[type, msgspec.msgpack.Decoder[Any]] = {
    kind: msgspec.msgpack.Decoder(kind.__orig_bases__[0].__args__[0]) for kind in get_args(AnyRequest)
}
_encoder = msgspec.msgpack.Encoder()


def encode(message: object, may_compress: bool = True) -> Buffer:
    if isinstance(message, dict):
        return _encode_with_blobs(message, message)
    if isinstance(message, Put) and not (message.plain and may_compress):
        return _encode_with_blobs(message, message.blobs)
    data = _encoder.encode(message)
    if not may_compress:
        return chunks.PLAIN + data
    # A server makes an answer from the feed for each laptop that a change concerns.
    return compression.quickly(data) if isinstance(message, Changes) else compression.well(data)


def _encode_with_blobs(message: object, blobs: Blobs) -> Buffer:
    data = bytearray(1 + sum(len(blob) + _BLOB_OVERHEAD_BYTES for blob in blobs.values()))  # growing it would copy it
    data[:1] = chunks.PLAIN
    _encoder.encode_into(message, data, 1)
    return memoryview(data)


def decoded_bytes(body: Buffer) -> int:
    return min(chunks.expanded_bytes(body), MESSAGE_BYTES)


def decode_request(body: Buffer) -> AnyRequest:
    try:
        request: AnyRequest = _decode_request(chunks.expand(body, MESSAGE_BYTES))
    except (*MALFORMED, Damaged) as error:
        raise Invalid(f"a request is malformed ({error})") from None
    return request


def decode_answer(request: Request[Answer], body: Buffer) -> Answer:
    try:
        answer: Answer = _ANSWERS[type(request)].decode(chunks.expand(body, MESSAGE_BYTES))
    except MALFORMED as error:
        raise Damaged(f"the server's answer is malformed ({error})") from None
    return answer
