"""A three-way merge of text, by `git merge-file`, or by `diff3` where there is no git."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from roamfs.storage import limits
from roamfs.storage.errors import Invalid, RoamfsError, TimedOut

LARGEST_BYTES = 16 * limits.MIB
_TIMEOUT_S = 60
_COMMANDS = (("git", "merge-file", "--stdout", "--quiet"), ("diff3", "--merge", "--show-overlap", "--text"))


class NotClean(Invalid):
    """The two sides cannot be merged without a person."""


def merge(first: bytes, base: bytes, second: bytes, scratch: Path) -> bytes:
    if any(b"\0" in side for side in (first, base, second)):
        raise NotClean("it is not text")
    command = next((command for command in _COMMANDS if shutil.which(command[0])), None)
    if command is None:
        raise RoamfsError("merging needs git or diff3; install one of them")
    with tempfile.TemporaryDirectory(prefix="merge-", dir=scratch) as folder:
        for name, data in (("first", first), ("base", base), ("second", second)):
            Path(folder, name).write_bytes(data)
        # Neither the user's settings nor a repository above the folder may change the result.
        plain = {"PATH": os.environ.get("PATH", os.defpath), "GIT_CONFIG_NOSYSTEM": "1", "GIT_DIR": os.devnull}
        try:
            done = subprocess.run(
                [*command, "first", "base", "second"],
                cwd=folder,
                env=plain,
                capture_output=True,
                timeout=_TIMEOUT_S,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise TimedOut(f"{command[0]} did not finish merging within {_TIMEOUT_S} s; merge it by hand") from None
    if done.returncode and done.stdout:
        raise NotClean("both sides changed the same lines")
    if done.returncode:
        raise RoamfsError(f"{command[0]} could not merge ({done.stderr.decode(errors='replace').strip()})")
    return done.stdout
