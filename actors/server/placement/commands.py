"""What an operator can ask of the placement actor. Each also goes over the control socket, as JSON."""

from typing import Annotated, ClassVar, Protocol

from msgspec import Meta, Struct, field

from roamfs.actors.runtime.actor import Message, Reply
from roamfs.actors.server.shard.messages import ConflictView, LaptopView, VolumeStats
from roamfs.actors.wire.meter import Tally
from roamfs.storage.maintenance import fsck
from roamfs.storage.maintenance.gc import Collected
from roamfs.storage.tree.model import ChunkId, Count

_FULL_BYTES = 5 << 20  # the next piece of an upload would not fit
HOW_TO_MEND = "to mend one, save it again, connect a laptop that holds it, or run `roamfs backup` to a backup that does"
ShardNumber = Annotated[int, Meta(ge=0)]


class ShardView(Struct, frozen=True):
    number: int
    node: str  # its address
    host_name: str
    address: str | None
    pid: int | None
    free_bytes: int | None
    problem: str | None


class VolumeView(Struct, frozen=True):
    name: str
    shard: int
    quota_bytes: int | None
    moving_to: int | None
    problem: str | None
    stats: VolumeStats | None = field(name="figures")  # as released commands read it

    @property
    def damage(self) -> str | None:
        if not (self.stats and self.stats.damaged_chunks):
            return None
        files = self.stats.damaged_files
        if files is None:
            return "stored data is damaged"
        if not files:
            return "stored data is damaged, but in no current file"
        return "1 file is damaged" if files == 1 else f"{files:,} files are damaged"


class Overview(Struct, frozen=True):
    time_ns: int
    is_on_ray: bool
    listen: str  # as it was asked for
    address: str | None  # of the front
    shards: list[ShardView]
    volumes: list[VolumeView]
    traffic: Tally
    recent_traffic: list[tuple[int, Tally]]  # by the second at which each step began
    laptops: list[LaptopView]
    conflicts: list[ConflictView]

    @property
    def problems(self) -> list[str]:
        damaged = (volume for volume in self.volumes if volume.stats and volume.stats.damaged_files != 0)
        return [*self.outages, *(f"{volume.name}: {volume.damage}; {HOW_TO_MEND}" for volume in damaged)]

    @property
    def outages(self) -> list[str]:
        down = {shard.number: f"shard {shard.number}: {shard.problem}" for shard in self.shards if shard.problem}
        full = (s.number for s in self.shards if s.free_bytes is not None and s.free_bytes < _FULL_BYTES)
        return [
            *down.values(),
            *(f"shard {number}: its disk is full" for number in full),
            *(f"{v.name}: {v.problem}" for v in self.volumes if v.problem and v.shard not in down),
        ]


class _Command(Struct, frozen=True, tag=True, tag_field="command"):
    is_long: ClassVar[bool] = False  # it takes as long as there is data


class Survey(_Command, Message[Overview], frozen=True):
    with_laptops: bool = False
    is_fresh: bool = True  # else as of the last round, which costs the shards nothing


class CreateVolume(_Command, Message[int], frozen=True):
    """Answered with its shard."""

    name: str
    quota_bytes: Count | None = None
    shard: ShardNumber | None = None


class SetQuota(_Command, Message[None], frozen=True):
    name: str
    quota_bytes: Count | None


class MoveVolume(_Command, Message[float], frozen=True):
    """Answered with how long laptops were kept out."""

    is_long = True
    name: str
    shard: ShardNumber


class AdoptVolume(_Command, Message[None], frozen=True):
    """A complete copy in the data folder takes the place of the volume, wherever that was."""

    is_long = True
    name: str
    copy: Count
    quota_bytes: Count | None
    revoked: frozenset[int]


class Revoke(_Command, Message[tuple[str, bool]], frozen=True):
    """By name or id. Answered with which laptop that was, and whether its shard has heard."""

    laptop: str
    volume: str | None = None


class Collect(_Command, Message[dict[str, Collected | str]], frozen=True):
    """Answered for each volume, perhaps with why not."""

    is_long = True
    retention_ns: Annotated[int, Meta(ge=0)]


class Check(_Command, Message[fsck.Report], frozen=True):
    is_long = True
    name: str


class Recheck(_Command, Message[None], frozen=True):
    """The shard reads these chunks, and marks those that are damaged."""

    is_long = True
    name: str
    chunks: list[ChunkId]


class GiveUpPacks(_Command, Message[None], frozen=True):
    """The chunks of missing packs are marked as damaged, so that the volume is served without them."""

    is_long = True
    name: str


class Stop(_Command, Message[None], frozen=True):
    pass


AnyCommand = (
    Survey
    | CreateVolume
    | SetQuota
    | MoveVolume
    | AdoptVolume
    | Revoke
    | Collect
    | Check
    | Recheck
    | GiveUpPacks
    | Stop
)


class Server(Protocol):
    """What takes these commands: the placement actor, or a connection to it."""

    async def ask(self, message: Message[Reply]) -> Reply: ...
