"""Plays parts through the `roamfs` command and the kernel.

It runs as the first process of namespaces of its own, so its network reaches nothing else, and its mounts and
processes end with it. Its folder holds what it is to play, and then what came of that.
"""

import asyncio
import multiprocessing
import os
import pickle
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.actors.client import Client
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.wire.address import Address
from roamfs.experiments.engine.contents import Contents
from roamfs.experiments.engine.experiment import Trial, Unavailable
from roamfs.experiments.engine.replay import ClientFiles
from roamfs.experiments.engine.scenario import Part, Played, perform, snapshot_for
from roamfs.experiments.engine.stage import fill
from roamfs.experiments.real import mirror
from roamfs.storage.access.traces import Step
from roamfs.storage.errors import RoamfsError, TimedOut
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

_ROAMFS = sys.executable, "-m", "roamfs.ops"
_START_S = 120
_PLAY_S = 3600


async def play_on_mounts(trial: Trial, parts: Sequence[Part]) -> list[Played]:
    if lacking := [
        name for name in ("unshare", "setpriv", "ip", "fusermount3") if not shutil.which(name, path=_search_path())
    ]:
        raise Unavailable(f"it needs the command {lacking[0]}")
    if lacking := [device for device in ("/dev/fuse", mirror.DEVICE) if not os.access(device, os.R_OK | os.W_OK)]:
        raise Unavailable(f"it needs to open {lacking[0]}")
    unshare = [
        "unshare",
        "--net",
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
        *["--map-root-user"] * bool(os.geteuid()),
    ]
    if refusal := await _run(trial.root, *unshare, "ip", "link", "set", "lo", "up"):
        raise Unavailable(f"it needs namespaces of its own ({refusal})")
    (trial.root / "parts").write_bytes(pickle.dumps((trial.seed, parts)))
    if failure := await _run(
        trial.root, "setpriv", "--pdeathsig", "KILL", *unshare, sys.executable, "-m", __name__, str(trial.root)
    ):
        raise RoamfsError(f"the real mounts failed ({failure})")
    played: list[Played] = pickle.loads((trial.root / "played").read_bytes())
    return played


def _search_path() -> str:
    return f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"


async def _run(root: Path, *words: str) -> str:
    """Why it failed, if it did."""
    settings = os.environ | {"PATH": _search_path(), "XDG_CONFIG_HOME": str(root)}  # not the user's settings
    output = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *words, stdout=output, stderr=asyncio.subprocess.STDOUT, env=settings
    )
    try:
        said = (await asyncio.wait_for(process.communicate(), _PLAY_S))[0].decode(errors="replace").strip()
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return (said.splitlines() or [f"status {process.returncode}"])[-1][:300] if process.returncode else ""


class _MountFiles:
    def __init__(self, point: Path) -> None:
        self._point = point

    async def do(self, step: Step, data: bytes) -> bytes:
        path = self._point / os.fsdecode(step.path)
        if step.call == "read":
            return await asyncio.to_thread(path.read_bytes)
        if step.call != "write":
            raise RoamfsError(f"{step.call} is not played on real mounts")
        await asyncio.to_thread(path.write_bytes, data)
        return b""

    async def sync(self) -> None:
        if failure := await _run(self._point.parent, *_ROAMFS, "sync", str(self._point), "--timeout", str(_PLAY_S)):
            raise RoamfsError(failure)


async def _play(root: Path, seed: int, parts: Sequence[Part]) -> list[Played]:
    def invite(host: str) -> str:
        return make_invite(data, FIRST_VOLUME, address=Address(host, mirror.PORT), env=Environment()).line()

    async def start(is_ready: Callable[[], bool], *words: object) -> None:
        process = await asyncio.create_subprocess_exec(*_ROAMFS, *map(str, words), "--log-level", "error")
        give_up_s = time.monotonic() + _START_S
        while not await asyncio.to_thread(is_ready):
            if process.returncode is not None or time.monotonic() > give_up_s:
                raise TimedOut(f"roamfs {words[0]} did not start")
            await asyncio.sleep(0.05)

    async def mount(number: int, part: Part) -> None:
        flags = [word for key, value in part.settings.items() for word in (f"--{key}", value)]
        point = root / part.name
        state = root / f"{part.name}.state"
        await start(
            point.is_mount, "mount", invite(mirror.address_of(number)), point, "--state", state, "--foreground", *flags
        )

    data = DataFolder(root / "data")
    contents = Contents(seed)
    await start(data.address.exists, "serve", data.path, "--listen", f"0.0.0.0:{mirror.PORT}")
    async with Client.start(root / "filler", invite("127.0.0.1")) as filler:
        await fill(ClientFiles(filler), snapshot_for(parts), contents)
    await asyncio.gather(*map(mount, range(len(parts)), parts))
    playing = (perform(_MountFiles(root / part.name), part.programs, contents, time.monotonic) for part in parts)
    return await asyncio.gather(*playing)


def _main(root: Path) -> None:
    seed, parts = pickle.loads((root / "parts").read_bytes())
    link = mirror.open_device(), [part.shape for part in parts]
    multiprocessing.get_context("fork").Process(target=mirror.reflect, args=link, daemon=True).start()
    loop = asyncio.new_event_loop()
    (root / "played").write_bytes(pickle.dumps(loop.run_until_complete(_play(root, seed, parts))))
    os._exit(0)  # the kernel ends the rest


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
