"""Runs each laptop's programs on a real mount, through the `roamfs` command and the kernel."""

import asyncio
import functools
import os
import time
from collections.abc import Sequence
from pathlib import Path

from roamfs.actors.client import Client
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.wire.address import DEFAULT_PORT, Address
from roamfs.experiments.engine.contents import Contents
from roamfs.experiments.engine.experiment import Trial
from roamfs.experiments.engine.replay import ClientFiles
from roamfs.experiments.engine.scenario import Part, Played, perform, snapshot_for
from roamfs.experiments.engine.stage import fill
from roamfs.experiments.real import sandbox
from roamfs.experiments.real.hosts import Host
from roamfs.experiments.real.namespaces import SERVER, SERVER_IP, Namespaces
from roamfs.experiments.real.sandbox import ROAMFS
from roamfs.experiments.real.shaper import LinkShape
from roamfs.storage.access.traces import Step
from roamfs.storage.errors import RoamfsError
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

_TIMEOUT_S = 3600
_QUIETLY = "--log-level", "error"


async def play_on_mounts(trial: Trial, parts: Sequence[Part]) -> list[Played]:
    await asyncio.to_thread(sandbox.check_machine)
    try:
        return await sandbox.call(trial.root, functools.partial(_in_sandbox, trial.root, trial.seed, parts), _TIMEOUT_S)
    except RoamfsError as error:
        raise RoamfsError(f"the real mounts failed ({error})") from None


class _MountFiles:
    def __init__(self, host: Host) -> None:
        self._host = host

    async def do(self, step: Step, data: bytes) -> bytes:
        path = self._host.point / os.fsdecode(step.path)
        if step.call == "read":
            return await asyncio.to_thread(path.read_bytes)
        if step.call != "write":
            raise RoamfsError(f"{step.call} cannot be replayed on real mounts")
        await asyncio.to_thread(path.write_bytes, data)
        return b""

    async def sync(self) -> None:
        words = *ROAMFS, "sync", self._host.point, "--timeout", _TIMEOUT_S
        await asyncio.to_thread(self._host.run, *words, timeout_s=_TIMEOUT_S)


def _in_sandbox(root: Path, seed: int, parts: Sequence[Part]) -> list[Played]:
    namespaces = Namespaces()
    for part in parts:
        shape = LinkShape(part.shape.rate_bytes_per_s, part.shape.round_trip_s, half_duplex=part.shape.half_duplex)
        namespaces.add(part.name, shape)
    namespaces.enter(SERVER)  # so that the volume is filled over no slow link
    server = Host(namespaces, SERVER, root)
    laptops = [(Host(namespaces, part.name, root), part) for part in parts]
    # After a failure, asyncio.run would wait for the threads that are still using the mounts.
    return asyncio.new_event_loop().run_until_complete(_play(server, laptops, Contents(seed)))


async def _play(server: Host, laptops: Sequence[tuple[Host, Part]], contents: Contents) -> list[Played]:
    data = DataFolder(server.home / "data")
    listen = f"{SERVER_IP}:{DEFAULT_PORT}"
    server.start(*ROAMFS, "serve", data.path, "--listen", listen, *_QUIETLY, is_ready=data.address.exists)
    async with Client.start(server.home / "filler", _invite(data)) as filler:
        await fill(ClientFiles(filler), snapshot_for([part for _, part in laptops]), contents)
    await asyncio.gather(*(asyncio.to_thread(_mount, host, part, _invite(data)) for host, part in laptops))
    playing = [perform(_MountFiles(host), part.programs, contents, time.monotonic) for host, part in laptops]
    return await asyncio.gather(*playing)


def _invite(data: DataFolder) -> str:
    return make_invite(data, FIRST_VOLUME, address=Address(SERVER_IP, DEFAULT_PORT), env=Environment()).line()


def _mount(host: Host, part: Part, invite: str) -> None:
    flags: list[object] = ["--state", host.home / "state", "--foreground", *_QUIETLY]
    for setting, value in part.settings.items():
        flags += [f"--{setting}", value]
    host.start(*ROAMFS, "mount", invite, host.point, *flags, is_ready=host.is_mounted)
