"""Which machine each shard is tied to, and which shard holds each volume."""

from msgspec import Struct

from roamfs.storage.tree.model import Count


class NodeAddress(Struct, frozen=True):
    """A machine, by what outlasts a restart of Ray. With no address, it is the one that holds the data folder."""

    address: str = ""
    name: str = ""


class VolumeAssignment(Struct, frozen=True):
    shard: Count
    copy: Count = 0  # names the complete copy that the shard is to put in place, if it has not yet
    quota_bytes: Count | None = None
    revoked: frozenset[int] = frozenset()
    left_on: Count | None = None  # the shard that it was moved from, until the old copy is removed


class ClusterMap(Struct, frozen=True):
    id: Count  # new after a recovery, so that actors of the lost server are not taken for ours
    seats: list[NodeAddress]
    volumes: dict[str, VolumeAssignment]

    def volumes_on(self, shard: int) -> dict[str, VolumeAssignment]:
        return {name: home for name, home in self.volumes.items() if home.shard == shard}
