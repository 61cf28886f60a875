"""What `tree`, `file` and `shard` run on: a server and mounts that the `roamfs` command starts in a new folder."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.kernel import fusermount
from roamfs.ops.daemons import signals
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io import files
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

START_TIMEOUT_S = 60
_SYNC_TIMEOUT_S = 3600
_ROAMFS = sys.executable, "-m", "roamfs.ops"


class Harness:
    """Each process has a name: "server", or that of its mount point under `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.data = DataFolder(root / "data")
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._peak_bytes: dict[str, int] = {}

    def serve(self, *, on_ray: bool) -> None:
        words = ["serve", self.data.path, "--listen", "127.0.0.1:0"]
        if on_ray:
            words += ["--ray", "local"]
        self._start("server", lambda: files.exists(self.data.address), *words)

    def mount(self, name: str) -> Path:
        point = self.root / name
        state = self.root / f"{name}.state"
        words = [point, "--state", state, "--name", name, "--foreground"]
        if not files.exists(state):
            invite = make_invite(self.data, FIRST_VOLUME, env=Environment())
            words.insert(0, invite.line())
        self._start(name, point.is_mount, "mount", *words)
        return point

    def sync(self, name: str) -> None:
        words = *_ROAMFS, "sync", str(self.root / name), "--timeout", str(_SYNC_TIMEOUT_S)
        if subprocess.run(words, stdout=subprocess.DEVNULL, check=False).returncode:
            raise RoamfsError(f"the {name} could not sync; see what it has printed")

    def stop(self, name: str) -> None:
        with contextlib.suppress(OSError):  # a process that has ended must not prevent the cleanup
            self.peak_memory()
        process = self._running.pop(name)
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(START_TIMEOUT_S)
        process.kill()
        process.wait()
        if any(mounted.point == self.root / name for mounted in mount_table.mounts()):
            fusermount.detach(self.root / name, lazily=True)

    def stop_all(self) -> None:
        for name in reversed(list(self._running)):
            self.stop(name)

    def peak_memory(self) -> dict[str, int]:
        """In bytes, for each process that has run. It fails if one has ended by itself."""
        for name, process in self._running.items():
            if process.poll() is not None:
                raise RoamfsError(f"the {name} ended early, so the figures mean nothing; see what it has printed")
            self._peak_bytes[name] = max(self._peak_bytes.get(name, 0), peak_memory_bytes(process.pid))
        return self._peak_bytes

    def _start(self, name: str, is_ready: Callable[[], bool], *words: object) -> None:
        # The user's own settings and mounts are kept out of it.
        environment = os.environ | {"XDG_CONFIG_HOME": str(self.root), "XDG_STATE_HOME": str(self.root)}
        process = subprocess.Popen([*_ROAMFS, *map(str, words), "--log-level", "error"], env=environment)
        deadline_s = time.monotonic() + START_TIMEOUT_S
        self._running[name] = process
        while not is_ready():
            if process.poll() is not None or time.monotonic() > deadline_s:
                raise RoamfsError(f"the {name} did not start; see what it has printed")
            time.sleep(0.01)


@contextlib.contextmanager
def serving(parent: Path | None, *, on_ray: bool = False) -> Iterator[Harness]:
    signals.interrupt_on_stop()  # so that the cleanup below runs
    with tempfile.TemporaryDirectory(prefix="roamfs-", dir=parent) as root:
        harness = Harness(Path(root).resolve())
        try:
            harness.serve(on_ray=on_ray)
            yield harness
        finally:
            harness.stop_all()


def peak_memory_bytes(pid: int) -> int:
    """The most that has been resident, with the pages of mapped files."""
    match = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    if not match:
        raise RoamfsError(f"process {pid} ended early, so the figures mean nothing; see what it has printed")
    return 1024 * int(match[1])
