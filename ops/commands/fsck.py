"""`fsck`. It works whether or not the server is running."""

import asyncio
import os
from pathlib import Path

from roamfs.actors.server.auth.identity import read_identity
from roamfs.actors.server.placement import commands
from roamfs.actors.server.shard import fsck_process
from roamfs.ops.control import admin_client
from roamfs.ops.terminal.failures import raise_last
from roamfs.ops.terminal.output import command_line, complain, count, result
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import Damaged, Invalid, Unreachable, describe
from roamfs.storage.maintenance.fsck import Report
from roamfs.storage.volume.cluster_map import ClusterMap
from roamfs.storage.volume.data_folder import BACKUP, SERVER, SHARD, DataFolder

_CHUNKS_PER_COMMAND = 50_000
_POLL_S = 0.25
_MENDING_STALLED_S = 10


def fsck(data: Path, *, repair: bool = False) -> None:
    folder = DataFolder.of_any_kind(data)
    if repair and folder.kind != SERVER:
        raise Invalid(f"--repair needs a server's folder; {_advice(folder, lacks_packs=False)}")
    cluster = None if folder.kind == SHARD else folder.read_map()
    if cluster:
        read_identity(folder)
    failures: dict[str, str] = {}
    reports: list[Report] = []
    names = sorted(cluster.volumes) if cluster else folder.volume_names()
    for name in names:
        try:
            reports.append(_check_volume(folder, cluster, name, repair=repair))
        except OSError as error:
            failures[name] = describe(error)
    raise_last(failures)
    if any(report.problems for report in reports):
        lacks_packs = any(report.absent_packs for report in reports)
        raise Damaged(f"{data} is damaged; {_advice(folder, lacks_packs=lacks_packs)}")


def print_report(name: str, report: Report) -> None:
    for path, problem in report.problems:
        result(f"{name}: {problem}" if path is None else f"{name}: {os.fsdecode(path)}: {problem}")
    seen = f"{count(report.nodes, 'object')}, {count(report.chunks, 'chunk')}, {count(report.log_entries, 'record')}"
    verdict = count(len(report.problems), "problem") if report.problems else "clean"
    result(f"{name}: {verdict} ({seen})")


def _check_volume(folder: DataFolder, cluster: ClusterMap | None, name: str, *, repair: bool) -> Report:
    if repair:
        admin_client.ask(folder.path, commands.GiveUpPacks(name))
    with working(f"checking {name}"):
        report = _check(folder, cluster, name)
        if folder.kind == SERVER and report.suspects and not report.absent_packs:
            _mark(folder, name, report.suspects)
    if repair and report.damaged_chunks:
        with working(f"waiting for laptops to mend {name}"):
            left = admin_client.administer(folder.path, lambda server: _await_mending(server, name))
        if left < report.damaged_chunks:
            result(f"{name}: laptops mended {count(report.damaged_chunks - left, 'chunk')}")
            with working(f"checking {name} again"):
                report = _check(folder, cluster, name)
    print_report(name, report)
    return report


def _check(folder: DataFolder, cluster: ClusterMap | None, name: str) -> Report:
    async def ask_its_shard() -> Report | None:
        server = await admin_client.running_server(folder)
        if server is None:
            return None
        report: Report = await server.ask(commands.Check(name))
        return report

    if cluster is None:
        return fsck_process.check(folder.folder_of(name, 0))
    assignment = cluster.volumes[name]
    shard = folder.of_shard(assignment.shard)
    node = cluster.seats[assignment.shard].address
    if node:
        report = asyncio.run(ask_its_shard())
        if report:
            return report
        if not shard.is_claimed():
            raise Unreachable(f"it is on {node}; start the server, or run `{command_line('fsck', shard.path)}` there")
    return fsck_process.check(shard.folder_of(name, assignment.copy))


def _mark(folder: DataFolder, name: str, suspects: list[bytes]) -> None:
    async def send(server: commands.Server) -> None:
        for start in range(0, len(suspects), _CHUNKS_PER_COMMAND):
            await server.ask(commands.Recheck(name, suspects[start : start + _CHUNKS_PER_COMMAND]))

    try:
        admin_client.administer(folder.path, send)
    except OSError as error:  # the findings are still worth printing
        complain(f"{name}: the damage could not be marked: {describe(error)}")


async def _await_mending(server: commands.Server, name: str) -> int:
    """For as long as laptops are connected and the damage shrinks. Returns how many chunks are still damaged."""
    now = asyncio.get_running_loop().time
    least: int | None = None
    deadline_s = 0.0
    while True:
        overview = await server.ask(commands.Survey())
        volume = next(one for one in overview.volumes if one.name == name)
        if volume.stats is None:
            raise Unreachable(str(volume.problem))
        left = volume.stats.damaged_chunks
        if least is None or left < least:
            least = left
            deadline_s = now() + _MENDING_STALLED_S
        if not left or not volume.stats.connected or now() > deadline_s:
            return left
        await asyncio.sleep(_POLL_S)


def _advice(folder: DataFolder, *, lacks_packs: bool) -> str:
    if folder.kind == BACKUP:
        return "once `roamfs fsck` finds the server clean, mend this from it with `roamfs backup --verify`"
    if folder.kind == SHARD:
        return "run `roamfs fsck` on the server's own folder, which has the damage marked and mended"
    if lacks_packs:
        return "put the missing packs back, bring it back with `roamfs recover`, or give them up with --repair"
    return (
        "write the files named above again, connect a laptop that holds them, or run `roamfs backup` to a backup "
        "that does; `roamfs recover` brings back all of it"
    )
