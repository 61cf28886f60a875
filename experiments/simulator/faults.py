"""What goes wrong during a run: links that stall, drop and change, machines that die, and disks that fail."""

import asyncio
import contextlib
import random
from collections.abc import Callable

from roamfs.actors.server.placement.commands import Collect, MoveVolume
from roamfs.experiments.links import Link
from roamfs.experiments.world import Laptop, Machine, Server
from roamfs.storage.volume.data_folder import FIRST_VOLUME

_DISK_STEP_WAIT_S = 1


def reshape(link: Link, rng: random.Random) -> None:
    link.rate_bytes_per_s = rng.choice([1e5, 1e6, 5e7])
    link.round_trip_s = rng.choice([0.002, 0.05, 0.3])


def upset_link(laptop: Laptop, rng: random.Random) -> str:
    link = laptop.link
    faults: dict[str, Callable[[], None]] = {
        "cut": link.cut,
        "mend": link.mend,
        "reset": link.reset,
        "reshape": lambda: reshape(link, rng),
        "roam": link.lose_connections,
        "wake": laptop.clock.wake,
    }
    (name,) = rng.choices(list(faults), [0, 5, 0, 1, 1, 1] if link.is_cut else [5, 0, 2, 1, 1, 1])
    faults[name]()
    return name


async def kill(machine: Machine, rng: random.Random, died: Callable[[bool], None]) -> None:
    """At once, or between two steps of its work on the disk. `died` is told at that instant if power was lost."""
    power_loss = rng.random() < 0.5
    steps_left = rng.choice([0, 0, 1, 2, 3, 5, 8, 13, 21, 34])
    dead = asyncio.Event()

    def die() -> None:
        if not dead.is_set():
            dead.set()
            machine.die(power_loss=power_loss, tearing=rng)
            died(power_loss)

    def before_step(_: str) -> bool:
        nonlocal steps_left
        steps_left -= 1
        if not steps_left:
            die()
        return False

    if steps_left:
        machine.disk.fails = before_step
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(dead.wait(), _DISK_STEP_WAIT_S)
    die()


def fail_reads(machine: Machine, rng: random.Random) -> int:
    """Some listings, stats or reads in a row will fail, soon. Returns how many."""
    skipped = rng.choice([0, 0, 1, 2, 3, 5, 8, 13, 21])
    failures = rng.choice([1, 1, 2, 4])
    outcomes = iter([False] * skipped + [True] * failures)
    machine.disk.read_fails = lambda _: next(outcomes, False)
    return failures


def shorten_listings(machine: Machine, rng: random.Random) -> None:
    """Its listings will leave out packs and journal segments, and report no error."""
    share = rng.choice([0.5, 1])
    machine.disk.hides = lambda name: name.endswith((".pack", ".log")) and rng.random() < share


def heal_disk(machine: Machine) -> None:
    machine.disk.read_fails = lambda _: False
    machine.disk.hides = lambda _: False


def rot(server: Server, rng: random.Random) -> str:
    """Flip a bit in a pack."""
    packs = [pack for pack in server.packs() if pack.stat().st_size]
    if not packs:
        return "nothing"
    pack = rng.choice(packs)
    offset = rng.randrange(pack.stat().st_size)
    with pack.open("r+b") as file:
        file.seek(offset)
        flipped = file.read(1)[0] ^ 1 << rng.randrange(8)
        file.seek(offset)
        file.write(bytes([flipped]))
    return f"{pack.name} {offset}"


async def collect(server: Server, retention_ns: int) -> None:
    with contextlib.suppress(OSError):  # it died meanwhile
        await server.ask(Collect(retention_ns))


async def move(server: Server, shard: int) -> None:
    with contextlib.suppress(OSError):  # it is there already, or busy, or the server died meanwhile
        await server.ask(MoveVolume(FIRST_VOLUME, shard))
