"""Runs commands on the hosts of `Namespaces`. It is for use in a sandbox, which ends whatever is left running."""

import contextlib
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.experiments.real.namespaces import Namespaces
from roamfs.experiments.real.sandbox import failure_reason, own_settings
from roamfs.storage.errors import RoamfsError, TimedOut

_START_TIMEOUT_S = 120
_COMMAND_TIMEOUT_S = 600


class Host:
    """One machine: a network namespace, and a folder for its mount point, settings and log."""

    def __init__(self, namespaces: Namespaces, name: str, parent: Path) -> None:
        self.name = name
        self.home = parent / name
        self.point = self.home / "mount"
        self.point.mkdir(parents=True)
        self._prefix = namespaces.inside(name)
        self._environment = os.environ | own_settings(self.home)

    def run(self, *words: object, timeout_s: float = _COMMAND_TIMEOUT_S) -> str:
        """Returns what the command printed."""
        try:
            done = subprocess.run(
                self._command(words),
                env=self._environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=timeout_s,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise TimedOut(f"a command on {self.name} did not finish in {timeout_s:g} s") from None
        if done.returncode:
            raise RoamfsError(f"a command on {self.name} failed: {failure_reason(done.stderr, done.returncode)}")
        return done.stdout.decode()

    def start(self, *words: object, is_ready: Callable[[], bool]) -> None:
        """Starts a daemon, and waits until it is ready."""
        log = self.home / "log"
        with log.open("ab") as output:
            process = subprocess.Popen(
                self._command(words), env=self._environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        if not wait_until(lambda: process.poll() is not None or is_ready(), _START_TIMEOUT_S):
            raise TimedOut(f"the daemon on {self.name} did not start in {_START_TIMEOUT_S} s")
        if process.returncode is not None:
            reason = failure_reason(log.read_bytes(), process.returncode)
            raise RoamfsError(f"the daemon on {self.name} did not start: {reason}")

    def is_mounted(self) -> bool:
        with contextlib.suppress(OSError):
            os.statvfs(self.point)  # the daemon itself must answer this
            return self.point.is_mount()
        return False

    def _command(self, words: Sequence[object]) -> list[str]:
        return [*self._prefix, *map(str, words)]


def wait_until(holds: Callable[[], bool], timeout_s: float, pause_s: float = 0.02) -> bool:
    """False if the time ran out."""
    deadline_s = time.monotonic() + timeout_s
    while not holds():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(pause_s)
    return True
