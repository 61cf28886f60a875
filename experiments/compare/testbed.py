"""What a scenario runs on: one system's server, the laptops that it adds, and ways to time and check its work."""

import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from roamfs.experiments.compare.systems import System
from roamfs.experiments.real.hosts import Host
from roamfs.experiments.real.namespaces import SERVER, Namespaces
from roamfs.experiments.real.sandbox import failure_reason
from roamfs.experiments.real.shaper import LinkShape
from roamfs.storage.errors import Damaged, RoamfsError

Figures = dict[str, float]  # A figure's name ends in its unit. Lower is always better.
_Value = TypeVar("_Value")


class Testbed:
    """It lasts for one run of one scenario on one system, inside a sandbox."""

    def __init__(self, folder: Path, system: type[System], *, is_quick: bool) -> None:
        self.folder = folder
        self._is_quick = is_quick
        self._namespaces = Namespaces()
        self._system = system(self._host(SERVER))
        self._system.serve()

    def sized(self, full: _Value, quick: _Value) -> _Value:
        return quick if self._is_quick else full

    def laptop(self, name: str, shape: LinkShape | None = None) -> Host:
        """A new laptop, mounted and with an empty cache."""
        self._namespaces.add(name, shape)
        laptop = self._host(name)
        self._system.mount(laptop)
        return laptop

    def sync(self, laptop: Host) -> None:
        self._system.sync(laptop)

    def upload(self, laptop: Host, files: Mapping[str, bytes]) -> None:
        """Writes the files, and waits until they are on the server."""
        for name, content in files.items():
            (laptop.point / name).write_bytes(content)
        self.sync(laptop)

    def fill_server(self, files: Mapping[str, bytes]) -> None:
        """From a laptop of its own, so that the others have none of it cached."""
        filler = self.laptop("filler")
        for name in files:
            (filler.point / name).parent.mkdir(exist_ok=True)
        self.upload(filler, files)

    def carried_bytes(self, laptop: Host) -> int:
        return self._namespaces.carried_bytes(laptop.name)

    def _host(self, name: str) -> Host:
        # Reno is in every kernel. Like the usual default, it fills a queue until packets are lost.
        self._namespaces.set_sysctl(name, "net.ipv4.tcp_congestion_control", "reno")
        return Host(self._namespaces, name, self.folder)


def seconds_for(action: Callable[[], object]) -> float:
    began_s = time.monotonic()
    action()
    return time.monotonic() - began_s


def run(*words: object) -> None:
    """The sandbox's timeout bounds this. With one of its own, Python would poll, which adds to the time measured."""
    command = [str(word) for word in words]
    done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=False)
    if done.returncode:
        raise RoamfsError(f"{command[0]} failed: {failure_reason(done.stderr, done.returncode)}")


def read_and_check(path: Path, content: bytes) -> None:
    if path.read_bytes() != content:
        raise Damaged(f"what was read from {path.name} is not what was written")
