"""Runs a program on the mount's behalf: with no shell, and for a bounded time."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Mapping, Sequence
from subprocess import DEVNULL

from roamfs.storage.errors import RoamfsError, TimedOut


async def run(words: Sequence[str], timeout_s: float, env: Mapping[str, str] | None = None, data: bytes = b"") -> None:
    """`data` is its standard input. That is a file, so a program that never reads it holds nothing up."""
    with os.fdopen(os.memfd_create("roamfs-notices"), "w+b") as stdin:
        stdin.write(data)
        stdin.seek(0)
        process = await asyncio.create_subprocess_exec(
            *words, stdin=stdin, stdout=DEVNULL, stderr=DEVNULL, env=env, start_new_session=True
        )
    try:
        async with asyncio.timeout(timeout_s):
            status = await process.wait()
    except TimeoutError:
        raise TimedOut(f"{words[0]} was stopped after {timeout_s:g} s") from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
    if status:
        raise RoamfsError(f"{words[0]} exited with status {status}")
