"""What a journal segment holds."""

import contextlib
import re
from collections.abc import Iterator
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.storage.io.framing import bodies, framed
from roamfs.storage.journal.staging import Needs
from roamfs.storage.tree.model import MALFORMED, Count, Delta, Id
from roamfs.storage.tree.records import NO_ORIGIN, Origin, Record, Store

SEGMENT_NAME = re.compile(r"[0-9a-f]{12}\.log")
_Pack = Annotated[int, Meta(ge=0, lt=1 << 47)]  # later ones must fit a file's name too


class _Item(Struct, frozen=True, array_like=True, gc=False):
    pass


class Draft(_Item, frozen=True, tag=1):
    """What becomes of an open file if the mount dies before the file's last close."""

    key: int
    store: Store
    needs: Needs
    data_bytes: int = 0
    blank: bool = False  # nothing written: the file keeps what it shows, and a new one is empty
    fence: int = 0
    origin: Origin = NO_ORIGIN  # of the version that it becomes
    aside: Id = 0  # if it is part of a rewrite: the new file that keeps it, so that the last whole version stands


class Entry(_Item, frozen=True, tag=2):
    """A change. It carries its effect, so the local view can be rebuilt with the cache gone."""

    seq: Count
    record: Record
    delta: Delta
    needs: Needs
    data_bytes: int = 0
    starts_draft: Draft | None = None
    ends_draft: int = 0
    cancels: tuple[int, ...] = ()  # entries that it makes moot, perhaps itself too
    fence: int = 0  # the token of the lock that it was made under
    origin: Origin = NO_ORIGIN
    superseded: tuple[Origin, ...] = ()  # earlier changes of attributes that it stands for
    seen_versions: tuple[int, ...] = ()  # that it cancelled, though a copy of the journal may have sent them
    repository: Id = 0  # the git directory that it changes


class Discarded(_Item, frozen=True, tag=3):
    draft: int


class Frozen(_Item, frozen=True, tag=4):
    """These entries are this batch, however often it has to be sent."""

    number: Count
    token: int
    seqs: tuple[int, ...]


class Settled(_Item, frozen=True, tag=5):
    """Batches up to this number are done with."""

    number: Count
    first_segment: Count = 0  # those before it are no longer needed


class Synced(_Item, frozen=True, tag=6):
    """So many bytes of these staging packs were on disk when this was written."""

    sizes: dict[_Pack, Count]


class SegmentHead(_Item, frozen=True, tag=7):
    """Opens each segment with what must outlive the ones before it."""

    last_seq: Count
    last_batch: Count
    last_pack: _Pack
    settled: Count
    synced: dict[_Pack, Count]
    drafts: tuple[Draft, ...]
    first_segment: Count = 0


class ParentPath(_Item, frozen=True, tag=16):
    """Only in the local-only journal: where a shared directory that holds local-only names was last seen."""

    directory: Id
    path: bytes


Item = Draft | Entry | Discarded | Frozen | Settled | Synced | SegmentHead | ParentPath
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Item).decode


def frame(item: Item) -> bytes:
    return framed(_encode(item))


def unframe(segment: bytes | memoryview) -> Iterator[tuple[Item, int]]:
    """Items, each with the offset of its end, up to the first that is torn or damaged."""
    with contextlib.suppress(*MALFORMED):
        for body, end in bodies(segment):
            yield _decode(body), end
