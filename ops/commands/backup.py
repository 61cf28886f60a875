"""`backup` and `recover`. A backup is laid out like a data folder with one shard, and marked as a backup."""

import contextlib
import errno
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.placement import commands
from roamfs.actors.server.shard import fsck_process, volume_transfer
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.fuse_frontend import mount_table
from roamfs.ops.commands.fsck import print_report
from roamfs.ops.control import admin_client
from roamfs.ops.terminal.output import command_line, complain, count, remark, result
from roamfs.ops.terminal.progress import counting, working
from roamfs.storage.errors import Damaged, Invalid, RoamfsError, describe
from roamfs.storage.io import files, folders
from roamfs.storage.maintenance import pack_checks
from roamfs.storage.maintenance.snapshot import restore
from roamfs.storage.sizes import show_size
from roamfs.storage.volume.cluster_map import ClusterMap, NodeAddress, VolumeAssignment
from roamfs.storage.volume.data_folder import BACKUP, FORMAT, RECOVERY, SERVER, SERVER_MAP, SHARD, DataFolder
from roamfs.storage.volume.volume import Volume, create_volume

_ENV = Environment()
_DISK = _ENV.disk


def backup(data: Path, dest: Path, *, verify: bool) -> None:
    source = DataFolder(data)
    target = DataFolder(dest, BACKUP)
    source.expect_ready()
    _expect_apart(data, dest)
    if mount_table.holding(dest.resolve()):
        raise Invalid(f"{dest} is in a mount, where laptops could read the server's keys; name another folder")
    target.claim(_DISK)
    with contextlib.closing(target.lock()):
        if files.exists(target.certificate):
            _expect_same_server(target, source, "name a new or empty folder")
        _copy_secrets(source, target)
        failed, damaged = admin_client.administer(data, lambda server: _copy_volumes(server, source, target, verify))
    if failed:
        raise RoamfsError(f"the backup of {', '.join(failed)} is as it was before; run it again when that is mended")
    if damaged:
        raise Damaged(
            f"the server's copy of {', '.join(damaged)} is damaged; run `roamfs fsck` on it and on the backup"
        )


def recover(dest: Path, data: Path, names: Sequence[str], *, allows_damage: bool = False) -> None:
    is_shard = folders.kind_of(dest) == SHARD and folders.kind_of(data) == SERVER  # one that has outlived its server
    source = DataFolder(dest, SHARD if is_shard else BACKUP)
    source.expect_ready()
    _expect_apart(data, dest)
    with _reading(source):
        homes = dict.fromkeys(source.volume_names(), VolumeAssignment(0)) if is_shard else source.read_map().volumes
        if unknown := [name for name in names if name not in homes]:
            raise Invalid(f"{dest} has no volume {unknown[0]!r}; it has {', '.join(sorted(homes))}")
        if folders.kind_of(data) != SERVER:
            chosen = {name: homes[name] for name in names or sorted(homes)}
            problems = _recover_server(source, data, chosen, allows_damage)
        elif names:
            _expect_same_server(source, DataFolder(data), "recover it into a new folder")
            problems = sum(
                _recover_volume(source, DataFolder(data), name, homes[name], allows_damage) for name in names
            )
        else:
            raise Invalid(f"{data} holds a server already; name a new folder, or replace one volume with --volume")
    if problems:
        raise Damaged(
            "it is recovered, but the backup had the damage named above; laptops that hold those files mend them"
        )


async def _copy_volumes(
    server: admin_client.Server, source: DataFolder, target: DataFolder, verify: bool
) -> tuple[list[str], list[str]]:
    """Returns those that failed, and those that are damaged at the source."""
    seen = await server.ask(commands.Survey())
    identity = read_identity(source)
    failed = []
    damaged = []
    front = Address.parse(seen.address or seen.listen).from_here()
    kept = target.read_map().volumes if files.exists(target.map) else {}
    for volume in seen.volumes:
        name = volume.name
        try:
            if volume.problem:
                raise RoamfsError(f"on shard {volume.shard}, {volume.problem}")
            with counting(f"backing up {name}") as progress:
                copied = await volume_transfer.pull(
                    WebSocketTransport(),
                    front,
                    identity,
                    name,
                    target.volumes / name,
                    _DISK,
                    progress.add,
                    compares_all=verify,
                    is_backup=True,
                )
        except OSError as error:
            complain(f"{name}: {describe(error)}")
            failed.append(name)
            continue
        current = source.read_map()
        kept[name] = replace(current.volumes[name], shard=0, copy=0, left_on=None)
        target.save_map(_DISK, ClusterMap(current.id, [NodeAddress()], kept))
        size = show_size(progress.size_bytes)
        if copied.lacking:
            result(f"{name}: incomplete ({size} copied); {count(len(copied.lacking), 'chunk')} could not be had whole")
        else:
            result(f"{name}: backed up ({size} copied)")
        if copied.earlier:
            cause = "is incomplete" if copied.lacking else "has been rebuilt, or has gone back past this backup"
            remark(f"{name} {cause}, so the earlier copy is kept as {copied.earlier}.")
        if copied.sent_back:
            result(f"{name}: mended {count(copied.sent_back, 'damaged chunk')} on the server from this backup")
        if copied.damaged_at_source:
            damaged.append(name)
    _DISK.replace_file(target.path / SERVER_MAP, source.map.read_bytes(), "map")
    return failed, damaged


