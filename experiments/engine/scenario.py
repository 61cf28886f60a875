"""Laptops that each run some programs at once, on whatever clock and files they are given."""

import asyncio
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from roamfs.actors.runtime.waiting import run_all
from roamfs.experiments.engine.contents import Contents
from roamfs.experiments.engine.replay import Done, Files, replay
from roamfs.experiments.engine.snapshot import Snapshot, prepare
from roamfs.experiments.links import Link, Network
from roamfs.storage.access.traces import Call, Step
from roamfs.storage.errors import Invalid
from roamfs.storage.limits import GIB
from roamfs.storage.sizes import show_size

_MOST_BYTES = 4 * GIB  # each trial keeps real copies


@dataclass(frozen=True)
class Shape:
    rate_bytes_per_s: float = 1e9
    round_trip_s: float = 0.001
    half_duplex: bool = False
    offline_share: float = 0
    outage_s: float = 30  # on average

    def link(self, network: Network) -> Link:
        return Link(network, self.rate_bytes_per_s, self.round_trip_s, self.half_duplex)

    async def keep_cutting(self, link: Link, rng: random.Random) -> None:
        """Until it is cancelled, which mends the link."""
        try:
            if self.offline_share and rng.random() < self.offline_share:  # or a short run would get less
                link.cut()
                await asyncio.sleep(self.outage_s * rng.random())
                link.mend()
            while self.offline_share:
                await asyncio.sleep(rng.expovariate(self.offline_share / (1 - self.offline_share) / self.outage_s))
                link.cut()
                await asyncio.sleep(self.outage_s * rng.uniform(0.5, 1.5))
                link.mend()
        finally:
            link.mend()


@dataclass(frozen=True)
class Part:
    """One laptop's."""

    name: str
    shape: Shape
    programs: Sequence[Sequence[Step]]
    settings: Mapping[str, object] = field(default_factory=dict)  # as in a config file
    cached: Sequence[bytes] = ()  # at the start


@dataclass
class Played:
    began_s: float
    programs: list[list[Done]]
    on_server_s: float = 0  # from the start

    def took_s(self, program: int | None = None) -> float:
        ends = [done[-1] for done in (self.programs if program is None else [self.programs[program]]) if done]
        return max((last.began_s + last.took_s - self.began_s for last in ends), default=0)

    def done(self, call: Call | None = None) -> Iterator[Done]:
        return (one for done in self.programs for one in done if call in (None, one.step.call))


def snapshot_for(parts: Sequence[Part], files: Mapping[bytes, int] | None = None) -> Snapshot:
    """`files` are there too, whether or not they are used."""
    snapshot: Snapshot = {}
    prepare((Step("stat", path, size_bytes) for path, size_bytes in (files or {}).items()), snapshot)
    for part in parts:
        for steps in part.programs:
            prepare(steps, snapshot)
    written = (step.size_bytes for part in parts for steps in part.programs for step in steps if step.call == "write")
    size_bytes = sum(filter(None, [*snapshot.values(), *written]))
    if size_bytes > _MOST_BYTES:
        raise Invalid(f"the workload holds {show_size(size_bytes)}; keep it under {show_size(_MOST_BYTES)}")
    return snapshot


async def perform(
    files: Files,
    programs: Sequence[Sequence[Step]],
    contents: Contents,
    now: Callable[[], float],
    *,
    syncs: bool = True,
) -> Played:
    """The wait for the server starts when the last program that changes anything has ended."""

    async def run(number: int) -> None:
        played.programs[number] = await replay(files, programs[number], contents, now)

    async def write_back() -> None:
        await run_all(*map(run, writing))
        if writing and syncs:
            await files.sync()
            played.on_server_s = now() - played.began_s

    played = Played(now(), [[] for _ in programs])
    changes = ("write", "mkdir", "remove", "rename")
    writing = [number for number, steps in enumerate(programs) if any(step.call in changes for step in steps)]
    await run_all(write_back(), *(run(number) for number in range(len(programs)) if number not in writing))
    return played
