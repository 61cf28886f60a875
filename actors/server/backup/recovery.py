"""Brings a server, or some of its volumes, back from a backup."""

import contextlib
import errno
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.backup import pairing
from roamfs.actors.server.backup.progress import ProgressListener
from roamfs.actors.server.backup.replacement import replace_volume
from roamfs.actors.server.placement.commands import Server
from roamfs.actors.server.shard import fsck_process
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.io import files, folders
from roamfs.storage.maintenance import pack_checks
from roamfs.storage.maintenance.snapshot import restore
from roamfs.storage.volume.cluster_map import ClusterMap, NodeAddress, VolumeAssignment
from roamfs.storage.volume.data_folder import BACKUP, FORMAT, RECOVERY, SERVER, SHARD, DataFolder
from roamfs.storage.volume.volume import Volume


class Recovery:
    """Copies volumes out of one backup into one data folder. Get one from `Recovery.open`.

    The backup is only read. Each volume is checked before anything uses it, and begins a new epoch, so that laptops
    notice and offer what is newer.
    """

    def __init__(
        self, source: DataFolder, data: Path, env: Environment, progress: ProgressListener, *, allows_damage: bool
    ) -> None:
        self.has_found_damage = False
        self._source = source
        self._data = data
        self._env = env
        self._progress = progress
        self._allows_damage = allows_damage
        if source.kind == SHARD:
            self._assignments = dict.fromkeys(source.volume_names(), VolumeAssignment(0))
        else:
            self._assignments = source.read_map().volumes

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, dest: Path, data: Path, env: Environment, progress: ProgressListener, *, allows_damage: bool = False
    ) -> Iterator["Recovery"]:
        """`dest` is a backup, or the folder of a shard that has outlived its server."""
        is_shard = folders.kind_of(dest) == SHARD and folders.kind_of(data) == SERVER
        source = DataFolder(dest, SHARD if is_shard else BACKUP)
        source.expect_ready()
        pairing.expect_apart(data, dest)
        with _locked(source):
            yield cls(source, data, env, progress, allows_damage=allows_damage)

    def has_server(self) -> bool:
        """Whether the data folder holds one. If so, volumes are replaced in it. If not, a server is made there."""
        return folders.kind_of(self._data) == SERVER

    def expect_possible(self, names: Sequence[str]) -> None:
        """Refuses what can be refused before anything is changed. No names means all."""
        for name in names:
            if name not in self._assignments:
                held = ", ".join(sorted(self._assignments))
                raise Invalid(f"{self._source.path} has no volume {name!r}; it has {held}")
        if not self.has_server():
            read_identity(self._source)
        elif names:
            pairing.expect_same_server(self._source, DataFolder(self._data), "recover it into a new folder")
        else:
            raise Invalid(
                f"{self._data} holds a server already; name a new folder, or replace one volume with --volume"
            )

    def make_server(self, names: Sequence[str]) -> None:
        """Until the last step, the folder is marked as something that no server will open."""
        disk = self._env.disk
        chosen = {name: self._assignments[name] for name in names or sorted(self._assignments)}
        target = DataFolder(self._data, RECOVERY)
        target.claim(disk)
        with contextlib.closing(target.lock()):
            files.remove_tree(target.volumes)
            pairing.copy_identity(disk, self._source, target)
            for name in chosen:
                self._copy_and_check(name, target.volumes / name, is_served=False)
            target.save_map(disk, ClusterMap(self._env.rng.getrandbits(48), [NodeAddress()], chosen))
            folders.mark(disk, self._data, SERVER, FORMAT)

    async def replace_volume(self, server: Server, name: str) -> None:
        await replace_volume(
            server=server,
            data=DataFolder(self._data),
            name=name,
            assignment=self._assignments[name],
            fill=functools.partial(self._copy_and_check, name),
            env=self._env,
            progress=self._progress,
        )

    def _copy_and_check(self, name: str, folder: Path, is_served: bool) -> None:
        env = self._env
        with self._progress.step(f"recovering {name}") as advance:
            restore(env.disk, self._source.volumes / name, folder, env.rng.getrandbits(62), env.clock.now_ns(), advance)
        with self._progress.step(f"checking {name}"):
            report = fsck_process.check(folder)
        self._progress.checked(name, report)
        if report.problems:
            self.has_found_damage = True
            if not self._allows_damage and (report.absent_packs or is_served):
                files.remove_tree(folder)
                cause = "lacks packs" if report.absent_packs else "is damaged, and the volume is still being served"
                raise Damaged(
                    f"nothing was replaced, since the backup of {name} {cause}; use another, or pass --allow-damage"
                )
        if report.suspects:
            with contextlib.closing(Volume(env.disk, folder)) as volume:
                pack_checks.give_up_lost_bytes(volume)
                pack_checks.mark_now(volume, report.suspects)


@contextlib.contextmanager
def _locked(source: DataFolder) -> Iterator[None]:
    """No backup may change it meanwhile. One that cannot be written needs no lock."""
    with contextlib.ExitStack() as held:
        try:
            lock = source.lock_as_shard() if source.kind == SHARD else source.lock()
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES):
                raise
        else:
            held.callback(lock.release)
        yield
