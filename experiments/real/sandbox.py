"""Calls a function in process, mount and network namespaces of its own, so that it can leave nothing running.

When the first process of a PID namespace ends, the kernel kills the others, and their mounts and links go with them.
Here that process only waits: for the function to return, or for its standard input to close. The caller holds the
other end, so the sandbox ends when the caller does, even by SIGKILL.
"""

import asyncio
import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

from roamfs.experiments.engine.experiment import Unavailable
from roamfs.experiments.real.namespaces import TUN_DEVICE
from roamfs.storage.errors import RoamfsError, TimedOut, describe

ROAMFS = sys.executable, "-m", "roamfs.ops"
_PACKAGES = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "umount": "mount",
    "ip": "iproute2",
    "fusermount3": "fuse3",
}
_STEP_TIMEOUT_S = 60
_REASON_CHARACTERS = 300

_Result = TypeVar("_Result")


def has_command(name: str) -> bool:
    return shutil.which(name, path=_search_path()) is not None


def check_machine() -> None:
    """Raises `Unavailable` if a sandbox with mounts and shaped links cannot run here."""
    for command, package in _PACKAGES.items():
        if not has_command(command):
            raise Unavailable(f"it needs the command {command}; install the {package} package")
    for device in ("/dev/fuse", TUN_DEVICE):
        if not os.access(device, os.R_OK | os.W_OK):
            raise Unavailable(f"it needs to open {device}")
    probe = subprocess.run(
        _in_namespaces(["ip", "link", "set", "lo", "up"]),
        env=os.environ | {"PATH": _search_path()},
        capture_output=True,
        timeout=_STEP_TIMEOUT_S,
        check=False,
    )
    if probe.returncode:
        raise Unavailable(f"it needs namespaces of its own ({failure_reason(probe.stderr, probe.returncode)})")


async def call(folder: Path, function: Callable[[], _Result], timeout_s: float) -> _Result:
    """`function` and its result are pickled into `folder`. Its processes are gone when this returns or raises."""
    (folder / "function").write_bytes(pickle.dumps(function))
    with (folder / "output").open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            *_in_namespaces([sys.executable, "-m", __name__, str(folder)]),
            env=_environment(folder),
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,  # Ctrl-C is for the caller, which then ends the sandbox and waits for it
        )
    try:
        status = await asyncio.wait_for(process.wait(), timeout_s)
    except TimeoutError:
        raise TimedOut(f"it did not finish in {timeout_s:g} s") from None
    finally:
        await _stop(process)
    if status:
        raise RoamfsError(failure_reason((folder / "output").read_bytes(), status))
    result: _Result | RoamfsError = pickle.loads((folder / "result").read_bytes())
    if isinstance(result, RoamfsError):
        raise result
    return result


def failure_reason(output: bytes, status: int) -> str:
    """The last line that a failed process printed."""
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1][:_REASON_CHARACTERS] if lines else f"status {status}"


def own_settings(folder: Path) -> dict[str, str]:
    """Variables that make a program keep its settings, state and cache in `folder`, apart from the user's."""
    return {f"XDG_{kind.upper()}_HOME": str(folder / f"xdg-{kind}") for kind in ("config", "state", "cache")}


def _search_path() -> str:
    """It includes the place where pip puts commands, since sudo resets PATH."""
    return f"{os.environ.get('PATH', os.defpath)}:{Path(sys.executable).parent}:/usr/sbin:/sbin"


def _environment(folder: Path) -> dict[str, str]:
    # No proxy can be reached from inside.
    kept = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | own_settings(folder) | {"PATH": _search_path()}


def _in_namespaces(command: Sequence[str]) -> list[str]:
    as_root = ["--map-root-user"] if os.geteuid() else []
    return ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc", *as_root, *command]


async def _stop(process: asyncio.subprocess.Process) -> None:
    if process.stdin:
        process.stdin.close()
    try:
        await asyncio.wait_for(process.wait(), _STEP_TIMEOUT_S)
    except TimeoutError:
        process.kill()


def _first_process(folder: Path) -> NoReturn:
    """The function runs in a child, since a process that waits for a stuck mount may be unable to end."""
    if os.getpid() != 1:  # outside a sandbox, it would unmount the user's own mounts
        sys.exit("this module runs only in the namespaces that its `call` makes")
    worker = os.fork()
    if not worker:
        _work(folder)
    threading.Thread(target=_exit_with_caller, daemon=True).start()
    _, status = os.waitpid(worker, 0)
    os._exit(1 if status else 0)


def _exit_with_caller() -> NoReturn:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _work(folder: Path) -> NoReturn:
    try:
        _drop_inherited_mounts()
        function = pickle.loads((folder / "function").read_bytes())
        result = function()
    except OSError as error:
        result = RoamfsError(describe(error), error.errno)
    except Exception:
        traceback.print_exc()
        os._exit(1)
    (folder / "result").write_bytes(pickle.dumps(result))
    os._exit(0)


def _drop_inherited_mounts() -> None:
    """A new mount namespace has a copy of each roamfs mount, which would keep its daemon running after an unmount."""
    command = ["umount", "--all", "--lazy", "--no-mtab", "--no-canonicalize", "--types", "fuse.roamfs"]
    with contextlib.suppress(subprocess.TimeoutExpired):
        subprocess.run(command, capture_output=True, timeout=_STEP_TIMEOUT_S, check=False)  # fails unless root


if __name__ == "__main__":
    _first_process(Path(sys.argv[1]))
