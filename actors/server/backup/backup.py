"""Brings a backup up to date with a running server."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.backup import pairing
from roamfs.actors.server.backup.progress import ProgressListener
from roamfs.actors.server.placement import commands
from roamfs.actors.server.shard import volume_transfer
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.transport import Transport
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk
from roamfs.storage.maintenance.replica import Copied
from roamfs.storage.volume.cluster_map import ClusterMap, NodeAddress
from roamfs.storage.volume.data_folder import BACKUP, SERVER_MAP, DataFolder


@dataclass
class BackupResult:
    """Each by the volume's name."""

    copied: dict[str, Copied] = field(default_factory=dict)
    failed: dict[str, OSError] = field(default_factory=dict)


class Backup:
    """Copies every volume of one server into one folder.

    The backup's map names a volume only once a copy of it is durable there. A volume that fails keeps its earlier
    copy, and does not stop the others.
    """

    def __init__(
        self,
        data: Path,
        dest: Path,
        transport: Transport,
        disk: Disk,
        progress: ProgressListener,
        *,
        verify: bool = False,
    ) -> None:
        self._source = DataFolder(data)
        self._target = DataFolder(dest, BACKUP)
        self._transport = transport
        self._disk = disk
        self._progress = progress
        self._verify = verify
        self._source.expect_ready()
        pairing.expect_apart(data, dest)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Locks the destination and copies the keys. It needs no server, so a wrong folder is refused first."""
        target = self._target
        target.claim(self._disk)
        with contextlib.closing(target.lock()):
            if files.exists(target.certificate):
                pairing.expect_same_server(target, self._source, "name a new or empty folder")
            pairing.copy_identity(self._disk, self._source, target)
            yield

    async def run(self, overview: commands.Overview) -> BackupResult:
        """Call it inside `claimed`. `overview` is from the server, which must keep running meanwhile."""
        result = await self._copy_volumes(overview)
        self._disk.replace_file(self._target.path / SERVER_MAP, self._source.map.read_bytes(), "map")
        return result

    async def _copy_volumes(self, overview: commands.Overview) -> BackupResult:
        result = BackupResult()
        front = Address.parse(overview.address or overview.listen).from_here()
        assignments = self._target.read_map().volumes if files.exists(self._target.map) else {}
        for volume in overview.volumes:
            name = volume.name
            try:
                copied, size_bytes = await self._copy_volume(front, volume)
            except OSError as error:
                result.failed[name] = error
                self._progress.failed(name, error)
                continue
            current = self._source.read_map()
            assignments[name] = replace(current.volumes[name], shard=0, copy=0, left_on=None)
            self._target.save_map(self._disk, ClusterMap(current.id, [NodeAddress()], assignments))
            result.copied[name] = copied
            self._progress.backed_up(name, size_bytes, copied)
        return result

    async def _copy_volume(self, front: Address, volume: commands.VolumeView) -> tuple[Copied, int]:
        """Also returns how many bytes were copied."""
        total_bytes = 0

        def count(size_bytes: int) -> None:
            nonlocal total_bytes
            total_bytes += size_bytes
            advance(size_bytes)

        if volume.problem:
            raise RoamfsError(f"on shard {volume.shard}, {volume.problem}")
        with self._progress.step(f"backing up {volume.name}") as advance:
            copied = await volume_transfer.pull(
                transport=self._transport,
                address=front,
                identity=read_identity(self._source),
                name=volume.name,
                folder=self._target.volumes / volume.name,
                disk=self._disk,
                progress=count,
                compares_all=self._verify,
                is_backup=True,
            )
        return copied, total_bytes