def _recover_server(source: DataFolder, data: Path, homes: dict[str, VolumeAssignment], allows_damage: bool) -> int:
    """Until the last step, the folder is marked as something that no server will open."""
    target = DataFolder(data, RECOVERY)
    read_identity(source)
    target.claim(_DISK)
    with contextlib.closing(target.lock()):
        files.remove_tree(target.volumes)
        _copy_secrets(source, target)
        problems = sum(_bring_back(source, name, allows_damage, target.volumes / name, False) for name in homes)
        target.save_map(_DISK, ClusterMap(_ENV.rng.getrandbits(48), [NodeAddress()], homes))
        folders.mark(_DISK, data, SERVER, FORMAT)
    serve = command_line("serve", data)
    result(f"Recovered. Serve it at the address that laptops know, and they will offer what is newer: {serve}")
    return problems


def rebuild(data: Path, name: str) -> None:
    def start_empty(folder: Path, _: bool) -> int:
        create_volume(_DISK, folder, _ENV.rng.getrandbits(62), _ENV.clock.now_ns())
        return 0

    volumes = {volume.name: volume for volume in admin_client.ask(data, commands.Survey()).volumes}
    if name not in volumes:
        raise Invalid(f"there is no volume {name!r}; `roamfs volume list` shows the names")
    if not volumes[name].problem:
        raise Invalid(f"{name} is being served, and only a lost volume can be rebuilt; check the name")
    _replace_volume(DataFolder(data), name, VolumeAssignment(0), start_empty)


def _recover_volume(
    source: DataFolder, target: DataFolder, name: str, home: VolumeAssignment, allows_damage: bool
) -> int:
    return _replace_volume(target, name, home, functools.partial(_bring_back, source, name, allows_damage))


def _replace_volume(target: DataFolder, name: str, home: VolumeAssignment, fill: Callable[[Path, bool], int]) -> int:
    """`fill` is told whether the volume that it replaces is being served."""

    async def fill_and_adopt(server: admin_client.Server) -> int:
        volumes = (await server.ask(commands.Survey())).volumes
        if any(volume.name == name and volume.moving_to == 0 for volume in volumes):
            raise Invalid(f"{name} is being moved; try again when that has ended")
        files.remove_tree(target.incoming(name))
        is_served = any(volume.name == name and not volume.problem for volume in volumes)
        problems = fill(target.incoming(name), is_served)
        copy = _ENV.rng.randrange(1, 1 << 48)
        target.mark_complete(_DISK, name, copy)
        with working("waiting for its shard to let go, which takes a minute if it is out of reach"):
            await server.ask(commands.AdoptVolume(name, copy, home.quota_bytes, home.revoked))
        return problems

    problems = admin_client.administer(target.path, fill_and_adopt)
    result(f"{name} is back, on shard 0. Its laptops will offer what is newer.")
    return problems


def _bring_back(source: DataFolder, name: str, allows_damage: bool, folder: Path, is_served: bool) -> int:
    """How many problems it has."""
    with counting(f"recovering {name}") as copied:
        restore(_DISK, source.volumes / name, folder, _ENV.rng.getrandbits(62), _ENV.clock.now_ns(), copied.add)
    with working(f"checking {name}"):
        report = fsck_process.check(folder)
    problems = print_report(name, report)
    if problems and not allows_damage and (report.absent_packs or is_served):
        cause = "lacks packs" if report.absent_packs else "is damaged, and the volume is still being served"
        files.remove_tree(folder)
        raise Damaged(f"nothing was replaced, since the backup of {name} {cause}; use another, or pass --allow-damage")
    if report.suspects:
        with contextlib.closing(Volume(_DISK, folder)) as volume:
            pack_checks.give_up_lost_bytes(volume)
            pack_checks.mark_now(volume, report.suspects)
    return problems


def _copy_secrets(source: DataFolder, target: DataFolder) -> None:
    for path in (source.invite_key, source.operator_secret, source.address, source.certificate):
        if files.exists(path):
            _DISK.replace_file(target.path / path.name, path.read_bytes(), "identity")


def _expect_apart(data: Path, dest: Path) -> None:
    if dest.is_relative_to(data) or data.is_relative_to(dest):
        raise Invalid(f"one of {data} and {dest} is inside the other; keep the backup elsewhere, best on another disk")


def _expect_same_server(kept: DataFolder, live: DataFolder, advice: str) -> None:
    if kept.certificate.read_bytes() != read_identity(live).certificate:
        raise Invalid(f"{kept.path} is the backup of another server; {advice}")


@contextlib.contextmanager
def _reading(kept: DataFolder) -> Iterator[None]:
    """No backup may change it meanwhile. One that cannot be written needs no lock."""
    with contextlib.ExitStack() as held:
        try:
            held.callback((kept.lock_as_shard() if kept.kind == SHARD else kept.lock()).release)
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES):
                raise
        yield
