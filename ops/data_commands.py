"""The commands that work on a server's data folder, whether or not the server is running."""

import contextlib
import os
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.identity import make_invite, read_identity
from roamfs.actors.wire.address import Address
from roamfs.ops.output import count, result
from roamfs.storage import fsck as checker
from roamfs.storage.data_folder import DataFolder
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Damaged
from roamfs.storage.volume import Volume


def invite(data: Path, volume: str, host: Address | None, *, read_only: bool) -> None:
    result(make_invite(DataFolder(data), volume, read_only=read_only, address=host, env=Environment()).line())


def fsck(data: Path) -> None:
    folder, problems = DataFolder(data), 0
    folder.expect_ready()
    read_identity(folder)
    if not folder.volume_names():
        raise Damaged(f"{folder.volumes} has lost its volumes; bring the data folder back from a backup")
    for name in folder.volume_names():
        with contextlib.closing(Volume(Disk(), folder.volumes / name, readonly=True)) as volume, _working(name):
            report = checker.check(volume)
        for path, problem in report.problems:
            result(f"{name}: {problem}" if path is None else f"{name}: {os.fsdecode(path)}: {problem}")
        seen = (
            f"{count(report.nodes, 'object')}, {count(report.chunks, 'chunk')}, {count(report.log_entries, 'record')}"
        )
        result(f"{name}: {count(len(report.problems), 'problem') if report.problems else 'clean'} ({seen})")
        problems += len(report.problems)
    if problems:
        raise Damaged(f"{data} is damaged; bring it back from a backup, or write the files named above again")


def _working(volume: str) -> contextlib.AbstractContextManager[object]:
    from rich.console import Console

    console = Console(stderr=True)
    return console.status(f"checking {volume}") if console.is_terminal else contextlib.nullcontext()
