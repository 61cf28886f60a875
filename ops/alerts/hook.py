"""Runs the `--on-conflict` command. Names reach it only in its environment and on its standard input."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from roamfs.actors.client import Notice
from roamfs.ops.alerts import programs
from roamfs.ops.terminal.output import visible
from roamfs.storage.errors import Invalid, describe
from roamfs.storage.logs import get_logger

_TIMEOUT_S = 60
log = get_logger()


def located(command: Sequence[str], point: Path) -> tuple[str, ...]:
    """With its program's full path, since a mount leaves the working folder."""
    if not command:
        return ()
    found = shutil.which(command[0])
    if found is None:
        raise Invalid(f"--on-conflict: {command[0]} is not a program that can be run; check its path and its mode")
    program = Path(found).absolute()
    if Path(os.path.realpath(program)).is_relative_to(point):  # starting it would wait for the mount, which waits too
        raise Invalid(f"--on-conflict: {command[0]} is inside the mount point; keep it somewhere else")
    return str(program), *command[1:]


async def run(command: Sequence[str], point: Path, notices: Sequence[Notice]) -> None:
    """The environment describes the first notice, and standard input has a line of JSON for each."""
    described = [_fields(point, notice) for notice in notices]
    env = os.environ | {f"ROAMFS_{name.upper()}": value or "" for name, value in described[0].items()}
    env["ROAMFS_COUNT"] = str(len(notices))
    lines = "".join(json.dumps(fields) + "\n" for fields in described)
    try:
        await programs.run(command, _TIMEOUT_S, env, lines.encode())
    except OSError as error:
        log.warning("the --on-conflict command failed", cause=describe(error))


def _fields(point: Path, notice: Notice) -> dict[str, str | None]:
    return {
        "kind": notice.kind,
        "mount": str(point),
        "path": os.fsdecode(notice.path) if notice.path else None,
        "copy": os.fsdecode(notice.copy) if notice.copy else None,
        "laptop": notice.laptop,
        "first_laptop": notice.first_laptop,
        "message": visible(notice.message),
    }
