"""BlueFS, Figures 7 to 9: delay and modelled energy on a handheld with a spinning disk, a radio, and perhaps flash."""

import asyncio

from roamfs.actors.runtime.power_supply import Supply
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Trial, grid
from roamfs.experiments.engine.replay import ClientFiles, replay
from roamfs.experiments.engine.scenario import snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.bluefs_andrew import LATENCY, wireless
from roamfs.experiments.papers.devices import Device
from roamfs.experiments.workloads.stand_ins import CODA, coda
from roamfs.storage.limits import MIB

_HANDHELD_WATTS = 1.19  # the paper's, with the radio and the disk asleep
_OPERATIONS = 10_000
_PAUSE_S = (42 * 60 + 36) / 10_000
_FLASH_BYTES = 16 * MIB
_FLASH_DELAY_S = 300
_SETTLE_S = 60
_STATIC = "static"
_OURS = "roamfs"
_FLASH = "roamfs with flash"
_SLOWER = "To let the disk sleep, roamfs reads files of tens of KB over a link that is far slower than this disk."


async def delay_and_energy(trial: Trial, on_disk_percent: int, latency_ms: int, policy: str) -> list[Row]:
    purcell = CODA["purcell"]
    is_static = policy == _STATIC
    steps = coda("purcell", trial.rng("trace"), trial.sized(_OPERATIONS, 500) / purcell.operations, _PAUSE_S)
    files = {step.path: step.size_bytes or 0 for step in steps}
    shuffled = trial.rng("warmth").sample(list(files), len(files))
    # The laptop's own cache stands for memory, and the paper has no prefetching.
    settings = {"cache-size": MIB, "prefetch": False} | (
        {"read-from": "devices"} if is_static else {"energy-weight": 0.5}
    )
    async with Stage(trial).holding(snapshot_for([], files)) as stage:
        on_disk = shuffled[: len(files) * on_disk_percent // 100]
        devices = [await Device.holding(stage, trial.root / "disk", "disk", on_disk, 0 if is_static else 30)]
        if policy == _FLASH:
            on_flash = shuffled[: len(files) * _FLASH_BYTES // purcell.working_set_bytes]
            devices += [
                await Device.holding(stage, trial.root / "flash", "flash", on_flash, _FLASH_DELAY_S, _FLASH_BYTES)
            ]
        async with stage.laptop("handheld", wireless(latency_ms), settings) as laptop:

            def joules() -> float:
                radio = laptop.client.status().devices[1].modelled_joules or 0
                return radio + sum(device.hardware.power.joules for device in devices)

            laptop.supply.supply = Supply(True, _HANDHELD_WATTS)
            disk = devices[0].hardware.power
            for device in devices:
                await device.plug_into(laptop)
            await asyncio.sleep(_SETTLE_S)
            before_joules = joules()
            before_wakes = disk.wakes
            done = await replay(ClientFiles(laptop.client), steps, stage.contents, stage.now)
            await asyncio.sleep(_SETTLE_S)
            delay_s = sum(one.took_s for one in done)
            energy_j = joules() - before_joules + _HANDHELD_WATTS * delay_s
            return [{"delay_s": delay_s, "energy_j": energy_j, "spin_ups": disk.wakes - before_wakes}]


def _claim(figure: str, percent: int, latency_ms: int, policies: tuple[str, str], saved_percent: int) -> Claim:
    what = "Delay" if figure == "delay_s" else "Modelled energy"
    how = (
        "that flash saves" if policies[0] == _FLASH else f"saved on a {'warm' if percent == 100 else 'half-warm'} disk"
    )
    return Claim(
        f"{what} {how}, at {latency_ms} ms",
        f"{saved_percent}%",
        lambda t: t.at(on_disk_percent=percent, latency_ms=latency_ms).saving(figure, policy=policies),
        least=saved_percent / 100,
        no_effect=0,
        remark=_SLOWER if figure == "delay_s" and policies[1] == _STATIC else "",
    )


_POINTS = grid(on_disk_percent=[100], latency_ms=[0, 30], policy=[_STATIC, _OURS, _FLASH]) + grid(
    on_disk_percent=[50], latency_ms=[0, 30], policy=[_STATIC, _OURS]
)
_SAVINGS = [  # of delay and of energy
    (100, 0, (_OURS, _STATIC), (35, 31)),
    (100, 30, (_OURS, _STATIC), (8, 20)),
    (50, 0, (_OURS, _STATIC), (76, 55)),
    (50, 30, (_OURS, _STATIC), (59, 34)),
    (100, 0, (_FLASH, _OURS), (33, 9)),
    (100, 30, (_FLASH, _OURS), (48, 25)),
]
EXPERIMENT = Experiment(
    name="bluefs-energy",
    title="Delay and energy",
    source="BlueFS, Figures 7 to 9",
    method=(
        "The first 10,000 operations of the synthetic stand-in for the Purcell trace, over 42 minutes, in bursts of "
        "an assumed 40. Static stands for Coda: it reads the disk first and writes to it at once. roamfs weighs time "
        "and energy equally. Flash holds 16 MB, and is written every 300 s. Energy is modelled from roamfs's disk, "
        "flash and Wi-Fi profiles, not the paper's hardware: what they use above their sleep, and 1.19 W while the "
        "user waits."
    ),
    trial=delay_and_energy,
    points=_POINTS,
    claims=[
        _claim(figure, percent, latency_ms, policies, saved)
        for percent, latency_ms, policies, savings in _SAVINGS
        for figure, saved in zip(("delay_s", "energy_j"), savings, strict=True)
    ],
    plots=[
        Plot(
            title="Delay and energy",
            x=LATENCY,
            y={"delay_s": "Delay, simulated (s)", "energy_j": "Energy, modelled (J)"},
            series=["policy"],
            panels=["on_disk_percent"],
            kind="bar",
        )
    ],
)
