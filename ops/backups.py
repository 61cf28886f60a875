"""`backup` and `recover`. A backup is laid out like a data folder with one shard, and marked as a backup."""

import contextlib
import errno
import functools
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server import checking, commands, copying
from roamfs.actors.server.identity import read_identity
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.fuse_frontend import mount_table
from roamfs.ops import admin
from roamfs.ops.data_commands import print_report
from roamfs.ops.output import command_line, complain, result
from roamfs.ops.progress import counting, working
from roamfs.storage import folders
from roamfs.storage.cluster_map import ClusterMap, Home, Seat
from roamfs.storage.data_folder import BACKUP, FORMAT, RECOVERY, SERVER, SERVER_MAP, SHARD, DataFolder
from roamfs.storage.errors import Damaged, Invalid, RoamfsError, describe
from roamfs.storage.sizes import show_size
from roamfs.storage.volume import create_volume
from roamfs.storage.volume_copy import restore

_ENV = Environment()
_DISK = _ENV.disk


def backup(data: Path, dest: Path, *, verify: bool) -> None:
    source, target = DataFolder(data), DataFolder(dest, BACKUP)
    source.expect_ready()
    _expect_apart(data, dest)
    if mount_table.holding(dest.resolve()):
        raise Invalid(f"{dest} is in a mount, where laptops could read the server's keys; name another folder")
    target.claim(_DISK)
    with contextlib.closing(target.lock()):
        if target.certificate.exists():
            _expect_same_server(target, source, "name a new or empty folder")
        _copy_secrets(source, target)
        failed, damaged = admin.administer(data, lambda server: _copy_volumes(server, source, target, verify))
    if failed:
        raise RoamfsError(f"the backup of {', '.join(failed)} is as it was before; run it again when that is mended")
    if damaged:
        raise Damaged(
            f"the server's copy of {', '.join(damaged)} is damaged; run `roamfs fsck` on it and on the backup"
        )


def recover(dest: Path, data: Path, names: Sequence[str]) -> None:
    is_shard = folders.kind_of(dest) == SHARD and folders.kind_of(data) == SERVER  # one that has outlived its server
    source = DataFolder(dest, SHARD if is_shard else BACKUP)
    source.expect_ready()
    _expect_apart(data, dest)
    with _reading(source):
        homes = dict.fromkeys(source.volume_names(), Home(0)) if is_shard else source.read_map().volumes
        if unknown := [name for name in names if name not in homes]:
            raise Invalid(f"{dest} has no volume {unknown[0]!r}; it has {', '.join(sorted(homes))}")
        if folders.kind_of(data) != SERVER:
            problems = _recover_server(source, data, {name: homes[name] for name in names or sorted(homes)})
        elif names:
            _expect_same_server(source, DataFolder(data), "recover it into a new folder")
            problems = sum(_recover_volume(source, DataFolder(data), name, homes[name]) for name in names)
        else:
            raise Invalid(f"{data} holds a server already; name a new folder, or replace one volume with --volume")
    if problems:
        raise Damaged("it is recovered, but the backup had the damage named above; write those files again")


async def _copy_volumes(
    server: admin.Server, source: DataFolder, target: DataFolder, verify: bool
) -> tuple[list[str], list[str]]:
    """Returns those that failed, and those that are damaged at the source."""
    seen, identity, failed, damaged = await server.ask(commands.Survey()), read_identity(source), [], []
    front = Address.parse(seen.address or seen.listen).from_here()
    kept = target.read_map().volumes if target.map.exists() else {}
    for volume in seen.volumes:
        name, folder = volume.name, target.volumes / volume.name
        try:
            if volume.problem:
                raise RoamfsError(f"on shard {volume.shard}, {volume.problem}")
            with counting(f"backing up {name}") as copied:
                transport = WebSocketTransport()
                if await copying.pull(transport, front, identity, name, folder, _DISK, copied.add, compares_all=verify):
                    damaged.append(name)
        except OSError as error:
            complain(f"{name}: {describe(error)}")
            failed.append(name)
            continue
        current = source.read_map()
        kept[name] = replace(current.volumes[name], shard=0, copy=0, left_on=None)
        target.save_map(_DISK, ClusterMap(current.id, [Seat()], kept))
        result(f"{name}: backed up ({show_size(copied.size_bytes)} copied)")
    _DISK.replace_file(target.path / SERVER_MAP, source.map.read_bytes(), "map")
    return failed, damaged


def _recover_server(source: DataFolder, data: Path, homes: dict[str, Home]) -> int:
    """Until the last step, the folder is marked as something that no server will open."""
    target = DataFolder(data, RECOVERY)
    read_identity(source)
    target.claim(_DISK)
    with contextlib.closing(target.lock()):
        shutil.rmtree(target.volumes, ignore_errors=True)
        _copy_secrets(source, target)
        problems = sum(_bring_back(source, name, target.volumes / name) for name in homes)
        target.save_map(_DISK, ClusterMap(_ENV.chance.getrandbits(48), [Seat()], homes))
        folders.mark(_DISK, data, SERVER, FORMAT)
    serve = command_line("serve", data)
    result(f"Recovered. Serve it at the address that laptops know, and they will offer what is newer: {serve}")
    return problems


def rebuild(data: Path, name: str) -> None:
    def start_empty(folder: Path) -> int:
        create_volume(_DISK, folder, _ENV.chance.getrandbits(62), _ENV.clock.now_ns())
        return 0

    volumes = {volume.name: volume for volume in admin.ask(data, commands.Survey()).volumes}
    if name not in volumes:
        raise Invalid(f"there is no volume {name!r}; `roamfs volume list` shows the names")
    if not volumes[name].problem:
        raise Invalid(f"{name} is being served, and only a lost volume can be rebuilt; check the name")
    _replace_volume(DataFolder(data), name, Home(0), start_empty)


def _recover_volume(source: DataFolder, target: DataFolder, name: str, home: Home) -> int:
    return _replace_volume(target, name, home, functools.partial(_bring_back, source, name))


def _replace_volume(target: DataFolder, name: str, home: Home, fill: Callable[[Path], int]) -> int:
    async def fill_and_adopt(server: admin.Server) -> int:
        volumes = (await server.ask(commands.Survey())).volumes
        if any(volume.name == name and volume.moving_to == 0 for volume in volumes):
            raise Invalid(f"{name} is being moved; try again when that has ended")
        shutil.rmtree(target.incoming(name), ignore_errors=True)
        problems, copy = fill(target.incoming(name)), _ENV.chance.randrange(1, 1 << 48)
        target.seal(_DISK, name, copy)
        with working("waiting for its shard to let go, which takes a minute if it is out of reach"):
            await server.ask(commands.AdoptVolume(name, copy, home.quota_bytes, home.revoked))
        return problems

    problems = admin.administer(target.path, fill_and_adopt)
    result(f"{name} is back, on shard 0. Its laptops will offer what is newer.")
    return problems


def _bring_back(source: DataFolder, name: str, folder: Path) -> int:
    """How many problems it has."""
    with counting(f"recovering {name}") as copied:
        restore(_DISK, source.volumes / name, folder, _ENV.chance.getrandbits(62), _ENV.clock.now_ns(), copied.add)
    with working(f"checking {name}"):
        return print_report(name, checking.check(folder))


def _copy_secrets(source: DataFolder, target: DataFolder) -> None:
    for path in (source.invite_key, source.operator_secret, source.address, source.certificate):
        if path.exists():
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
