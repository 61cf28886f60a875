"""Starts the command that a user gives after `--`."""

import subprocess
from collections.abc import Sequence

from roamfs.storage.errors import RoamfsError, describe


def start(command: Sequence[str]) -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(command)
    except OSError as error:
        raise RoamfsError(f"cannot run the command ({describe(error)}); check its name") from None
