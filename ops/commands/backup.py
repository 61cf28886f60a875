"""`backup`, `recover` and `volume rebuild`. The steps are in `actors/server/backup/`; this says how they go."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.backup.backup import Backup, BackupResult
from roamfs.actors.server.backup.progress import ProgressListener
from roamfs.actors.server.backup.recovery import Recovery
from roamfs.actors.server.backup.replacement import rebuild_volume
from roamfs.actors.server.placement.commands import Server, Survey
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.fuse_frontend import mount_table
from roamfs.ops.commands.fsck import print_report
from roamfs.ops.control import admin_client
from roamfs.ops.terminal.output import command_line, complain, count, remark, result
from roamfs.ops.terminal.progress import counting
from roamfs.storage.errors import Damaged, Invalid, RoamfsError, describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.maintenance.fsck import Report
from roamfs.storage.maintenance.replica import Copied
from roamfs.storage.sizes import show_size


def backup(data: Path, dest: Path, *, verify: bool) -> None:
    async def run(server: Server) -> BackupResult:
        return await job.run(await server.ask(Survey()))

    job = Backup(data, dest, WebSocketTransport(), Disk(), _PrintedProgress(), verify=verify)
    if mount_table.holding(dest.resolve()):
        raise Invalid(f"{dest} is in a mount, where laptops could read the server's keys; name another folder")
    with job.claimed():
        outcome = admin_client.administer(data, run)
    if outcome.failed:
        failed = ", ".join(outcome.failed)
        raise RoamfsError(f"the backup of {failed} is as it was before; run it again when that is mended")
    damaged = ", ".join(name for name, copied in outcome.copied.items() if copied.damaged_at_source)
    if damaged:
        raise Damaged(f"the server's copy of {damaged} is damaged; run `roamfs fsck` on it and on the backup")


def recover(dest: Path, data: Path, names: Sequence[str], *, allows_damage: bool = False) -> None:
    with Recovery.open(dest, data, Environment(), _PrintedProgress(), allows_damage=allows_damage) as recovery:
        recovery.expect_possible(names)
        if recovery.has_server():
            for name in names:
                admin_client.administer(data, functools.partial(recovery.replace_volume, name=name))
                _say_replaced(name)
        else:
            recovery.make_server(names)
            serve = command_line("serve", data)
            result(f"Recovered. Serve it at the address that laptops know, and they will offer what is newer: {serve}")
    if recovery.has_found_damage:
        raise Damaged(
            "it is recovered, but the backup had the damage named above; laptops that hold those files mend them"
        )


def rebuild(data: Path, name: str) -> None:
    admin_client.administer(data, lambda server: rebuild_volume(server, data, name, Environment(), _PrintedProgress()))
    _say_replaced(name)


def _say_replaced(name: str) -> None:
    result(f"{name} is back, on shard 0. Its laptops will offer what is newer.")


class _PrintedProgress(ProgressListener):
    def step(self, description: str) -> contextlib.AbstractContextManager[Callable[[int], None]]:
        return counting(description)

    def backed_up(self, name: str, size_bytes: int, copied: Copied) -> None:
        size = show_size(size_bytes)
        if copied.lacking:
            result(f"{name}: incomplete ({size} copied); {count(len(copied.lacking), 'chunk')} could not be had whole")
        else:
            result(f"{name}: backed up ({size} copied)")
        if copied.earlier:
            cause = "is incomplete" if copied.lacking else "has been rebuilt, or has gone back past this backup"
            remark(f"{name} {cause}, so the earlier copy is kept as {copied.earlier}.")
        if copied.sent_back:
            result(f"{name}: mended {count(copied.sent_back, 'damaged chunk')} on the server from this backup")

    def failed(self, name: str, error: OSError) -> None:
        complain(f"{name}: {describe(error)}")

    def checked(self, name: str, report: Report) -> None:
        print_report(name, report)
