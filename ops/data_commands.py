"""`invite`, `fsck` and `gc`. They work whether or not the server is running."""

import asyncio
import os
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server import checking, commands
from roamfs.actors.server.identity import make_invite, read_identity
from roamfs.actors.wire.address import Address
from roamfs.ops import admin
from roamfs.ops.output import command_line, complain, count, result
from roamfs.ops.progress import working
from roamfs.storage.cluster_map import ClusterMap
from roamfs.storage.data_folder import BACKUP, SHARD, DataFolder
from roamfs.storage.errors import Damaged, RoamfsError, Unreachable, describe
from roamfs.storage.fsck import Report
from roamfs.storage.sizes import show_size


def invite(data: Path, volume: str, host: Address | None, *, read_only: bool) -> None:
    result(make_invite(DataFolder(data), volume, read_only=read_only, address=host, env=Environment()).line())


def fsck(data: Path) -> None:
    folder, problems = DataFolder.of_any_kind(data), 0
    cluster = None if folder.kind == SHARD else folder.read_map()
    if cluster:
        read_identity(folder)
    failures: dict[str, OSError] = {}
    for name in sorted(cluster.volumes) if cluster else folder.volume_names():
        try:
            with working(f"checking {name}"):
                report = _check(folder, cluster, name)
        except OSError as error:
            failures[name] = error
        else:
            problems += print_report(name, report)
    _raise_last({name: describe(error) for name, error in failures.items()})
    if problems and folder.kind == BACKUP:
        raise Damaged(f"{data} is damaged; mend it from the server with `roamfs backup --verify`")
    if problems:
        raise Damaged(f"{data} is damaged; bring it back with `roamfs recover`, or write the files named above again")


def print_report(name: str, report: Report) -> int:
    for path, problem in report.problems:
        result(f"{name}: {problem}" if path is None else f"{name}: {os.fsdecode(path)}: {problem}")
    seen = f"{count(report.nodes, 'object')}, {count(report.chunks, 'chunk')}, {count(report.log_entries, 'record')}"
    result(f"{name}: {count(len(report.problems), 'problem') if report.problems else 'clean'} ({seen})")
    return len(report.problems)


def gc(data: Path, retention_ns: int) -> None:
    with working("collecting"):
        collected = admin.ask(data, commands.Collect(retention_ns))
    for name, gone in collected.items():
        if not isinstance(gone, str):
            things = count(gone.versions, "old version"), count(gone.chunks, "chunk"), count(gone.records, "record")
            result(f"{name}: freed {show_size(gone.freed_bytes)} ({', '.join(things)})")
    _raise_last({name: cause for name, cause in collected.items() if isinstance(cause, str)})


def _check(folder: DataFolder, cluster: ClusterMap | None, name: str) -> Report:
    async def ask_its_shard() -> Report | None:
        server = await admin.running_server(folder)
        if server is None:
            return None
        report: Report = await server.ask(commands.Check(name))
        return report

    number = cluster.volumes[name].shard if cluster else 0
    shard = folder.of_shard(number)
    if cluster and (node := cluster.seats[number].address):
        if report := asyncio.run(ask_its_shard()):
            return report
        if not shard.is_claimed():
            raise Unreachable(f"it is on {node}; start the server, or run `{command_line('fsck', shard.path)}` there")
    return checking.check(shard.folder_of(name, cluster.volumes[name].copy if cluster else 0))


def _raise_last(causes: dict[str, str]) -> None:
    lines = [f"{name}: {cause}" for name, cause in causes.items()]
    for line in lines[:-1]:
        complain(line)
    if lines:
        raise RoamfsError(lines[-1])
