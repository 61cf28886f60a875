"""Loads for one real shard, made by bare laptops in real time."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NoReturn

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.runtime.waiting import cancel_all, map_bounded, run_all
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.messages import FETCH_CHUNKS, Fetch, List
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.experiments.bare_laptop import BareLaptop
from roamfs.storage import limits
from roamfs.storage.ids import ROOT

FILE_BYTES = 200
_JOINING_AT_ONCE = 32
_FLOOD_CALLS = 60
_PROBE_PAUSE_S = 0.02
Writer = tuple[BareLaptop, int]  # with a directory of its own


@contextlib.asynccontextmanager
async def crowd(invites: Sequence[Invite]) -> AsyncIterator[list[BareLaptop]]:
    async def join(invite: Invite) -> None:
        laptops.append(await held.enter_async_context(BareLaptop.connected(transport, invite, env)))

    laptops: list[BareLaptop] = []
    transport = WebSocketTransport()
    env = Environment()
    async with contextlib.AsyncExitStack() as held:
        await map_bounded(join, invites, _JOINING_AT_ONCE)
        yield laptops


async def writer(laptop: BareLaptop) -> Writer:
    records = laptop.new_directories(ROOT, 1)
    (made,) = records
    await laptop.commit(records)
    return laptop, made.node


async def records_per_s(writers: Sequence[Writer], files_each: int, for_s: float) -> float:
    """Each writer keeps one batch of new files in flight."""

    began_s = time.monotonic()
    done = 0

    async def write(laptop: BareLaptop, directory: int) -> None:
        nonlocal done
        while time.monotonic() < began_s + for_s:
            records, blobs = laptop.new_files(directory, files_each, FILE_BYTES)
            await laptop.commit(records, blobs)
            done += len(records)

    await run_all(*(write(*each) for each in writers))
    return done / (time.monotonic() - began_s)


@contextlib.asynccontextmanager
async def probing(laptop: BareLaptop, directory: int) -> AsyncIterator[list[float]]:
    """How long each of a bystander's saves takes to become durable meanwhile."""

    async def probe() -> NoReturn:
        while True:
            began_s = time.monotonic()
            await laptop.commit(*laptop.new_files(directory, 1, FILE_BYTES))
            waits_s.append(time.monotonic() - began_s)
            await asyncio.sleep(_PROBE_PAUSE_S)

    waits_s: list[float] = []
    task = asyncio.create_task(probe())
    try:
        yield waits_s
        if task.done():
            task.result()
    finally:
        await cancel_all([task])


async def flood(
    invite: Invite, *, with_writes: bool, ready: Callable[[], None], committed: Callable[[int], None]
) -> None:
    """One laptop with as many of the largest calls in flight as it may have, until it is killed.

    `committed` is told how many records each of its batches had.
    """

    async def repeat(kind: str) -> NoReturn:
        while True:
            if kind == "commit":
                await laptop.commit(laptop.new_directories(directory, limits.BATCH_RECORDS))
                committed(limits.BATCH_RECORDS)
            elif kind == "list":
                await laptop.call(List(directory, b""), Priority.FETCH)
            else:
                await laptop.call(Fetch(list(blobs)), Priority.PREFETCH)

    async with crowd([invite]) as (joined,):
        laptop, directory = await writer(joined)
        records, blobs = laptop.new_files(directory, FETCH_CHUNKS, limits.CHUNK_BYTES)
        await laptop.commit(records, blobs)
        asyncio.get_running_loop().call_later(0.5, ready)
        kinds = ("commit", "list", "fetch") if with_writes else ("fetch",)
        await run_all(*(repeat(kind) for kind in kinds for _ in range(_FLOOD_CALLS)))
