"""The released roamfs, taken from this repository's history and run in processes of its own.

It uses today's interpreter and libraries. `released_child.py` is what those processes run.
"""

import contextlib
import functools
import io
import os
import pickle
import select
import subprocess
import sys
import tempfile
import textwrap
import zipfile
from pathlib import Path

import pytest

from rig.real.lab import TIMEOUT_S

COMMIT = "667d55ffcd4e5a903c9216834fc1ac6fad0ab245"
_REPOSITORY = Path(__file__).resolve().parents[3]
_PACKAGES = "actors", "experiments", "fuse_frontend", "ops", "storage"


@functools.cache
def _extracted():
    """Once for each test process. The folder is removed when that ends."""
    words = "git", "-C", _REPOSITORY, "archive", "--format=zip", "--prefix=roamfs/", COMMIT, *_PACKAGES
    try:
        archive = subprocess.run(words, capture_output=True, timeout=TIMEOUT_S, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"git is not installed").decode().strip()
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"cannot extract the released commit ({cause}); use a git clone with its whole history")
    folder = tempfile.TemporaryDirectory(prefix="roamfs-released-")
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder.name)
    # A namespace package would be merged with today's.
    Path(folder.name, "roamfs/__init__.py").touch()
    return folder


def _program(role):
    return [sys.executable, "-P", str(Path(__file__).with_name("released_child.py")), _extracted().name, role]


def serve(lab, *words):
    """As `lab.serve`, with the released server."""
    todays = lab.program
    lab.program = _program("command")
    try:
        lab.serve(*words)
    finally:
        lab.program = todays


def run(lab, *words):
    """A released command that needs no mount, such as `invite`. Returns what it printed."""
    done = subprocess.run(
        [*_program("command"), *map(str, words)],
        env=lab.env,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_S,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


class Laptop:
    """The released Python API on a state folder of the lab, which also checks its log."""

    def __init__(self, lab, name):
        self.lab = lab
        self.name = name
        self.state = lab.root / f"{name}.state"
        self._process = None

    def __call__(self, script, **names):
        """Runs a script, which may await, and returns the value of its last expression.

        It sees `client`, `ROOT`, `asyncio`, these names and those that earlier scripts set. Structs come back as
        dicts, and an `OSError` is raised again here.
        """
        pickle.dump((textwrap.dedent(script), names), self._process.stdin)
        self._process.stdin.flush()
        has_answered = select.select([self._process.stdout], [], [], TIMEOUT_S)[0]
        assert has_answered and self._process.stdout.peek(1), (self.lab.root / f"{self.name}.log").read_text()
        value, error = pickle.load(self._process.stdout)
        if error:
            raise error
        return value

    def start(self, invite=None, *, before="pass", **options):
        """`before` is a script to run before the client starts."""
        with (self.lab.root / f"{self.name}.log").open("ab") as log:
            self._process = subprocess.Popen(
                [*self.lab.inside(self.name), *_program("laptop")],
                env=self.lab.env,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        self(before)
        self(
            "client = await closing.enter_async_context(Client.start(state, invite, Options(**options)))",
            state=str(self.state),
            invite=invite,
            options={"name": self.name} | options,
        )
        return self

    def sync(self):
        self("await client.sync(timeout_s)", timeout_s=TIMEOUT_S / 2)

    def stop(self):
        self("await closing.aclose()")
        self.kill()

    def kill(self):
        if self._process:
            with contextlib.suppress(BrokenPipeError), self._process:
                self._process.kill()
            self._process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
