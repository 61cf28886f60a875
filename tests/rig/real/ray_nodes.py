"""A Ray cluster as a lab would start it, with each node in a network namespace that leads nowhere else."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

from rig.real.lab import ROAMFS, wait_until
from roamfs.experiments.real.namespaces import SERVER_IP

HEAD = f"{SERVER_IP}:6379"
_RAY = str(Path(ROAMFS).with_name("ray"))
# Copies of other tests' mounts would keep those from ending.
_WITH_OWN_DISK = 'umount -a -l -t fuse.roamfs; mount --bind "$0" "$1" && shift && exec "$@"'


def descendants(pid):
    found = [pid]
    for parent in found:
        for children in Path(f"/proc/{parent}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                found += map(int, children.read_text().split())
    return found


class RayNodes:
    def __init__(self, lab):
        self._lab, self._processes = lab, {}
        (lab.root / "ray_bootstrap_config.yaml").write_text("{}\n")  # else Ray calls cloud metadata addresses
        lab.env |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.urandom(32).hex()}
        lab.env.pop("RAY_ADDRESS", None)
        lab.data.mkdir()

    def disk_of(self, host):
        """A worker sees this where the head sees the data folder."""
        return self._lab.root / f"{host}.disk"

    def start(self, host):
        lab, output = self._lab, self._lab.root / f"{host}.ray"
        inside = lab.inside(host)
        command = [_RAY, "start", "--block", "--num-cpus=1", "--object-store-memory=80000000"]
        command += [f"--node-ip-address={lab.cables.address_of(host)}", f"--temp-dir={lab.root}/r{len(host)}"]
        if host == "server":
            command += ["--head", "--include-dashboard=false"]
        else:
            self.disk_of(host).mkdir(exist_ok=True)
            command = ["unshare", "-m", "sh", "-c", _WITH_OWN_DISK, self.disk_of(host), lab.data, *command]
            command += [f"--address={HEAD}"]
        with output.open("wb") as file:
            process = subprocess.Popen(
                [*inside, *command], env=lab.env | {"PYTHONUNBUFFERED": "1"}, stdout=file, stderr=file
            )
        self._processes[host] = process
        wait_until(lambda: "Ray runtime started" in output.read_text() or process.poll() is not None, f"Ray on {host}")
        assert process.poll() is None, output.read_text()

    def kill(self, host):
        """Every process of the node at once, as when the machine dies."""
        process = self._processes.pop(host)
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in descendants(process.pid):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for host in list(self._processes):
            self.kill(host)
