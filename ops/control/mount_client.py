"""How commands talk to a running mount: a line of JSON each way, over a socket in its folder."""

import contextlib
import json
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.messages.requests import Ping, Reply, Request, reply_type
from roamfs.storage.errors import Invalid, RoamfsError, TimedOut, Unreachable
from roamfs.storage.io import files

ANSWER_TIMEOUT_S = 10


@contextlib.contextmanager
def socket_path(state: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, and a state folder's may have more."""
    folder = os.open(state, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/control"
    finally:
        os.close(folder)


def is_in_use(folder: Path) -> bool:
    """Whether a process listens on its control socket. Trying its lock could refuse a mount that is starting."""
    with socket.socket(socket.AF_UNIX) as probe, socket_path(folder) as path:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except (FileNotFoundError, ConnectionRefusedError):
            return False
        except BlockingIOError:  # it is stopped, and its queue of callers is full
            pass
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(folder)) from None
    return True


def result_of(line: bytes) -> Any:
    """Of an answer on a control socket."""
    answer = json.loads(line)
    if "error" in answer:
        raise RoamfsError(answer["error"], answer["errno"])
    return answer["result"]


def find(path: Path) -> Mounted:
    mounted = mount_table.holding(mount_table.resolve(path))
    if mounted is None:
        raise Invalid(f"{path} is not a roamfs mount, nor inside one; check the path, or run `roamfs mount`")
    return mounted


def locate(path: Path, *, follow: bool = True) -> tuple[Mounted, str]:
    """The mount, and the path from its root. It need not exist. Symlinks are followed while they stay inside."""
    mounted = find(path)
    with Control(mounted) as control:  # looking at a mount that is stuck would hang
        control.ask(Ping())
    return mounted, _inside(mounted, path, follow=follow)


def locate_all(paths: Sequence[Path], *, follow: bool = True) -> tuple[Mounted, list[str]]:
    mounted, _ = locate(paths[0])
    for path in paths:
        if not path.is_relative_to(mounted.point):
            raise Invalid(f"{path} is not in the mount on {mounted.point}; name paths of one mount at a time")
    return mounted, [_inside(mounted, path, follow=follow) for path in paths]


def _inside(mounted: Mounted, path: Path, *, follow: bool) -> str:
    """With as many of its symlinks followed as keep it in the mount."""
    candidates = [Path(os.path.realpath(path))] if follow else []
    candidates.append(Path(os.path.realpath(path.parent), path.name))
    real = next((candidate for candidate in candidates if candidate.is_relative_to(mounted.point)), path)
    return str(real.relative_to(mounted.point))


class Control:
    """A connection to a running mount or bridge. It never touches the mount, and has one request open at a time."""

    def __init__(self, mounted: Mounted, command: str = "mount") -> None:
        self._what = f"the {command} on {mounted.point}"
        self._command = command
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(ANSWER_TIMEOUT_S)
        try:
            with socket_path(mounted.state) as path:
                self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if isinstance(error, PermissionError):
                raise RoamfsError(f"{self._what} is another user's; run this as that user") from None
            if isinstance(error, BlockingIOError | TimeoutError):
                raise self._silent() from None
            if not files.exists(mounted.state):
                raise Unreachable(
                    f"{self._what} has lost its state folder, {mounted.state}; if that was moved, move it back"
                ) from None
            raise self._gone() from None
        self._lines = self._socket.makefile("rb")
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
        self.pid: int = struct.unpack("3i", credentials)[0]

    def ask(self, request: Request[Reply], timeout_s: float | None = None) -> Reply:
        self.send(request)
        return self.receive(request, timeout_s)

    def send(self, request: Request[Any]) -> None:
        with contextlib.suppress(OSError):  # `receive` finds out
            self._socket.sendall(json.dumps(msgspec.to_builtins(request)).encode() + b"\n")

    def receive(self, request: Request[Reply], timeout_s: float | None = None) -> Reply:
        """The reply to the request that was sent. Unless told, it waits for a long one for as long as that takes."""
        if timeout_s is None and not request.is_long:
            timeout_s = ANSWER_TIMEOUT_S
        self._socket.settimeout(timeout_s)
        try:
            line = self._lines.readline()
        except TimeoutError:
            raise self._silent() from None
        except OSError:
            line = b""
        if not line.endswith(b"\n"):
            raise self._gone()
        try:
            reply: Reply = msgspec.convert(result_of(line), reply_type(request))
        except msgspec.ValidationError as error:
            raise RoamfsError(
                f"{self._what} gave an answer that this roamfs cannot read ({error}); use the roamfs that started it"
            ) from None
        return reply

    def fileno(self) -> int:
        return self._socket.fileno()

    def __enter__(self) -> "Control":
        return self

    def __exit__(self, *_: object) -> None:
        self._lines.close()
        self._socket.close()

    def _silent(self) -> TimedOut:
        return TimedOut(f"{self._what} does not answer; see whether its process is stopped")

    def _gone(self) -> Unreachable:
        return Unreachable(f"{self._what} has died; closed files are safe, so run `roamfs {self._command}` again")
