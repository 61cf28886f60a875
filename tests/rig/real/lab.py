"""Servers and mounts as a user starts them: through the real command."""

import contextlib
import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import pytest

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.experiments.real.namespaces import SERVER_IP, Namespaces
from roamfs.fuse_frontend import mount_table
from roamfs.ops.control.mount_client import Control, find
from roamfs.ops.messages import requests
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

ROAMFS = str(Path(sys.executable).with_name("roamfs"))
TIMEOUT_S = 90
# For `after`: the kernel offers only what Linux 5.4 does, and is short of background slots.
OLD_KERNEL = """
from roamfs.fuse_frontend.kernel import features, layouts
usual = features.agree
features.agree = lambda offer, slots: usual(offer._replace(minor=31, flags=offer.flags & (1 << 26) - 1), 12)
layouts.FOPEN_NOFLUSH = 0
"""


def wait_until(holds, what="the condition"):
    give_up_at = time.monotonic() + TIMEOUT_S
    while not holds():
        assert time.monotonic() < give_up_at, f"gave up waiting for {what}"
        time.sleep(0.02)


def after(script):
    """For `Lab.program`: the command, in a process that has first run a script."""
    return [sys.executable, "-c", f"{script}\nfrom roamfs.ops.cli import main\nmain()"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def skip_unless_root():
    """CI must not skip, so there the test goes on and fails."""
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("network namespaces need root")


def needs(package):
    """A mark for a test of a package that some Pythons do not get. CI must not skip."""
    is_missing = not importlib.util.find_spec(package) and not os.environ.get("CI")
    return pytest.mark.skipif(is_missing, reason=f"this Python does not have {package}")


class Laptop:
    def __init__(self, lab, name):
        self.lab, self.name = lab, name
        self.point, self.state = lab.root / name, lab.root / f"{name}.state"
        self.process = None

    def mount(self, *words):
        words = "mount", *words, self.point, "--state", self.state, "--name", self.name, "--foreground"
        self.process = self.lab.start(self.name, *words, ready="mounted")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def cut(self):
        self.lab.cables.cut(self.name)

    def mend(self):
        self.lab.cables.mend(self.name)

    def sync(self):
        self._ask(requests.Sync(float(TIMEOUT_S)))

    def pin(self, path):
        self._ask(requests.Pin(path, wait=True, device=None))

    def status(self):
        return msgspec.to_builtins(self._ask(requests.GetStatus()))

    def conflicts(self):
        return json.loads(self.lab.run("conflicts", self.point, "--json").stdout)

    def _ask(self, request):
        """As the command does, without the cost of a process."""
        with Control(find(self.point)) as control:
            return control.ask(request, 2 * TIMEOUT_S)


class Lab:
    def __init__(self, *, with_cables=False):
        """With cables, each host has a network namespace, and a link to the server that can be cut."""
        if with_cables:
            skip_unless_root()
        self.root = Path(tempfile.mkdtemp(prefix="roamfs-")).resolve()
        self.data, self.port = self.root / "data", free_port()
        self.cables = Namespaces() if with_cables else None
        self.address = f"{SERVER_IP if with_cables else '127.0.0.1'}:{self.port}"
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
        for name in ("DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "WAYLAND_DISPLAY"):  # no notification on a real desktop
            self.env.pop(name, None)
        self.env |= {"HOME": str(self.root), "ROAMFS_LOG_FORMAT": "json"}
        self.env["SSL_CERT_FILE"] = os.devnull  # aiohttp takes 0.1 s to load authorities, which roamfs never asks
        self.server, self.expect_clean, self.allowed = None, True, []
        self.program, self._processes = [ROAMFS], []

    def run(self, *words, status=0, **more):
        done = subprocess.run(
            [ROAMFS, *map(str, words)],
            env=self.env,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=2 * TIMEOUT_S,
            check=False,
            **more,
        )
        assert status in (None, done.returncode), done.stderr
        assert "Traceback" not in done.stderr and "an internal error" not in done.stderr, done.stderr
        return done

    def refuses(self, *words, saying, status=1):
        done = self.run(*words, status=status)
        assert saying in done.stderr.splitlines()[-1]
        assert not done.stdout
        assert status == 2 or len(done.stderr.splitlines()) == 1

    def inside(self, host):
        """The words that run a command on that host, which is added if it is new."""
        if not self.cables:
            return []
        if host not in self.cables:
            self.cables.add(host)
        return self.cables.inside(host)

    def start(self, name, *words, ready):
        def times_ready():
            return sum(event["event"] == ready for event in self.log(name))

        with (self.root / f"{name}.log").open("ab") as log:
            before = times_ready()
            process = subprocess.Popen(
                [*self.inside(name), *self.program, *map(str, words)], env=self.env, stdout=log, stderr=log
            )
        self._processes.append(process)
        wait_until(lambda: times_ready() > before or process.poll() is not None, f"{name} to start")
        assert process.poll() is None, (self.root / f"{name}.log").read_text()
        return process

    def log(self, name):
        lines = (self.root / f"{name}.log").read_text(errors="replace").split("\n")[:-1]
        return [json.loads(line) if line.startswith("{") else {"event": line, "level": "stray"} for line in lines]

    def serve(self, *words):
        self.server = self.start("server", "serve", self.data, "--listen", self.address, *words, ready="serving")

    def kill_server(self):
        self.server.kill()
        self.server.wait()

    def invite(self, *words):
        if not words:
            return make_invite(DataFolder(self.data), FIRST_VOLUME, env=Environment()).line()
        return self.run("invite", self.data, *words).stdout.strip()

    def mount(self, name, *words):
        return Laptop(self, name).mount(self.invite(), *words)

    def settle(self, *laptops):
        for laptop in (*laptops, *laptops[:-1]):
            laptop.sync()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        try:
            self._stop_everything()
            if not failure:
                events = [event for log in self.root.glob("*.log") for event in self.log(log.stem)]
                loud = [event for event in events if event["level"] != "info"]
                unexpected = [event for event in loud if not event["event"].startswith(tuple(self.allowed))]
                assert not unexpected, unexpected
                if self.expect_clean and (self.data / "volumes").exists():
                    assert "clean" in self.run("fsck", self.data).stdout
        finally:
            shutil.rmtree(self.root, ignore_errors=True)
            if self.cables:
                self.cables.close()

    def _stop_everything(self):
        for process in self._processes:
            if "--ray" in process.args:  # so that it takes Ray's processes with it
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(30)
            process.kill()
            process.wait()
        for mounted in reversed(mount_table.mounts()):
            if mounted.point.is_relative_to(self.root):
                with contextlib.suppress(OSError), Control(mounted) as control:  # one that runs in the background
                    os.kill(control.pid, 9)
                mount_table.clear_dead(mounted)
