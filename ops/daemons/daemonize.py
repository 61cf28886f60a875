"""Runs a mount in a process of its own, and returns once it is usable or has said why not."""

import json
import os
import select
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from roamfs.ops.terminal.failures import internal_error, with_next_step
from roamfs.storage.errors import RoamfsError, TimedOut

_READY_TIMEOUT_S = 300
Ready = Callable[[list[str], list[str]], None]  # of lines for the user, and warnings


def detach(run: Callable[[Ready], None]) -> tuple[list[str], list[str]]:
    """`run` is given a function to call once it is ready. What it passes to that is returned."""
    reading, writing = os.pipe()
    sys.stdout.flush()
    sys.stderr.flush()
    child = os.fork()
    if not child:
        os.close(reading)
        _be_child(run, writing)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        try:
            if not select.select([pipe], [], [], _READY_TIMEOUT_S)[0]:
                raise TimedOut(f"the mount was not ready after {_READY_TIMEOUT_S} s; try --foreground to see why")
        except BaseException:
            os.kill(child, signal.SIGTERM)
            raise
        report = json.loads(pipe.readline() or '{"error": "the mount stopped while starting; try --foreground"}')
    if "error" in report:
        os.waitpid(child, 0)
        raise RoamfsError(report["error"])
    return report["ready"], report["warnings"]


def _be_child(run: Callable[[Ready], None], pipe: int) -> NoReturn:
    def report(**fields: object) -> None:
        nonlocal pipe
        if pipe >= 0:
            with os.fdopen(pipe, "wb") as file:
                pipe = -1
                file.write(json.dumps(fields).encode() + b"\n")

    status = 1
    try:
        os.setsid()
        os.chdir("/")
        nowhere = os.open(os.devnull, os.O_RDWR)
        for standard in (0, 1, 2):
            os.dup2(nowhere, standard)
        run(lambda lines, warnings: report(ready=lines, warnings=warnings))
        status = 0
    except OSError as error:
        report(error=with_next_step(error))
    except Exception as error:
        report(error=f"{internal_error(error)}; try --foreground to see more")
    finally:
        os._exit(status)
