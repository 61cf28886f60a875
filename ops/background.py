"""Runs a mount in a process of its own, and returns once it is usable or has said why not."""

import json
import os
import select
import signal
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn

from roamfs.storage.errors import RoamfsError, TimedOut, describe

_READY_TIMEOUT_S = 300
Ready = Callable[[str], None]


def detach(run: Callable[[Ready], None]) -> str:
    """`run` is given a function to call, with words for the user, once it is ready. Those words are returned."""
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
    return str(report["ready"])


def _be_child(run: Callable[[Ready], None], pipe: int) -> NoReturn:
    def report(**fields: str) -> None:
        nonlocal pipe
        if pipe >= 0:
            os.write(pipe, json.dumps(fields).encode() + b"\n")
            os.close(pipe)
            pipe = -1

    status = 1
    try:
        os.setsid()
        os.chdir("/")
        nowhere = os.open(os.devnull, os.O_RDWR)
        for standard in (0, 1, 2):
            os.dup2(nowhere, standard)
        run(lambda words: report(ready=words))
        status = 0
    except OSError as error:
        report(error=describe(error))
    except Exception as error:
        cause = traceback.format_exception_only(error)[-1].strip()
        report(error=f"an internal error stopped the mount ({cause}); try --foreground to see more")
    finally:
        os._exit(status)
