"""What the placement actor tells a shard, and what it hears back."""

from dataclasses import dataclass

from msgspec import Struct

from roamfs.actors.runtime.actor import Message
from roamfs.actors.server.auth.identity import Identity
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.meter import Tally
from roamfs.storage.maintenance import fsck
from roamfs.storage.maintenance.gc import Collected
from roamfs.storage.volume.cluster_map import VolumeAssignment


class VolumeStats(Struct, frozen=True):
    used_bytes: int
    connected: int
    records: int
    conflicts: int
    damaged_chunks: int = 0
    damage_found: int = 0  # chunks, in the volume's life
    damaged_files: int | None = 0  # None while they are being counted
    damaged_paths: list[bytes] = []  # of the first few


class LaptopView(Struct, frozen=True):
    id: str
    name: str
    volume: str
    read_only: bool
    phase: str  # a laptop's own three, or "revoked"
    pending_ops: int  # as it last said, since its shard started
    pending_bytes: int
    last_seen_ns: int | None
    enrolled_ns: int
    copy_of: str | None = None  # the id of the laptop whose state folder it began as a copy of


class ConflictView(Struct, frozen=True):
    volume: str
    path: bytes
    kind: str
    reason: str
    laptop: str
    time_ns: int


@dataclass(frozen=True)
class ShardReport:
    token: int
    is_accepted: bool
    life: int  # its counts start again when this changes
    pid: int
    address: Address | None
    problem: str | None  # why it is not listening
    volumes: dict[str, VolumeStats | str]  # or why one is not served
    traffic: Tally
    free_bytes: int | None


@dataclass(frozen=True)
class Assign(Message[ShardReport]):
    """All that a shard should be doing. It is accepted only with the token of the last report, so never late."""

    token: int
    listen: tuple[Address, ...]  # the first that is free
    identity: Identity | None  # for a shard that is not open yet
    homes: dict[str, VolumeAssignment]
    paused: frozenset[str]
    routes: dict[str, Address | None]  # for the other volumes; None while that is not known
    lease_s: float | None  # counted from that report


@dataclass(frozen=True)
class AboutVolume:
    name: str


@dataclass(frozen=True)
class Inspect(AboutVolume, Message[tuple[list[LaptopView], list[ConflictView]]]):
    pass


@dataclass(frozen=True)
class Sweep(AboutVolume, Message[Collected]):
    retention_ns: int


@dataclass(frozen=True)
class Verify(AboutVolume, Message[fsck.Report]):
    pass


@dataclass(frozen=True)
class RecheckChunks(AboutVolume, Message[None]):
    chunks: list[bytes]


@dataclass(frozen=True)
class MarkMissingPacks(AboutVolume, Message[None]):
    pass


@dataclass(frozen=True)
class Make(AboutVolume, Message[None]):
    copy: int


@dataclass(frozen=True)
class Pull(AboutVolume, Message[None]):
    source: Address
    copy: int | None  # the number to mark it complete with


@dataclass(frozen=True)
class Drop(AboutVolume, Message[None]):
    pass
