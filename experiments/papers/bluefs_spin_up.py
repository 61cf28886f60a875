"""BlueFS, Figure 4: reading a file while the disk that holds it is asleep."""

import asyncio
import math

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Table, Trial, grid
from roamfs.experiments.engine.replay import ClientFiles, replay
from roamfs.experiments.engine.scenario import snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.bluefs_andrew import wireless
from roamfs.experiments.papers.devices import Device
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB

_SIZES_KB = (4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048)
_POLICIES = {"disk first": "devices", "roamfs": "cheapest"}
_ASLEEP_AFTER_S = 120


async def _trial(trial: Trial, policy: str) -> list[Row]:
    files = {b"f%d" % size_kb: size_kb * KIB for size_kb in _SIZES_KB}
    rows = []
    async with Stage(trial).holding(snapshot_for([], files)) as stage:
        disk = await Device.holding(stage, trial.root / "disk", "disk", list(files))
        async with stage.laptop("laptop", wireless(0), {"prefetch": False, "read-from": _POLICIES[policy]}) as laptop:
            await disk.plug_into(laptop)
            await asyncio.sleep(_ASLEEP_AFTER_S)
            steps = [Step("read", path, size_bytes, _ASLEEP_AFTER_S) for path, size_bytes in files.items()]
            for done in await replay(ClientFiles(laptop.client), steps, stage.contents, stage.now):
                rows.append({"size_kb": files[done.step.path] // KIB, "read_ms": 1000 * done.took_s})
    return rows


def _break_even_kb(table: Table) -> float:
    slower = (kb for kb in _SIZES_KB if table.at(size_kb=kb).ratio("read_ms", policy=("roamfs", "disk first")) >= 1)
    return next(slower, math.inf)


EXPERIMENT = Experiment(
    name="bluefs-spin-up",
    title="Masking a spin-up",
    source="BlueFS, Figure 4",
    method=(
        "Each file is on the server, on an assumed 600 KB/s link, and on a simulated disk that is asleep and takes "
        "the paper's 800 ms to wake. Disk first (--read-from devices) stands for ext2. The paper's sizes end at 512 "
        "KB."
    ),
    trial=_trial,
    points=grid(policy=_POLICIES),
    claims=[
        Claim(
            "Reading 4 KB",
            "13 ms, against over 800 ms",
            lambda t: t.one("read_ms", policy="roamfs", size_kb=4),
            "ms",
            most=13,
            no_effect=800,
        ),
        Claim("The least size at which the disk is no slower", "256 KB", _break_even_kb, "KB", least=256, no_effect=4),
    ],
    plots=[Plot("Reading one file", ("size_kb", "File (KB)"), {"read_ms": "Time (ms)"}, ["policy"], logarithmic="xy")],
)
